"""Data as people write them with xarray, with little metadata."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_forecasts, open_observations
from tests.ingest.samples import forecast, observations, saved

DAILY = ReadOptions(period="1d")
HOURS = pd.date_range("2001-01-01 01:00", periods=24 * 45, freq="h")


def rain(values, times, units="m", **attrs):
    coords = {"time": times, "latitude": 50.0, "longitude": 0.0}
    return xr.DataArray(values, coords, "time", "tp", {"units": units, **attrs})


def rain_forecast(period, leads, start="2001-02-10"):
    data = forecast("tp", "mm/day", leads, [start], latitude=[50.0], longitude=[0.0])
    data.lead.attrs["units"] = "months" if period == "month" else "hours"
    return open_forecasts([data], options=ReadOptions(period=period)).tp


@pytest.mark.parametrize("stamp", [None, "end"])
@pytest.mark.parametrize("running", [False, True])
def test_hourly_rain_at_one_point_after_a_dry_month(running, stamp):
    rng = np.random.default_rng(0)
    hourly = rng.exponential(1e-3, (45, 24)) * (rng.random((45, 24)) < 0.2)
    hourly[:35] = 0
    stored = (hourly.cumsum(axis=1) if running else hourly) + rng.uniform(0, 3e-8, hourly.shape)
    observed = rain(stored.ravel(), HOURS, GRIB_stepType="accum")
    pieces = [observed[:24], observed[24::2], observed[25::2]]
    read = open_observations(pieces, rain_forecast("1d", [24, 48]), ReadOptions(observation_stamp=stamp))
    np.testing.assert_allclose(read.values.ravel(), 1000 * hourly[40:42].sum(axis=1), atol=1e-3)


def test_every_sixth_hour_of_era5_rain_is_not_taken_for_six_hours():
    values = np.random.default_rng(0).uniform(0, 1e-3, len(HOURS))
    observed, days = rain(values, HOURS, GRIB_stepType="accum")[5::6], rain_forecast("1d", [24, 48])
    with pytest.raises(UserError, match=r"data.observation_units: \{tp: m/hour\}"):
        open_observations([observed], days)
    read = open_observations([observed], days, ReadOptions(observation_units={"tp": "m/hour"}))
    np.testing.assert_allclose(read.values.ravel(), 24e3 * observed.values.reshape(45, 4)[40:42].mean(1), rtol=1e-5)


@pytest.mark.parametrize("units", ["mm", "mm/month"])
def test_monthly_rain_with_mid_month_stamps_is_divided_by_its_own_days(units, caplog):
    observed = rain([31.0, 56.0, 93.0], pd.to_datetime(["2001-01-16", "2001-02-15", "2001-03-16"]), units)
    read = open_observations([observed], rain_forecast("month", [1, 2], "2001-02-01"))
    np.testing.assert_allclose(read.values.ravel(), [2, 3], rtol=1e-6)
    assert ("{tp: mm/day}" in caplog.text) == (units == "mm")


def test_one_forecast_that_rises_by_chance_does_not_make_running_totals():
    data = forecast("tp", "mm", members=1, latitude=[50.0], longitude=[0.0])
    data.tp[:, 0, :, 0, 0] = np.array([[0, 1, 3], [4, 0, 2]])
    np.testing.assert_allclose(open_forecasts([data]).tp, data.tp)


def test_monthly_leads_can_hold_running_totals():
    data = forecast("tp", "mm", [1, 2], ["2001-01-01"], members=1, latitude=[50.0], longitude=[0.0])
    data.lead.attrs["units"] = "months"
    data.tp[0, 0, :, 0, 0] = np.array([31, 31 + 56])
    read = open_forecasts([data], options=ReadOptions(accumulation="since_start"))
    np.testing.assert_allclose(read.tp.values.ravel(), [1, 2], rtol=1e-6)


@pytest.mark.parametrize(("days", "period", "leads"), [([3.5, 10.5], "7d", [168, 336]), ([0.5, 7.5], "1d", [24, 192])])
def test_leads_that_are_midpoints(days, period, leads):
    data = forecast(leads=days)
    data.lead.attrs["units"] = "days"
    read = open_forecasts([data])
    assert (read.attrs["period"], read.lead.values.tolist()) == (period, leads)


def test_daily_means_are_not_silently_matched_with_instants(caplog):
    instants = open_forecasts([forecast(starts=["2001-01-01"])]).t2m
    observed = observations(pd.date_range("2001-01-01", periods=5))
    open_observations([observed], instants)
    assert "taken to be instantaneous" in caplog.text
    observed.t2m.attrs["cell_methods"] = "time: mean"
    with pytest.raises(UserError, match=r"are means.*data\.period"):
        open_observations([observed], instants)


def test_timedelta_leads_a_repeated_meridian_and_celsius_from_south_to_north(tmp_path):
    east = np.arange(0.0, 361, 90)
    data = forecast(starts=["2001-01-01"], longitude=east).assign_coords(lead=pd.to_timedelta([1, 2, 3], "D"))
    data.t2m[..., -1] = data.t2m[..., 0].values
    read = open_forecasts([saved(data, tmp_path / "f.nc")], options=ReadOptions(period="3d")).t2m
    np.testing.assert_allclose(read[:, :, 0], data.t2m.mean("lead")[..., :4], rtol=1e-6)
    kelvin = observations(pd.date_range("2001-01-01", periods=5), longitude=east[:4]).t2m
    celsius = (kelvin - 273.15).assign_attrs(units="degC").sortby("latitude")
    observed = open_observations([saved(celsius, tmp_path / "o.nc")], read)
    np.testing.assert_allclose(observed[0, 0], kelvin[:3].mean("time"), rtol=1e-6)


def test_observations_are_regridded_onto_a_forecast_in_any_order():
    read = open_forecasts([forecast(starts=["2001-01-01"])], options=DAILY).t2m
    fine = {"latitude": np.arange(41.25, 55, 2.5), "longitude": np.arange(-3.75, 15, 2.5)}
    observed = observations(pd.date_range("2001-01-01", periods=3), **fine)
    cells = observed.t2m.sel(latitude=[43.75, 46.25], longitude=[8.75, 11.25])
    expected = cells.weighted(np.cos(np.radians(cells.latitude))).mean(["latitude", "longitude"])
    turned = open_observations([observed], read[..., ::-1, ::-1])
    np.testing.assert_allclose(turned[0, :, 0, 0], expected, rtol=1e-6)


def test_unit_faults_name_the_setting_that_mends_them():
    observed = observations(pd.date_range("2001-01-01", periods=3))
    unitless = open_forecasts([forecast(units="", starts=["2001-01-01"])], options=DAILY).t2m
    with pytest.raises(UserError, match=r"data\.units: \{t2m: UNITS\}"):
        open_observations([observed], unitless)
    anomalies = (forecast().t2m - 280).assign_attrs(units="K")
    with pytest.raises(UserError, match=r"data\.units: \{t2m: degC\}"):
        open_forecasts([anomalies]).load()
    np.testing.assert_array_equal(
        open_forecasts([anomalies], options=ReadOptions(units={"t2m": "degC"})).t2m, anomalies
    )


@pytest.mark.parametrize("storage", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("labels", "ids"),
    [(["control", "p2", "p10"], [0, 2, 10]), (["r1i1p1", "r1i2p1", "r1i3p1"], [1, 2, 3]), (["a", "b", "c"], [0, 1, 2])],
)
def test_named_members_match_across_files(tmp_path, labels, ids, storage):
    data = forecast().assign_coords(member=labels)
    saved(data.isel(lead=[0]), tmp_path / "a.nc", format=storage)
    saved(data.isel(lead=[1, 2], member=[2, 0, 1]), tmp_path / "b.nc", format=storage)
    read = open_forecasts([tmp_path])
    assert read.member.values.tolist() == ids
    np.testing.assert_array_equal(read.t2m, data.t2m)


def test_a_pattern_in_a_folder_with_brackets(tmp_path):
    (folder := tmp_path / "my data [v2]").mkdir()
    path = saved(forecast(), folder / "run [1].nc")
    for source in (path, folder, f"{folder}/*.nc", f"{tmp_path}/**/run*.nc"):
        np.testing.assert_array_equal(open_forecasts([source]).t2m, forecast().t2m)


@pytest.mark.parametrize("grid", [None, 5])
def test_files_split_by_region_are_refused_as_such(grid):
    data, observed = forecast(starts=["2001-01-01"]), observations(pd.date_range("2001-01-01", periods=3))
    with pytest.raises(UserError, match="split by region"):
        open_forecasts([data.isel(longitude=[0, 1]), data.isel(longitude=[2])], options=ReadOptions(grid=grid))
    with pytest.raises(UserError, match="split by region"):
        halves = [observed.isel(latitude=[row]) for row in range(2)]
        open_observations(halves, open_forecasts([data], options=DAILY).t2m)


def test_a_netcdf_group_is_refused_as_such(tmp_path):
    path = saved(forecast(), tmp_path / "a.nc", group="model/run")
    with pytest.raises(UserError, match=r"a\.nc: 't2m' is in the NetCDF group /model/run"):
        open_forecasts([path])
    saved(forecast("t850"), path, mode="a")
    assert "t850" in open_forecasts([path], ["t850"])
    with pytest.raises(UserError, match="NetCDF group"):
        open_forecasts([path], ["t2m"])


def test_a_zarr_group_is_read_by_its_folder(tmp_path):
    forecast().to_zarr(tmp_path / "a.zarr", group="run", consolidated=False)
    with pytest.raises(UserError, match=r"Zarr groups.*a\.zarr/run"):
        open_forecasts([tmp_path])
    np.testing.assert_array_equal(open_forecasts([tmp_path / "a.zarr/run"]).t2m, forecast().t2m)
