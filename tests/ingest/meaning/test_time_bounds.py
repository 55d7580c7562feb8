"""Periods as other tools state them: cdo's bounds, gauge days, and the calendars of models."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc.errors import UserError
from tests.ingest.desk import analyses, by, ensemble, same
from tests.programs import cdo

HOURS = pd.date_range("2003-02-26 13:00", "2003-04-02", freq="h")
START = ["2003-03-01"]


def series(name, units, times, **attrs):
    data = analyses(name, units, np.random.default_rng(0).uniform(1, 2, (len(times), 1, 1)), times, **attrs)
    data.latitude.attrs["units"], data.longitude.attrs["units"] = "degrees_north", "degrees_east"
    return data


def bounded(data, begin, end):
    data["time_bnds"] = ("time", "ends"), np.stack([begin, end], axis=1)
    return data


def through_cdo(desk, data, operators):
    cdo(*operators.split(), desk.file(data), desk.folder / "reduced.nc")
    return desk.folder / "reduced.nc"


def march(desk, name="t2m", units="degC"):
    days = ensemble(name, units, 1, range(24, 31 * 24 + 1, 24), START, cell_methods="lead: mean")
    return desk.read(days, period="month")


@pytest.mark.parametrize("every", [1, 6])
@pytest.mark.parametrize("operators", ["daymean", "monmean", "monmean -daymean", "selmon,3 -monmean"])
def test_a_mean_by_cdo_stands_for_its_whole_period(desk, operators, every):
    samples = series("t2m", "degC", HOURS[HOURS.hour % every == 0])
    observed = desk.observed(through_cdo(desk, samples, operators.replace("selmon", "-selmon")), march(desk))
    same(observed, samples.t2m.sel(time="2003-03").mean())


def test_a_first_day_that_is_cut_short_is_no_day(desk):
    forecast = desk.read(ensemble("t2m", "degC", 1, [24], ["2003-02-26"]), period="1d")
    with pytest.raises(UserError, match="do not cover"):
        desk.observed(through_cdo(desk, series("t2m", "degC", HOURS), "daymean"), forecast)


def test_a_mean_of_the_daytime_is_not_taken_for_the_day(desk):
    days = pd.date_range(START[0], periods=31)
    daytime = bounded(
        series("t2m", "degC", days + pd.Timedelta("12h")), *(days + pd.Timedelta(h) for h in ("6h", "18h"))
    )
    with pytest.raises(UserError, match="do not cover"):
        desk.observed(daytime, march(desk))


def test_weeks_may_give_their_last_day_and_days_their_own_date(desk):
    forecast = desk.read(ensemble("tp", "mm/day", 1, range(24, 337, 24), START), period="7d")
    weeks, days = pd.date_range(START[0], periods=3, freq="7D"), pd.date_range(START[0], periods=21)
    totals = bounded(analyses("tp", "mm", np.reshape([7, 14, 21], (3, 1, 1)), weeks), weeks, weeks + pd.Timedelta("6D"))
    same(desk.observed(totals, forecast), by("lead", [1, 2])[0])
    daily = analyses("tp", "mm", 1 + np.arange(21).reshape(-1, 1, 1) // 7, days, cell_methods="time: sum")
    same(desk.observed(bounded(daily, days, days), forecast), by("lead", [1, 2])[0])


@pytest.mark.parametrize(
    ("units", "methods", "operator", "true_units"),
    [
        ("mm", "", "monmean", "mm/day"),
        ("mm", "time: sum", "monmean", "mm/day"),  # which cdo leaves as it was
        ("mm", "time: mean", "monsum", None),
        ("mm/day", "", "monsum", "mm"),
    ],
)
def test_rain_that_cdo_has_reduced_is_read_rightly_or_asks_for_its_units(desk, units, methods, operator, true_units):
    days = series(
        "tp", units, pd.date_range("2003-02-01", "2003-04-30"), **({"cell_methods": methods} if methods else {})
    )
    monthly, forecast, keys = through_cdo(desk, days, operator), march(desk, "tp", "mm/day"), {}
    if true_units:
        with pytest.raises(UserError, match=f"such as data.observation_units: {{tp: {true_units}}}"):
            desk.observed(monthly, forecast)
        keys = {"observation_units": {"tp": true_units}}
    same(desk.observed(monthly, forecast, **keys), days.tp.sel(time="2003-03").mean())


def test_dekads_make_no_week(desk):
    dekads = pd.to_datetime([f"2003-{month}-{day}" for month in (2, 3, 4) for day in (1, 11, 21)])
    forecast = desk.read(ensemble("tp", "mm/day", 1, range(24, 169, 24), START), period="7d")
    with pytest.raises(UserError, match="8 to 11 days, which make no periods of 7d"):
        desk.observed(analyses("tp", "mm", 40, dekads), forecast, observation_stamp="start")


@pytest.mark.parametrize("hour", [9, 18])
def test_gauge_days_make_a_month_but_only_their_own_days(desk, caplog, hour):
    ends = pd.date_range("2003-02-25", "2003-04-05") + pd.Timedelta(hours=hour)
    gauge = series("tp", "mm", ends)
    with_bounds = bounded(gauge.copy(), ends - pd.Timedelta("1D"), ends)
    middles = ends - pd.Timedelta("12h")
    same(desk.observed(with_bounds, march(desk, "tp", "mm/day")), gauge.tp[middles.month == 3].mean())
    assert "a few hours out" in caplog.text
    steps = ensemble("tp", "mm/day", 1, range(3, 49, 3), START)
    with pytest.raises(UserError, match=f"end at {hour:02} UTC"):
        desk.observed(with_bounds, desk.read(steps, period="1d"))
    own_day = desk.read(steps, period="1d", leads=[24 + hour])
    with pytest.raises(UserError, match="observation_stamp"):
        desk.observed(gauge, own_day)
    same(desk.observed(gauge, own_day, observation_stamp="end"), gauge.tp.sel(time="2003-03-02"))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap"])
@pytest.mark.parametrize("in_memory", [False, True])
def test_a_models_calendar_serves_for_months_and_not_for_days(desk, calendar, in_memory):
    months = xr.date_range("2003-12-01", periods=4, freq="MS", calendar=calendar, use_cftime=True)
    days = [(month - months[0]).days for month in months]
    data = ensemble("t2m", "K", by("lead", [280, 281, 282]), [1, 2, 3], START).assign_coords(init_time=months[:1])
    in_months = data.assign_coords(lead=("lead", [1, 2, 3], {"units": "months"}))
    in_days = data.assign_coords(lead=("lead", days[1:], {"units": "days"}))
    in_days.coords["lead_bounds"] = ("lead", "ends"), np.column_stack([days[:-1], days[1:]])
    for monthly in (in_months, in_days):
        read = desk.read(monthly.t2m if in_memory and monthly is in_months else monthly)
        assert np.datetime_as_string(read.period_end[0], "D").tolist() == ["2004-01-01", "2004-02-01", "2004-03-01"]
        same(read, by("lead", [280, 281, 282]))
    with pytest.raises(UserError, match=f"calendar '{calendar}'"):
        desk.read(data.assign_coords(lead=("lead", [1, 2, 3], {"units": "days"})))
