"""The one small interface to a named array, and the arrays of a Zarr store or a Dataset behind it."""

import re
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from poet_hpc.fields.forecast_arrays import field_attributes
from poet_hpc.ingest.formats.decoded import AlongChunks, Slices
from poet_hpc.ingest.formats.sources import FILE_LOCK, damaged


@dataclass(frozen=True)
class Array:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    kind: str  # NumPy's letter for the type
    attrs: dict[str, Any]
    fetch: Callable[[Slices], np.ndarray]

    def text(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, "")).strip()

    def read(self, slices: Slices | None = None) -> np.ndarray:
        """The values, unpacked, with NaN for fill values."""
        stored = np.asarray(self.fetch(slices or (slice(None),) * len(self.dims)))
        if stored.dtype.kind not in "iuf":
            return stored
        values = stored
        if self.text("_Unsigned").lower() == "true" and stored.dtype.kind == "i":
            values = stored.astype(f"u{stored.itemsize}")
        if "scale_factor" in self.attrs or "add_offset" in self.attrs:
            values = values * np.float64(self.attrs.get("scale_factor", 1)) + self.attrs.get("add_offset", 0)
        for fill in self._fills():
            if (missing := stored == fill).any():
                values = np.where(missing, np.nan, values)
        return self._within_valid_range(stored, values)

    def _fills(self) -> list[float]:
        declared = [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(self.attrs.get(key, []))]
        flags = zip(np.ravel(self.attrs.get("flag_values", [])), self.text("flag_meanings").split(), strict=False)
        declared += [flag for flag, meaning in flags if re.search("missing|no.?data|fill|invalid", meaning.lower())]
        # The zarr library gives every array a fill value of 0, but the equator and the first member are not missing.
        is_coordinate = len(self.dims) < 2 or self.name.endswith(("_bnds", "_bounds"))
        return [fill for fill in map(_number, declared) if not np.isnan(fill) and (fill or not is_coordinate)]

    @property
    def masks_zero(self) -> bool:
        """Whether a value of 0 reads as missing, here or when xarray opened it."""
        packing = self.attrs.get("decoded_with", self.attrs)
        scale, offset = _number(packing.get("scale_factor", 1)), _number(packing.get("add_offset", 0))
        fills = (fill for key in ("_FillValue", "missing_value") for fill in np.ravel(packing.get(key, [])))
        return any(abs(_number(fill) * scale + offset) < abs(scale) / 2 for fill in fills)

    def without(self, attributes: Collection[str]) -> "Array":
        return replace(self, attrs={key: value for key, value in self.attrs.items() if key not in attributes})

    def _within_valid_range(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray:
        """CF calls values outside `valid_range` missing. That is heeded for integers, where it marks flags.

        Among floats it is often left over from before a change of units.
        """
        limits = np.ravel(self.attrs.get("valid_range", [self.attrs.get(f"valid_{end}") for end in ("min", "max")]))
        if stored.ndim < 2 or stored.dtype.kind == "f" or limits.dtype.kind not in "iu" or "_Unsigned" in self.attrs:
            return values
        is_flag = (stored < limits[0]) | (stored > limits[-1])
        return np.where(is_flag, np.nan, values) if is_flag.any() and not is_flag.all() else values

    def take(self, indices: Sequence[np.ndarray | slice]) -> np.ndarray:
        """The outer product of ascending indices, read as whole runs: strided reads of NetCDF are very slow."""
        runs = [[(index, slice(None))] if isinstance(index, slice) else _runs(index) for index in indices]
        parts = np.empty([len(along) for along in runs], dtype=object)
        for place, chosen in zip(np.ndindex(parts.shape), product(*runs), strict=True):
            part = self.read(tuple(run for run, _ in chosen))
            for axis, (_, within) in enumerate(chosen):
                part = part[(slice(None),) * axis + (within,)]
            parts[place] = part
        return parts.flat[0] if parts.size == 1 else np.block(parts.tolist())


def _number(attribute: Any) -> float:
    """NaN for a text such as "none"."""
    try:
        return float(attribute.removesuffix("f") if isinstance(attribute, str) else attribute)
    except (TypeError, ValueError):
        return np.nan


def _runs(index: np.ndarray) -> list[tuple[slice, np.ndarray | slice]]:
    first = int(index[0])
    span = int(index[-1] - index[0]) + 1
    if span <= 2 * len(index):
        return [(slice(first, first + span), slice(None) if span == len(index) else index - first)]
    runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
    return [(slice(int(run[0]), int(run[-1]) + 1), slice(None)) for run in runs]


def _fetch_variable(variable: xr.Variable, slices: Slices) -> np.ndarray:
    with FILE_LOCK:  # the caller's Dataset may itself be backed by a file
        return variable[slices].values.copy()


def _fetch_zarr(path: Path, variable: xr.Variable, slices: Slices) -> np.ndarray:
    try:
        return variable[slices].values
    except Exception as error:  # each codec raises its own
        raise damaged(path, error) from None


def dataset_arrays(dataset: xr.Dataset, store: Path | None = None) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays and global attributes of data in memory, or of those opened from a Zarr `store`."""
    arrays = {}
    for name, variable in dataset.variables.items():
        moved = ("bounds", "coordinates", "grid_mapping")  # by xarray, from the attributes
        attrs = {key: variable.encoding[key] for key in moved if key in variable.encoding}
        attrs |= {"is_coordinate": name in dataset.coords, "decoded_from": variable.encoding.get("units", "")}
        attrs |= {"decoded_with": variable.encoding} if "_FillValue" in variable.encoding else {}
        attrs |= field_attributes(dataset[name]) if "description" in variable.encoding else {}
        fetch: Callable[[Slices], np.ndarray] = partial(_fetch_variable, variable)
        if store:
            fetch = partial(_fetch_zarr, store, variable)
            if variable.ndim > 2 and variable.size and (chunks := variable.encoding.get("chunks")):
                fetch = AlongChunks(fetch, variable.shape, chunks)
        dims = tuple(map(str, variable.dims))
        kind = variable.dtype.kind
        arrays[str(name)] = Array(str(name), dims, variable.shape, kind, attrs | variable.attrs, fetch)
    return arrays, dict(dataset.attrs)


def zarr_arrays(path: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about metadata that are not consolidated
            dataset = xr.open_dataset(
                path.absolute(),
                engine="zarr",
                cache=False,
                mask_and_scale=False,
                decode_times=False,
                decode_timedelta=False,
                create_default_indexes=False,
            )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from None
    return dataset_arrays(dataset, path)
