import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_forecasts, open_observations, report_repairs
from tests.ingest.grib_writer import GribWriter
from tests.ingest.samples import GRID, forecast, observations, saved

WEEKLY = ReadOptions(period="7d")
DAYS = 24 * np.arange(1, 15)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-5)


def test_a_week_leaves_out_step_zero_and_an_unfinished_week():
    data = forecast(leads=range(0, 24 * 11, 6))
    read = open_forecasts([data], options=WEEKLY)
    assert read.lead.values.tolist() == [168]
    close(read.t2m[:, :, 0], data.t2m.sel(lead=slice(6, 168)).mean("lead"))


def test_steps_that_widen_are_weighted_by_their_length():
    data = forecast(leads=[*range(6, 145, 6), 156, 168])
    expected = (data.t2m[:, :, :24].sum("lead") * 6 + data.t2m[:, :, 24:].sum("lead") * 12) / 168
    close(open_forecasts([data], options=WEEKLY).t2m[:, :, 0], expected)


@pytest.mark.parametrize("absent", [192, 240, 336])
def test_a_week_with_a_hole_is_never_averaged(absent):
    data = forecast(leads=[lead for lead in range(24, 505, 24) if lead != absent])
    with pytest.raises(UserError, match="no start has all the steps for lead 336 hours"):
        open_forecasts([data], options=WEEKLY)


def test_calendar_months_from_daily_steps():
    data = forecast(leads=24 * np.arange(1, 63), starts=["2003-01-01", "2004-01-01"])
    read = open_forecasts([data], options=ReadOptions(period="month"))
    assert (read.lead.values.tolist(), read.lead.units) == ([1, 2], "months")
    close(read.t2m[0, :, 1], data.t2m[0, :, 31:59].mean("lead"))
    close(read.t2m[1, :, 1], data.t2m[1, :, 31:60].mean("lead"))


def test_monthly_means_as_cfgrib_pads_them():
    data = forecast(leads=24 * np.array([28, 31, 59]), starts=["2001-01-01", "2001-02-01"])
    data.t2m.attrs["GRIB_dataType"] = "fcmean"
    data.t2m[0, :, 0] = data.t2m[1, :, 1] = np.nan
    close(open_forecasts([data]).t2m, np.stack([data.t2m[0, :, [1, 2]], data.t2m[1, :, [0, 2]]]))


def test_leads_need_not_be_counted_from_the_start():
    data = forecast(leads=DAYS)
    read = open_forecasts([data], options=ReadOptions(period="7d", leads=264))
    close(read.t2m[:, :, 0], data.t2m.sel(lead=slice(120, 264)).mean("lead"))
    assert str(read.period_start.values[0, 0]).startswith("2001-01-05T00")


def test_the_stamp_key_moves_the_steps():
    data = forecast(leads=range(0, 169, 24))
    read = open_forecasts([data], options=ReadOptions(period="7d", stamp="start"))
    close(read.t2m[:, :, 0], data.t2m[:, :, :7].mean("lead"))


def test_instantaneous_leads_meet_observations_at_the_same_time():
    read = open_forecasts([forecast(leads=(0, 6, 12, 24), starts=["2001-01-01T12:00"])])
    hourly = observations(pd.date_range("2001-01-01", periods=72, freq="h"))
    assert read.attrs["period"] == "instant"
    close(open_observations([hourly], read.t2m)[0], hourly.t2m[[12, 18, 24, 36]])


def test_means_and_instants_are_not_compared():
    weekly = open_forecasts([forecast(leads=DAYS)], options=WEEKLY)
    instant = open_forecasts([forecast(leads=(168, 336))], options=ReadOptions(period="instant"))
    with pytest.raises(UserError, match="are means or totals, and instantaneous values are needed"):
        open_forecasts([weekly], like=instant)
    with pytest.raises(UserError, match="are means, and the forecasts are instantaneous"):
        open_observations([weekly.t2m.isel(member=0)], instant.t2m)


def test_fields_with_different_periods_ask_for_one():
    data = forecast(leads=DAYS)
    data["t850"] = data.t2m.assign_attrs(cell_methods="lead: mean")
    with pytest.raises(UserError, match=r"t2m: instant, t850: 1d.*data\.period"):
        open_forecasts([data])


def rain(leads=DAYS):
    data = forecast("tp", "mm", leads)
    data.tp.values -= 270
    return data


@pytest.mark.parametrize("running", [True, False])
def test_totals_become_rates_and_the_guess_is_logged(running, caplog):
    daily = rain()
    data = daily.copy(data={"tp": daily.tp.values.cumsum(axis=2)}) if running else daily
    read = open_forecasts([data], options=WEEKLY)
    assert read.tp.attrs == {"units": "mm/day", "nonnegative": 1}
    close(read.tp, daily.tp.coarsen(lead=7).mean())
    assert ("run from the start" if running else "cover one step") in caplog.text


def test_falling_totals_are_set_to_dry_and_counted(caplog):
    data = rain((24, 48))
    data.tp[:, :, 1] = data.tp[:, :, 0] + 1
    data.tp[0, 1, 1, 0, :2] -= 1.01
    data.tp[1, 2, :, 0, 0] = [15, 3]
    read = open_forecasts([data], options=ReadOptions(accumulation="since_start"))
    second_day = read.tp.values[:, :, 1].round(4)
    assert second_day[0, 1, 0].tolist() == [0, 0, 1]
    assert (second_day[1, 2, 0, 0], np.sum(second_day != 1)) == (0, 3)
    report_repairs(read.isel(member=[0]))
    assert "tp: 3 falling totals were set to zero (dry); the lowest was -12 mm/day" in caplog.text


