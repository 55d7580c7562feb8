"""However daily observations are reduced and stored, they give their months; or a refusal names the key that does."""

import os
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc.errors import UserError
from tests.ingest.desk import SHAPE, analyses, ensemble, same

SEEDS = range(int(os.environ.get("POET_HPC_TEST_STORAGES", "60")))
DAYS = pd.date_range("2003-12-01", "2004-05-01")  # the last only closes the record
FIRST_DAYS = {"day": range(1, 32), "pentad": range(1, 27, 5), "dekad": (1, 11, 21), "month": (1,)}
UNITS = {"tp": "mm/day", "t2m": "degC", "slhf": "W m-2"}
DAY = pd.Timedelta("1D")


def stored(random, name, truth):
    """The observations in a random form, and the settings that a user would answer a refusal with."""

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    part = one_of(*FIRST_DAYS)
    edges = DAYS[DAYS.day.isin(FIRST_DAYS[part])]
    begin, end, lengths = edges[:-1], edges[1:], np.diff(edges).astype("m8[D]").astype(int)
    values = np.add.reduceat(truth, DAYS.get_indexer(begin)) / lengths[:, None, None]
    attrs, units, answers = {"cell_methods": "time: mean"}, UNITS[name], {"ignore_attributes": "_FillValue"}
    if name == "tp" and one_of(True, False):
        values, units, attrs = values * lengths[:, None, None], "mm", {"cell_methods": "time: sum"}
        units += f"/{part}" * one_of(True, False)
    elif name == "tp" and one_of(True, False):  # a mean of daily totals
        units, answers["observation_units"] = "mm", {"tp": "mm/day"}
        attrs["cell_methods"] = one_of("time: mean", "time: sum within days time: mean over days")
    elif name == "slhf" and one_of(True, False):
        values, attrs["positive"] = -values, "up"
    times = one_of(begin, begin + (end - begin) / 2, end - DAY)
    data = analyses(name, units, values, times, **attrs)
    last = one_of(None, None, end, end - pd.Timedelta("1s"), end - pd.Timedelta("1h"), end - DAY)
    if last is not None:
        data["time_bnds"] = ("time", "ends"), np.stack([begin, last], axis=1)
    elif part == "month" and (calendar := one_of(None, "noleap", "360_day")):
        months = xr.date_range("2003-12-01", periods=len(begin), freq="MS", calendar=calendar, use_cftime=True)
        data["time"] = months.shift(one_of(0, 15), "D")
    if name == "tp":
        data[name].encoding["_FillValue"] = one_of(np.nan, 0.0)
    return data, answers


@pytest.mark.parametrize("seed", SEEDS)
def test_any_storage_gives_the_months_or_names_the_key_that_does(desk, seed):
    random = np.random.default_rng(seed)
    name = str(random.choice(["tp", *UNITS]))
    truth = random.uniform(1, 9, (len(DAYS) - 1, *SHAPE))
    if name == "tp":
        truth *= random.random(truth.shape) < 0.3
    data, answers = stored(random, name, truth)
    monthly = ensemble(name, UNITS[name], 1, [1, 2, 3], ["2004-01-01"])
    monthly.lead.attrs["units"] = "months"
    forecast, path, settings = desk.read(monthly), desk.file(data), {}
    while True:
        try:
            observed = desk.observed(path, forecast, **settings).load()
            break
        except UserError as refusal:
            named = [key for key in re.findall(r"data\.(\w+)", str(refusal)) if key in answers.keys() - settings.keys()]
            assert named, f"{data}: {refusal}"
            settings[named[0]] = answers[named[0]]
    same(observed[0], [truth[DAYS[:-1].month == month].mean(axis=0) for month in (1, 2, 3)])
