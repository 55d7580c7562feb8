"""Forecasts with fewer leads or a smaller area than the model's: padded with NaN, corrected, and cropped again."""

import numpy as np
import xarray as xr

from poet_hpc.fields.contract import Schema
from poet_hpc.fields.forecast_arrays import DIMS
from poet_hpc.fields.grids import Grid, grid_of
from poet_hpc.fields.periods import Period, to_dates, to_seconds
from poet_hpc.fields.regridding import picking


def padded(part: xr.Dataset, contract: Schema) -> tuple[xr.Dataset, tuple[np.ndarray, ...]]:
    """The fields on all of the model's leads and points; and the index that takes the part's own from such an array."""
    places = picking(Grid(np.array(contract.latitude), np.array(contract.longitude)), grid_of(part))
    assert places is not None, "a forecast is opened on points of the model"
    leads, starts, members = np.array(contract.leads), part.sizes["init_time"], part.sizes["member"]
    own_leads = np.searchsorted(leads, part["lead"].values)
    index = np.ix_(np.arange(starts), np.arange(members), own_leads, places.latitude, places.longitude)
    fields = {}
    for name in contract.names:
        values = np.full((starts, members, len(leads), *contract.grid), np.nan, np.float32)
        values[index] = part[name].values
        fields[name] = DIMS, values, part[name].attrs
    period = Period.parse(contract.period)
    begin, end = period.bounds(to_seconds(part["init_time"].values), period.checked_leads(leads))
    coords = {"init_time": part["init_time"].values, "member": part["member"].values, "lead": leads}
    coords |= {"latitude": np.array(contract.latitude), "longitude": np.array(contract.longitude)}
    periods = {
        "period_start": (("init_time", "lead"), to_dates(begin)),
        "period_end": (("init_time", "lead"), to_dates(end)),
    }
    return xr.Dataset(fields, {**coords, **periods}, part.attrs), index
