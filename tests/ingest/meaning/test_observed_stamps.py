"""What each observation covers."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc.errors import UserError
from tests.ingest.desk import GRID, PAST, SHAPE, analyses, by, ensemble, same

MONTHS = np.random.default_rng(0).normal(290, 2, 600)  # from January 1960
STARTS = 12 * np.arange(40, 44) + 9  # in October
IRI = {"units": "months since 1960-01-01", "calendar": "360"}


def iri(first_months, width, **coords):
    values = np.mean([MONTHS[first_months + month] for month in range(width)], axis=0)
    coords |= {"Y": ("Y", GRID["latitude"]), "X": ("X", GRID["longitude"])}
    return xr.Dataset({"tref": (tuple(coords), values[..., None, None] + np.zeros(SHAPE), {"units": "K"})}, coords)


def seasons(desk, width):
    """A perfect forecast of the months from December on."""
    lead = ("L", [2 + width / 2], {"units": "months", "pointwidth": width})
    return desk.read(iri(STARTS[:, None] + 2, width, S=("S", STARTS, IRI), L=lead))


@pytest.mark.parametrize("width", [2, 3, 4])
@pytest.mark.parametrize("first_months", [np.arange(470, 540), STARTS + 2], ids=["running", "one a year"])
def test_each_season_meets_its_own_observation(desk, width, first_months):
    forecast = seasons(desk, width)
    observed = iri(first_months, width, T=("T", first_months + width / 2, IRI | {"pointwidth": width}))
    same(desk.observed(observed, forecast), forecast[:, 0])


def test_seasons_without_a_width_need_the_observations_period(desk):
    forecast, once, running = seasons(desk, 3), STARTS + 2, np.arange(470, 540)
    observed = iri(once, 3, T=("T", once + 1.5, IRI))
    with pytest.raises(UserError, match=r"data\.observation_period: 3month"):
        desk.observed(observed, forecast)
    same(desk.observed(observed, forecast, observation_period="3month"), forecast[:, 0])
    observed = iri(running, 3, T=("T", running + 1.5, IRI))
    with pytest.raises(UserError, match=r"data\.observation_stamp"):
        desk.observed(observed, forecast, observation_period="3month")
    same(desk.observed(observed, forecast, observation_period="3month", observation_stamp="middle"), forecast[:, 0])


def test_seasons_cannot_verify_months(desk):
    first = np.arange(470, 540)
    with pytest.raises(UserError, match="as means over 3month"):
        desk.observed(iri(first, 3, T=("T", first + 1.5, IRI | {"pointwidth": 3})), seasons(desk, 1))


@pytest.mark.parametrize(("units", "zero"), [("days since 2003-03-10", 0), ("julian_day", 2452708.5)])
@pytest.mark.parametrize("width", [1, 7])
def test_iris_days_and_running_weeks(desk, units, zero, width):
    forecast = desk.read(ensemble("t2m", "K", 280, [168, 336], PAST[:1]))
    middles = np.arange(-3, 20) + width / 2
    observed = analyses("t2m", "K", 280 + middles[:, None, None], middles).rename(time="T")
    observed = observed.assign_coords(T=("T", zero + middles, {"units": units, "pointwidth": width}))
    same(desk.observed(observed, forecast), by("lead", [283.5, 290.5])[0])


@pytest.mark.parametrize(("period", "means"), [("24h", [281.125, 282.125]), ("instant", [280.5, 281.5, 282.5])])
def test_noon_forecasts_and_daily_observations(desk, period, means):
    hours = np.arange(6, 73, 6)
    forecast = ensemble("t2m", "K", by("lead", 280 + hours / 24), hours, ["2003-03-10T12"])
    days = analyses("t2m", "K", 280 + np.arange(6)[:, None, None], pd.date_range("2003-03-10", periods=6))
    with pytest.raises(UserError, match=r"start at 12 UTC.*observations are daily") as refusal:
        desk.observed(days, desk.read(forecast, period=period))
    advised = re.search(r"data\.leads: \[(.*?)\]", str(refusal.value))[1].split(", ")
    read = desk.read(forecast, period=period, leads=advised)
    same(read, by("lead", means))
    same(desk.observed(days, read), by("lead", 281 + np.arange(len(means)))[0])


SIX_HOURLY = pd.date_range(PAST[0], periods=9, freq="6h")
HOURS_SINCE_1970 = (SIX_HOURLY - pd.Timestamp("1970")).total_seconds() / 3600


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("times", "attrs"),
    [
        (SIX_HOURLY.strftime("%Y%m%d").astype(int) + SIX_HOURLY.hour / 24, {"units": "day as %Y%m%d.%f"}),
        (SIX_HOURLY.strftime("%Y%m%d%H").astype(int), {}),
        (SIX_HOURLY.strftime("%Y%m%d%H"), {}),
        (SIX_HOURLY.strftime("%Y-%m-%d_%H:%M:%S"), {}),
        (HOURS_SINCE_1970, {"units": "hours since 1970-01-01 00:00:00 UTC", "calendar": "julian"}),
        (HOURS_SINCE_1970 + 719164 * 24, {"units": "hours since 1-1-1 00:00:0.0"}),
    ],
    ids=["CDO", "number", "text", "WRF", "IMERG", "NCEP"],
)
def test_spellings_of_times(desk, times, attrs):
    forecast = desk.read(ensemble("t2m", "degC", 0, [12, 30], PAST[:1]))
    observed = analyses("t2m", "degC", 6 * np.arange(9)[:, None, None], SIX_HOURLY)
    same(desk.observed(observed.assign_coords(time=("time", np.array(times), attrs)), forecast)[0, :, 0, 0], [12, 30])
