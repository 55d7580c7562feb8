"""A field as an xarray variable that reads only what is selected from it."""

import math
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from poet_hpc.fields.forecast_arrays import DIMS
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.ingest.assembly.field_reader import FieldReader


class _LazyField(BackendArray):
    def __init__(
        self,
        reader: FieldReader,
        starts: np.ndarray,
        members: np.ndarray,
        begin: np.ndarray,
        end: np.ndarray,
        grid: Grid,
    ) -> None:
        self.reader, self.starts, self.members, self.begin, self.end = reader, starts, members, begin, end
        self.shape = (len(starts), len(members), begin.shape[1], *grid.shape)
        self.dtype = np.dtype(np.float32)

    def __deepcopy__(self, memo: Any) -> "_LazyField":
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        starts, members, leads, rows, columns = indices = [np.atleast_1d(index) for index in chosen]
        shape = [len(index) for index in indices]
        require_within_limit("values in one read", math.prod(shape), self.reader.name, "Read a few starts at a time.")
        if all(shape):
            begin, end = (times[np.ix_(starts, leads)] for times in (self.begin, self.end))
            values = self.reader.read(self.starts[starts], begin, end, self.members[members], rows, columns)
        else:
            values = np.empty(shape, np.float32)
        return values.reshape([len(index) for index in chosen if index.ndim])


def lazy_variable(
    reader: FieldReader, starts: np.ndarray, members: np.ndarray, begin: np.ndarray, end: np.ndarray, grid: Grid
) -> xr.Variable:
    wanted = reader.wanted
    is_skewed = reader.series.quantity.is_water and wanted.bounds[0] == 0
    attrs = {"units": wanted.units} | ({"nonnegative": 1} if is_skewed else {})
    values = indexing.LazilyIndexedArray(_LazyField(reader, starts, members, begin, end, grid))
    # In the encoding they follow a selection, and are not written to files.
    return xr.Variable(DIMS, values, attrs, {"description": wanted, "repairs": reader.repairs})
