"""Forecasts with fewer leads or a smaller area than the model's: padded with NaN, corrected, and cropped again."""

from typing import Any

import numpy as np
import xarray as xr

from poet_hpc.fields.contract import Schema
from poet_hpc.fields.forecast_arrays import periods_of, stacked_fields
from poet_hpc.fields.grids import Grid, grid_of
from poet_hpc.fields.periods import Period, to_dates, to_seconds
from poet_hpc.fields.regridding import picking


class Padding:
    """Where an opened forecast's leads and points lie among the model's.

    With `all_leads` the model takes a member's leads together, so those that the forecast lacks are padded too.
    """

    def __init__(self, forecasts: xr.Dataset, contract: Schema, all_leads: bool) -> None:
        places = picking(Grid(np.array(contract.latitude), np.array(contract.longitude)), grid_of(forecasts))
        assert places is not None, "a forecast is opened on points of the model"
        self._contract, self._points = contract, (places.latitude, places.longitude)
        self._own_leads = np.searchsorted(contract.leads, forecasts["lead"].values)
        self._pads_leads = all_leads and len(self._own_leads) < len(contract.leads)
        self._is_whole = not self._pads_leads and tuple(map(len, self._points)) == contract.grid

    def _index(self, leads: int) -> tuple[Any, ...]:
        return ..., *np.ix_(self._own_leads if self._pads_leads else np.arange(leads), *self._points)

    def read(self, part: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fields (start, member, lead, field, ...), their leads' positions among the model's, and their periods."""
        contract, values = self._contract, stacked_fields(part, self._contract.names)
        leads, periods = np.searchsorted(contract.leads, part["lead"].values), periods_of(part)
        if self._pads_leads:
            period, leads = Period.parse(contract.period), np.arange(len(contract.leads))
            bounds = period.bounds(to_seconds(part["init_time"].values), period.checked_leads(np.array(contract.leads)))
            periods = np.stack([to_dates(bound) for bound in bounds], axis=-1).astype("datetime64[s]")
        if self._is_whole:
            return values, leads, periods
        whole = np.full((*values.shape[:2], len(leads), len(contract.names), *contract.grid), np.nan, np.float32)
        whole.swapaxes(2, 3)[self._index(len(leads))] = values.swapaxes(2, 3)
        return whole, leads, periods

    def cropped(self, values: np.ndarray) -> np.ndarray:
        """The forecast's own part of (..., lead, latitude, longitude)."""
        return values if self._is_whole else values[self._index(values.shape[-3])]
