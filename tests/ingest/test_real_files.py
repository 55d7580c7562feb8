"""Real downloads, against what xarray and cfgrib read from them."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc.cli.starters import inspect
from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_forecasts, open_observations, open_static, report_repairs
from tests.ingest.samples import forecast


@pytest.fixture
def formats(real_data):
    return real_data / "formats"


def grib(path, **keys):
    return xr.load_dataset(path, engine="cfgrib", decode_timedelta=True, backend_kwargs={"indexpath": "", **keys})


def same(actual, expected):
    """`expected` has our dimensions in our order, but for those of size one."""
    expected = expected.sel(latitude=actual.latitude.values, longitude=actual.longitude.values)
    np.testing.assert_allclose(actual.values.squeeze(), expected.values.squeeze(), rtol=1e-6, atol=1e-6)


def starts(data):
    return [str(start)[:13] for start in data.init_time.values]


def test_inspect_refuses_only_the_reduced_grid(formats, capsys):
    for path in sorted(set(formats.iterdir()) - {formats / "reduced_gg.grib"}):
        inspect([str(path)])
        assert "points, latitude" in capsys.readouterr().out
    with pytest.raises(UserError, match="reduced Gaussian grid"):
        inspect([str(formats / "reduced_gg.grib")])


@pytest.mark.parametrize(
    ("file", "name", "variable", "start", "members", "leads"),
    [
        ("hdate.grib", "t2m", "t2m", "2021-06-15T00", [2], [6]),
        ("wgust_ens.grib", "fg10_6", "fg10_6", "2018-11-20T12", range(1, 51), [60, 66, 72]),
    ],
)
def test_one_start_in_grib(formats, file, name, variable, start, members, leads):
    actual = open_forecasts([formats / file])
    assert (starts(actual), list(actual.member.values), list(actual.lead.values)) == ([start], list(members), leads)
    same(actual[name], grib(formats / file)[variable])


def test_control_and_perturbed_in_one_grib(formats):
    actual = open_forecasts([formats / "ens_50.grib"])
    expected = [grib(formats / "ens_50.grib", filter_by_keys={"dataType": kind}).z for kind in ("cf", "pf")]
    assert (starts(actual), list(actual.lead.values)) == (["2013-10-25T00"], [78])
    same(actual.z850.sel(member=0), expected[0])
    same(actual.z850.sel(member=expected[1].number.values), expected[1])


def test_levels(formats):
    actual, expected = (
        open_forecasts([formats / "era5-levels-members.grib"]),
        grib(formats / "era5-levels-members.grib"),
    )
    packed, unpacked = open_forecasts([formats / "test4.nc"]), xr.load_dataset(formats / "test4.nc")
    np.testing.assert_array_equal(actual.init_time, expected.time)
    np.testing.assert_array_equal(packed.init_time, unpacked.time)
    for name, level in [("t", 500), ("t", 850), ("z", 500), ("z", 850)]:
        same(actual[f"{name}{level}"], expected[name].sel(isobaricInhPa=level).transpose("time", ...))
        same(packed[f"{name}{level}"], unpacked[name].sel(level=level))


def test_a_lagged_ensemble_has_its_nominal_starts(formats):
    path = formats / "forecast_monthly_ukmo.grib"
    actual, expected = open_forecasts([path]), grib(path, time_dims=("indexing_time", "forecastMonth"))
    assert (starts(actual), list(actual.lead.values)) == (["2016-01-01T00", "2016-02-01T00"], [1, 2, 3])
    same(actual.t2m, expected.t2m.transpose("indexing_time", "number", ...))


@pytest.mark.parametrize(("kinds", "years"), [(("cf", "pf"), [2017]), (("chc", "phc"), range(1997, 2017))])
def test_ecmwf_s2s_netcdf(formats, kinds, years):
    paths = [formats / f"s2s_u60_10hPa_20171116_{kind}_short.nc" for kind in kinds]
    actual = open_forecasts(paths, ["u10hpa"], ReadOptions(names={"u10hpa": "u"})).u10hpa
    assert (starts(actual), list(actual.lead.values)) == ([f"{y}-11-16T00" for y in years], list(range(0, 1105, 24)))
    control, perturbed = (xr.load_dataset(path).u.sel(time=actual.valid_time.reset_coords(drop=True)) for path in paths)
    same(actual.sel(member=0), control)
    same(actual.sel(member=perturbed.number.values), perturbed.transpose("init_time", "number", ...))


def test_iri(formats):
    actual = open_forecasts([formats / "NCEPCFSV2_HCST.NC"])
    assert starts(actual) == [f"{year}-09-01T00" for year in range(1982, 2020)]
    assert [str(actual[edge].values[0, 0])[:10] for edge in ("period_start", "period_end")] == [
        "1982-10-01",
        "1983-01-01",
    ]
    expected = xr.load_dataset(formats / "NCEPCFSV2_HCST.NC", decode_times=False)
    same(actual.tp, expected.prec.rename(Y="latitude", X="longitude"))


def test_auxiliary_coordinates(formats):
    actual = open_forecasts([formats / "small_FC_167_mon_19601101.nc"])
    assert (starts(actual), list(actual.lead.values), actual.attrs["period"]) == (["1960-11-01T00"], [1, 2], "month")
    expected = xr.load_dataset(formats / "small_FC_167_mon_19601101.nc", decode_times=False)
    same(actual.t2m, expected.tas.transpose("ensemble", ...))


def test_new_cds_observations(formats):
    path = formats / "data_stream-oper_stepType-instant.nc"
    expected = xr.load_dataset(path).sst
    grid = {name: expected[name].values for name in ("latitude", "longitude")}
    like = open_forecasts([forecast("sst", leads=(12,), starts=["2003-02-15", "2024-12-01"], **grid)])
    same(open_observations([path], like.sst), expected.sel(valid_time=["2003-02-15T12", "2024-12-01T12"]))


def test_static_fields(formats):
    mask = xr.load_dataset(formats / "land_sea_mask.nc").land_sea_mask.T[::-1]
    np.testing.assert_allclose(open_static(formats / "land_sea_mask.nc", "land_sea_mask", mask), mask, atol=1e-6)
    path = formats / "orog_mod1_rectilinear_grid_2D.nc"
    height = xr.load_dataset(path).orog.rename(lat="latitude", lon="longitude")[::-1]
    np.testing.assert_array_equal(open_static(path, "topography", height), height)
    regridded = mask.copy(data=open_static(path, "topography", mask))
    means = [float(field.weighted(np.cos(np.radians(field.latitude))).mean()) for field in (regridded, height)]
    assert means[0] == pytest.approx(means[1], abs=1)
    assert regridded.sel(latitude=33, longitude=87, method="nearest") > 4500  # Tibet


def test_seas5(real_data):
    actual = open_forecasts([real_data / "seas5/seas5.nc"])
    same(actual.t2m, xr.load_dataset(real_data / "seas5/seas5.nc").t2m.transpose("forecast_reference_time", ...))
    observed = open_observations([real_data / "seas5/era5.nc"], actual.t2m).sel(init_time="1999-11-01")
    era5 = xr.load_dataset(real_data / "seas5/era5.nc").t2m
    same(observed, era5.sel(valid_time=pd.date_range("1999-11-01", periods=6, freq="MS")))


@pytest.mark.parametrize(("leads", "first_day"), [(None, 49), ([1224, 1392], 44)])
def test_iberia_as_weekly_means(real_data, leads, first_day):
    names = {"lat": "latitude", "lon": "longitude"}
    actual = open_forecasts([real_data / "iberia/cfsv2_pr.nc"], ["pr"], ReadOptions(period="7d", leads=leads))
    week = xr.load_dataset(real_data / "iberia/cfsv2_pr.nc").pr.rename(names)[:, :, first_day - 44 : first_day - 37]
    same(actual.pr[:, :, 0], week.mean("lead"))
    days = xr.load_dataset(real_data / "iberia/eobs_pr.nc").pr.rename(names).sel(time=week.valid_time)
    same(open_observations([real_data / "iberia/eobs_pr.nc"], actual.pr)[:, 0], days.mean("lead", skipna=False))


def test_s2s_rain_as_it_is(real_data, caplog):
    actual = open_forecasts(real_data / "s2s_rain").tp
    assert actual.shape == (221, 11, 4, 35, 48)
    control, perturbed = (
        xr.load_dataset(real_data / f"s2s_rain/ECMWF_prec_2016-11-24_{kind}.nc", decode_times=False).tp
        for kind in ("cf", "pf")
    )
    totals = xr.concat([control.expand_dims(number=[0]), perturbed], "number").sortby("hdate")
    weeks = totals.diff("step").transpose("hdate", "number", "step", ...) / 7
    read = actual.sel(init_time=pd.to_datetime(weeks.hdate.values.astype(str)))
    np.testing.assert_allclose(read.values, weeks.clip(0), atol=1e-4)
    report_repairs(read)
    counted = int(re.search(r"([\d,]+) falling totals", caplog.text)[1].replace(",", ""))
    assert (weeks < -1e-4).sum() <= counted <= (weeks <= 0).sum()


def test_monsoon_totals_that_are_labelled_as_rates(real_data):
    forecasts, observations = real_data / "monsoon/CanSIPSIC3.PRCP.nc", real_data / "monsoon/UCSB.PRCP.nc"
    with pytest.raises(UserError, match=r"do not fit their units.*data\.units: \{tp: mm\}.*data\.observation_units"):
        open_forecasts(forecasts).load()
    options = ReadOptions(units={"tp": "mm"}, observation_units={"tp": "mm"})
    actual = open_forecasts(forecasts, options=options).tp
    expected = xr.load_dataset(forecasts, decode_times=False).prec.rename(Y="latitude", X="longitude")
    same(actual, expected.transpose("S", "M", ...).clip(0) / 92)
    chirps = xr.load_dataset(observations, decode_times=False).prcp.sel(Y=slice(19.5, 20.5), X=slice(77.5, 78.5))
    observed = open_observations(observations, actual, options).sel(latitude=20, longitude=78)
    np.testing.assert_allclose(92 * observed.squeeze(), chirps.mean(["Y", "X"]).squeeze(), rtol=1e-3)
