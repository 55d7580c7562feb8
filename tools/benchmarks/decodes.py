"""Counting how often each GRIB message and each NetCDF chunk is decoded in this process."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any
from unittest import mock

from poet_hpc.ingest.formats import grib, netcdf
from poet_hpc.ingest.formats.sources import FILE_LOCK


@contextmanager
def counted_decodes() -> Iterator[Counter[object]]:
    """A chunk counts whenever a call into the netCDF library touches it, even if that library's cache holds it."""
    counts: Counter[object] = Counter()
    decode, fetch = grib._decode, netcdf._NetcdfFile.fetch

    def counted_decode(descriptor: int, offset: int, length: int, place: int) -> Any:
        counts[os.fstat(descriptor).st_ino, offset, place] += 1
        return decode(descriptor, offset, length, place)

    def counted_fetch(file: netcdf._NetcdfFile, name: str, slices: tuple[slice, ...]) -> Any:
        with FILE_LOCK:
            variable = file.handle().variables[name]
            if variable.ndim > 2 and isinstance(chunks := variable.chunking(), list):
                wanted = (range(size)[part] for size, part in zip(variable.shape, slices, strict=True))
                touched = (range(w.start // c, math.ceil(w.stop / c)) for w, c in zip(wanted, chunks, strict=True))
                counts.update((file.key, name, index) for index in product(*touched))
            return fetch(file, name, slices)

    with (
        mock.patch.object(grib, "_decode", counted_decode),
        mock.patch.object(netcdf._NetcdfFile, "fetch", counted_fetch),
    ):
        yield counts
