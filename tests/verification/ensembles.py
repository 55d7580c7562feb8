"""Signal-plus-noise ensembles whose true scores are known."""

import numpy as np
import pandas as pd
import xarray as xr

DIMS = ("init_time", "member", "lead", "latitude", "longitude")


def start_dates(years, months=(1, 4, 7, 10), days=(1,)):
    return pd.DatetimeIndex([f"{2001 + y}-{m:02d}-{d:02d}" for y in range(years) for m in months for d in days])


class World:
    """A shared signal, observations with unit noise, and as many ensembles around the signal as are asked for."""

    def __init__(self, starts, leads=2, latitude=(50, 25, 0, -40), longitude=(0, 10, 20), signal=1.0, seed=0):
        self.random = np.random.default_rng(seed)
        self.coords = {
            "init_time": starts,
            "lead": ("lead", 168 * np.arange(1, leads + 1), {"units": "hours"}),
            "latitude": np.array(latitude, float),
            "longitude": np.array(longitude, float),
        }
        self.signal = 280 + signal * self.random.normal(size=(len(starts), 1, leads, len(latitude), len(longitude)))
        self.observations = self.ensemble(1).isel(member=0, drop=True)

    def ensemble(self, members, spread=1.0, bias=0.0, **attrs):
        noise = self.random.normal(size=(len(self.signal), members, *self.signal.shape[2:]))
        values = (self.signal + bias + spread * noise).astype(np.float32)
        return xr.DataArray(values, {**self.coords, "member": range(members)}, DIMS, "t2m", {"units": "K", **attrs})


def as_rain(field, shift=0.0):
    """A skewed amount that is exactly zero about a third of the time. A reliable ensemble stays reliable."""
    amount = np.maximum(field - np.float32(279.4 + shift), 0) ** 2
    return amount.rename("tp").drop_attrs(deep=False).assign_attrs(units="mm/day")
