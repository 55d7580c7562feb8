"""NetCDF 3 and 4: the arrays of a file, which is opened only while it is being read."""

import math
import warnings
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from poet_hpc.files import refuse_if_unlockable
from poet_hpc.ingest.formats.arrays import Array
from poet_hpc.ingest.formats.decoded import AlongChunks, Slices
from poet_hpc.ingest.formats.sources import FILE_LOCK, damaged

MAX_OPEN_FILES = 8
_open_files: OrderedDict[object, netCDF4.Dataset] = OrderedDict()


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
        self.path = path
        self.absolute = path.absolute()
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
            for variable in filter(_chunks_of, handle.variables.values()):
                variable.set_var_chunk_cache(size=1 << 16)  # AlongChunks keeps what will be needed again
        _open_files.move_to_end(self.key)
        return _open_files[self.key]

    def fetch(self, name: str, slices: Slices) -> np.ndarray:
        with FILE_LOCK:
            try:
                return self.handle().variables[name][slices or ...]
            except (OSError, RuntimeError) as error:
                refuse_if_unlockable(self.path)
                raise damaged(self.path, error) from None

    def fetch_text(self, name: str, slices: Slices) -> np.ndarray:
        letters = np.ascontiguousarray(self.fetch(name, (*slices, slice(None))))
        return np.char.decode(letters.view(f"S{letters.shape[-1]}")[..., 0], errors="replace")


def _chunks_of(variable: netCDF4.Variable) -> list[int] | None:
    """The chunks of a variable that could be a field."""
    is_field = variable.ndim > 2 and variable.size and np.dtype(variable.dtype).kind in "iuf"
    return chunks if is_field and isinstance(chunks := variable.chunking(), list) else None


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
                attrs = dict(variable.__dict__)
                kind = np.dtype(variable.dtype).kind
                if kind == "f" and "_FillValue" not in attrs:  # what was never written
                    attrs["_FillValue"] = netCDF4.default_fillvals["f8"]
                dims = variable.dimensions
                shape = variable.shape
                fetch: Callable[[Slices], np.ndarray] = partial(file.fetch, name)
                if chunks := _chunks_of(variable):
                    fetch = AlongChunks(fetch, shape, chunks)
                if kind == "S" and dims:  # NetCDF 3 spells a string along a last dimension
                    dims = dims[:-1]
                    shape = shape[:-1]
                    fetch = partial(file.fetch_text, name)
                arrays[name] = Array(name, dims, shape, kind, attrs, fetch)
            return arrays, dict(handle.__dict__)
        except (OSError, RuntimeError) as error:
            refuse_if_unlockable(path)
            raise damaged(path, getattr(error, "strerror", None) or error) from None


def netcdf_groups(path: Path) -> dict[str, str]:
    """The group of each variable that is in one and could be a field."""
    with FILE_LOCK:
        groups = list(_NetcdfFile(path).handle().groups.values())
        group_of: dict[str, str] = {}
        while groups:
            group = groups.pop()
            groups += group.groups.values()
            group_of |= {name: group.path for name, variable in group.variables.items() if variable.ndim > 1}
        return group_of
