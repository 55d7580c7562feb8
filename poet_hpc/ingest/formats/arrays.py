"""The named arrays in a NetCDF file, a Zarr store or a Dataset, behind one small interface."""

import math
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from poet_hpc.errors import UserError

FILE_LOCK = threading.RLock()
"""Held around every call into netCDF, HDF5 and ecCodes, which are not thread-safe."""

MAX_OPEN_FILES = 8
MAX_CHUNK_CACHE = 256 << 20
_open_files: OrderedDict[object, netCDF4.Dataset] = OrderedDict()

Slices = tuple[slice, ...]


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
        for attribute in ("_FillValue", "missing_value"):
            for fill in np.ravel(self.attrs.get(attribute, [])).astype(float):
                if not np.isnan(fill) and (missing := stored == float(fill)).any():
                    values = np.where(missing, np.nan, values)
        return values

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


def _runs(index: np.ndarray) -> list[tuple[slice, np.ndarray | slice]]:
    first, span = int(index[0]), int(index[-1] - index[0]) + 1
    if span <= 2 * len(index):
        return [(slice(first, first + span), slice(None) if span == len(index) else index - first)]
    runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
    return [(slice(int(run[0]), int(run[-1]) + 1), slice(None)) for run in runs]


def damaged(source: object, cause: object) -> UserError:
    return UserError(f"{source} is truncated or damaged ({cause}). Download or copy it again.")


def _close(key: object) -> None:
    with FILE_LOCK:
        if (handle := _open_files.pop(key, None)) is not None:
            handle.close()


def close_files() -> None:
    """Let go of all files, which open again when they are next read."""
    with FILE_LOCK:
        for key in list(_open_files):
            _close(key)


class _NetcdfFile:
    """Opens on demand. Only the few files read last stay open."""

    def __init__(self, path: Path) -> None:
        self.path, self.absolute = path, path.absolute()
        # Readers of one file share a handle: netCDF can crash when one of two handles on a file is closed.
        status = path.stat()
        self.key = status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size

    def handle(self) -> netCDF4.Dataset:
        if self.key not in _open_files:
            while len(_open_files) >= MAX_OPEN_FILES:
                _close(next(iter(_open_files)))
            handle = _open_files[self.key] = netCDF4.Dataset(self.absolute)
            handle.set_auto_maskandscale(False)
            handle.set_auto_chartostring(False)
            _size_chunk_caches(handle)
        _open_files.move_to_end(self.key)
        return _open_files[self.key]

    def fetch(self, name: str, slices: Slices) -> np.ndarray:
        with FILE_LOCK:
            try:
                return self.handle().variables[name][slices or ...]
            except (OSError, RuntimeError) as error:
                raise damaged(self.path, error) from None

    def fetch_text(self, name: str, slices: Slices) -> np.ndarray:
        letters = np.ascontiguousarray(self.fetch(name, (*slices, slice(None))))
        return np.char.decode(letters.view(f"S{letters.shape[-1]}")[..., 0], errors="replace")


def _size_chunk_caches(handle: netCDF4.Dataset) -> None:
    """Keep the chunks that the next date will need again, and no others: the default cache fills with used ones."""
    if not handle.data_model.startswith("NETCDF4"):
        return
    dated = {name for name, variable in handle.variables.items() if " since " in str(getattr(variable, "units", ""))}
    for variable in handle.variables.values():
        if variable.ndim > 2 and isinstance(chunks := variable.chunking(), list):
            axes = list(zip(variable.dimensions, variable.shape, chunks, strict=True))
            is_shared = any(dim in dated and chunk > 1 for dim, _, chunk in axes)
            layer = math.prod(chunk if dim in dated else math.ceil(size / chunk) * chunk for dim, size, chunk in axes)
            size = min(2 * layer * np.dtype(variable.dtype).itemsize, MAX_CHUNK_CACHE) if is_shared else 0
            variable.set_var_chunk_cache(size=max(size, 1 << 16))


def _require_whole(path: Path, handle: netCDF4.Dataset) -> None:
    """The netCDF library reads zeros past the end of a truncated NetCDF 3 file. SciPy's reader notices."""
    needed = sum(math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in handle.variables.values())
    size = path.stat().st_size
    if size < needed:
        raise damaged(path, f"it has {size:,} bytes, and its header describes {needed:,}")
    # SciPy reads neither the 64-bit data format nor variables over 2 GiB.
    if handle.data_model != "NETCDF3_64BIT_DATA" and needed < 2**31:
        from scipy.io import netcdf_file

        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            try:
                netcdf_file(stream, mmap=True).close()
            except (ValueError, TypeError, IndexError):
                raise damaged(path, "it is shorter than its header says") from None


def netcdf_arrays(path: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    """The file's arrays and its global attributes."""
    file = _NetcdfFile(path)
    with FILE_LOCK:
        try:
            handle = file.handle()
            if handle.data_model.startswith("NETCDF3"):
                _require_whole(path, handle)
            arrays = {}
            for name, variable in handle.variables.items():
                attrs, kind = dict(variable.__dict__), np.dtype(variable.dtype).kind
                if kind == "f" and "_FillValue" not in attrs:  # what was never written
                    attrs["_FillValue"] = netCDF4.default_fillvals["f8"]
                dims, shape, fetch = variable.dimensions, variable.shape, partial(file.fetch, name)
                if kind == "S" and dims:  # NetCDF 3 spells a string along a last dimension
                    dims, shape, fetch = dims[:-1], shape[:-1], partial(file.fetch_text, name)
                arrays[name] = Array(name, dims, shape, kind, attrs, fetch)
            return arrays, dict(handle.__dict__)
        except (OSError, RuntimeError) as error:
            raise damaged(path, getattr(error, "strerror", None) or error) from None


def netcdf_groups(path: Path) -> dict[str, str]:
    """The group of each variable that is in one and could be a field."""
    with FILE_LOCK:
        groups = list(_NetcdfFile(path).handle().groups.values())
        found: dict[str, str] = {}
        while groups:
            group = groups.pop()
            groups += group.groups.values()
            found |= {name: group.path for name, variable in group.variables.items() if variable.ndim > 1}
        return found


def _fetch_variable(variable: xr.Variable, slices: Slices) -> np.ndarray:
    with FILE_LOCK:  # the caller's Dataset may itself be backed by a file
        return variable[slices].values.copy()


def _fetch_zarr(path: Path, variable: xr.Variable, slices: Slices) -> np.ndarray:
    try:
        return variable[slices].values
    except Exception as error:  # each codec raises its own
        raise damaged(path, error) from None


def dataset_arrays(
    dataset: xr.Dataset, fetch: Callable[[xr.Variable, Slices], np.ndarray] = _fetch_variable
) -> tuple[dict[str, Array], dict[str, Any]]:
    arrays = {}
    for name, variable in dataset.variables.items():
        attrs = {key: variable.encoding[key] for key in ("bounds", "coordinates") if key in variable.encoding}
        attrs["is_coordinate"] = name in dataset.coords
        dims, kind = tuple(map(str, variable.dims)), variable.dtype.kind
        arrays[str(name)] = Array(
            str(name), dims, variable.shape, kind, attrs | variable.attrs, partial(fetch, variable)
        )
    return arrays, dict(dataset.attrs)


def zarr_arrays(path: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about metadata that are not consolidated
            dataset = xr.open_dataset(
                path.absolute(),
                engine="zarr",
                cache=False,
                decode_times=False,
                decode_timedelta=False,
                create_default_indexes=False,
            )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from None
    return dataset_arrays(dataset, partial(_fetch_zarr, path))
