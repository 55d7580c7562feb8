"""A small forecast of monthly means and thirty years of observations, whose outlook can be worked out by hand."""

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.fields.forecast_arrays import DIMS

GRID = {"latitude": [20.0, 10.0, 0.0], "longitude": [-10.0, 0.0, 10.0, 20.0]}
CLIMATE = "1991-2020"
MONTHS = pd.date_range("1991-01", "2020-12", freq="MS")


def observed(name="t2m", units="K", values=None):
    """By default, a seasonal cycle of 1 K a month with weather of 1 K."""
    if values is None:
        values = 280 + MONTHS.month.values[:, None, None] + np.random.default_rng(0).normal(size=(len(MONTHS), 3, 4))
    attrs = {"units": units, "cell_methods": "time: mean"}
    return xr.DataArray(values.astype("f4"), {"time": MONTHS} | GRID, name=name, attrs=attrs)


def forecast(name="t2m", units="K", values=None, starts=("2023-12-01",), members=20, leads=2):
    """By default, half a degree warmer than the climate."""
    starts, numbers = pd.to_datetime(starts), np.arange(1, leads + 1)
    if values is None:
        months = (starts.month.values[:, None] + numbers - 2) % 12 + 1
        values = 280.5 + months[:, None, :, None, None]
        values = values + np.random.default_rng(1).normal(size=(len(starts), members, leads, 3, 4))
    coords = {"init_time": starts, "member": np.arange(members), "lead": ("lead", numbers, {"units": "months"})}
    values = np.broadcast_to(values, (len(starts), members, leads, 3, 4)).astype("f4")
    return xr.Dataset({name: (DIMS, values, {"units": units})}, coords | GRID, {"period": "month"})


def scored(skill, leads=2, training_years="", target="t2m", **more):
    """As much of a scores.nc as an outlook reads."""
    dims = ("forecast", "basis", "lead", "latitude", "longitude")
    coords = {"forecast": ["model"], "basis": ["values"], "lead": np.arange(1, leads + 1)} | GRID
    coords |= {"kind": ("forecast", ["bias"]), "training_years": ("forecast", [training_years])}
    maps = np.broadcast_to(skill, (1, 1, leads, 3, 4))
    return xr.Dataset({"rps_skill_map": (dims, maps)}, coords | more, {"target": target, "years": "2011-2020"})
