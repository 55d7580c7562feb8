"""Forecasts with a smaller area than the model's: padded with NaN, corrected, and cropped again."""

from typing import Any

import numpy as np
import xarray as xr

from poet_hpc.fields.contract import Schema
from poet_hpc.fields.forecast_arrays import grid_of, stacked_fields
from poet_hpc.fields.regridding import picking


class Padding:
    """Where an opened forecast's points lie among the model's."""

    def __init__(self, forecasts: xr.Dataset, contract: Schema) -> None:
        points = picking(contract.forecast_places.grid, grid_of(forecasts))
        assert points is not None, "a forecast is opened on points of the model"
        self._contract = contract
        self._index: tuple[Any, ...] = (..., *np.ix_(points.latitude, points.longitude))
        self._is_whole = grid_of(forecasts).shape == contract.grid

    def read(self, part: xr.Dataset) -> np.ndarray:
        """The fields, as (start, member, lead, field, latitude, longitude)."""
        values = stacked_fields(part, self._contract.names)
        if self._is_whole:
            return values
        whole = np.full((*values.shape[:-2], *self._contract.grid), np.nan, np.float32)
        whole[self._index] = values
        return whole

    def cropped(self, values: np.ndarray) -> np.ndarray:
        return values if self._is_whole else values[self._index]