def test_a_lone_total_asks_what_it_covers():
    with pytest.raises(UserError, match=r"data\.accumulation"):
        open_forecasts([rain([168])])


def test_grib_totals_that_restart(tmp_path):
    writer = GribWriter(2, *map(np.array, GRID.values()))
    spans = {(0, 3): 1, (0, 6): 3, (6, 9): 4, (6, 12): 9}
    messages = [writer.message("tp", np.full(6, mm / 1000), "2001-01-01", 0, b, a) for (a, b), mm in spans.items()]
    (tmp_path / "a.grib").write_bytes(b"".join(messages))
    close(open_forecasts([tmp_path]).tp[0, 0, :, 0, 0], np.array([1, 2, 4, 5]) * 8)
    close(open_forecasts([tmp_path], options=ReadOptions(period="12h")).tp[0, 0, :, 0, 0], [24])


def test_grib_says_that_weekly_steps_are_instantaneous(tmp_path, caplog):
    writer = GribWriter(1, *map(np.array, GRID.values()))
    messages = [writer.message("t850", np.full(6, 280), "2001-01-01", step=step) for step in (168, 336)]
    (tmp_path / "a.grib").write_bytes(b"".join(messages))
    assert open_forecasts([tmp_path]).attrs["period"] == "instant"
    assert open_forecasts([tmp_path], options=WEEKLY).attrs["period"] == "7d"
    assert "each has to stand for up to 7d" in caplog.text


def test_rolling_totals_of_weatherbench():
    data = rain(range(6, 169, 6)).rename(tp="total_precipitation_24hr")
    expected = data.total_precipitation_24hr.sel(lead=DAYS[:7]).mean("lead")
    close(open_forecasts([data], options=WEEKLY).tp[:, :, 0], expected)


@pytest.mark.parametrize("from_midnight", [False, True])
def test_hourly_observed_totals(from_midnight):
    hourly = observations(pd.date_range("2001-01-01T01:00", periods=168, freq="h"), "tp", "m")
    hourly.tp.values = (hourly.tp.values - 270) / 1e5
    expected = hourly.tp.sum("time") * 1000 / 7
    if from_midnight:
        hourly.tp.values = hourly.tp.values.reshape(7, 24, 2, 3).cumsum(axis=1).reshape(168, 2, 3)
    read = open_forecasts([forecast("tp", "mm/day", DAYS[:7], ["2001-01-01"])], options=WEEKLY)
    close(open_observations([hourly], read.tp)[0, 0], expected)


def test_monthly_era5_precipitation_is_per_day():
    read = open_forecasts(
        [forecast("tp", "mm/day", 24 * np.arange(1, 32), ["2001-01-01"])], None, ReadOptions(period="month")
    )
    monthly = observations(["2001-01-01", "2001-02-01"], "tp", "mm")
    close(open_observations([monthly], read.tp)[0, 0], monthly.tp[0] / 31)
    monthly.tp.attrs["GRIB_stepType"] = "avgad"
    close(open_observations([monthly], read.tp)[0, 0], monthly.tp[0])


def test_weekly_observations_without_bounds():
    read = open_forecasts([forecast(leads=(168, 336), starts=["2001-01-01"])])
    weeks = observations(pd.date_range("2001-01-01", periods=3, freq="7D"))
    with pytest.raises(UserError, match=r"7d apart.*data\.observation_stamp"):
        open_observations([weeks], read.t2m)
    close(open_observations([weeks], read.t2m, ReadOptions(observation_stamp="end"))[0], weeks.t2m[1:])
    close(open_observations([weeks.isel(time=[0, 1])], read.t2m)[0], weeks.t2m[:2])


@pytest.mark.parametrize("period", ["7d", "month", "instant"])
def test_cf_output_and_the_one_form_read_back_unchanged(tmp_path, period):
    first = open_forecasts([forecast(leads=24 * np.arange(1, 64))], options=ReadOptions(period=period))
    bounds = np.stack([first.period_start, first.period_end], axis=-1)
    written = first.drop_vars(["period_start", "period_end"]).drop_attrs(deep=False)
    written["valid_time_bounds"] = ("init_time", "lead", "bounds"), bounds
    written.valid_time.attrs["bounds"] = "valid_time_bounds"
    written.valid_time.encoding["units"] = "hours since 2000-01-01"
    for source in (saved(written, tmp_path / "a.nc"), first, first.t2m):
        again = open_forecasts([source])
        xr.testing.assert_equal(again, first)
        assert again.attrs["period"] == period


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"period": "fortnight"}, "not a period"),
        ({"leads": [24, 24]}, "each only once"),
        ({"period": "7d", "leads": [1, 2]}, "the first is 168"),
        ({"period": "month", "leads": 0}, "whole months"),
        ({"period": "30d"}, "no complete period of 30d"),
    ],
)
def test_impossible_periods(keys, message):
    with pytest.raises(UserError, match=message):
        open_forecasts([forecast(leads=DAYS)], options=ReadOptions.checked(keys, "test"))
