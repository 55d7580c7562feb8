"""Maxima stay maxima, speeds come before means, and each quantity has its bounds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import description_of, field_attributes
from tests.ingest.desk import DAYS, PAST, analyses, by, ensemble, ncep_message, same

SIX_HOURLY = np.arange(6, 49, 6)
TWO_DAYS = np.array([13.0, 20, 25, 16, 11, 18, 21, 15])


@pytest.mark.parametrize(
    ("name", "units", "keys", "attrs", "days"),
    [
        ("mx2t6", "degC", {}, {}, [25, 21]),
        ("mn2t6", "degC", {}, {}, [13, 11]),
        ("tasmin", "degC", {}, {"cell_methods": "time: point"}, [13, 11]),
        ("fg10", "m s-1", {}, {}, [25, 21]),
        ("heat", "degC", {}, {"cell_methods": "area: mean time: maximum (interval: 1 hour)"}, [25, 21]),
        ("cold", "degC", {}, {"GRIB_stepType": "min"}, [13, 11]),
        ("index", "1", {"statistic": {"index": "maximum"}}, {}, [25, 21]),
        ("max_temp", "degC", {}, {}, [25, 21]),
        ("tasminAdjust", "degC", {}, {}, [13, 11]),
        ("heat", "degC", {}, {"long_name": "Maximum heat index in the last 6 hours"}, [25, 21]),
        ("max_temp", "degC", {"statistic": {"max_temp": "mean"}}, {}, [18.5, 16.25]),
        ("wind_10min", "m s-1", {}, {}, [18.5, 16.25]),
        ("t2m", "degC", {}, {}, [18.5, 16.25]),
    ],
)
def test_a_day_has_the_statistic_of_its_steps(desk, name, units, keys, attrs, days):
    read = desk.read(ensemble(name, units, by("lead", TWO_DAYS), SIX_HOURLY, **attrs), period="24h", **keys)
    same(read, by("lead", days))
    written = read.to_dataset().load()
    written[read.name].attrs, written[read.name].encoding = field_attributes(read), {}
    same(desk.read(written, period="2d"), {25: 25, 13: 11, 18.5: 17.375}[days[0]])


def test_overlapping_maxima_of_ncep_are_not_subtracted(desk):
    steps = {"0-3": 281, "0-6": 285, "6-9": 290, "6-12": 290}
    content = b"".join(ncep_message(v, (0, 4), step, 11, typeOfStatisticalProcessing=2) for step, v in steps.items())
    same(desk.read(content, period="6h"), by("lead", [285, 290]))


@pytest.mark.parametrize(("keys", "expected"), [({}, 25), ({"statistic": {"mx2t6": "mean_daily_maximum"}}, 23)])
def test_observations_get_the_forecasts_statistic(desk, keys, expected):
    read = desk.read(ensemble("mx2t6", "degC", by("lead", TWO_DAYS), SIX_HOURLY, PAST[:1]), period="2d", **keys)
    daily = analyses("tasmax", "degC", np.reshape([25, 21], (2, 1, 1)), DAYS[:2])
    frequent = analyses("t2m", "degC", TWO_DAYS[:, None, None], DAYS[0] + pd.to_timedelta(SIX_HOURLY, "h"))
    same(read, expected)
    same(desk.observed(daily, read), expected)
    same(desk.observed(frequent, read, observation_names={"mx2t6": "t2m"}), expected)


def test_observed_maxima_are_not_matched_with_means_and_the_advice_mends_it(desk):
    forecast, names = ensemble("t2m", "degC", by("lead", TWO_DAYS), SIX_HOURLY), {"t2m": "tx"}
    maxima = analyses("tx", "degC", 25)
    with pytest.raises(UserError, match=r"data\.statistic: \{t2m: maximum\}"):
        desk.observed(maxima, desk.read(forecast, period="24h"), observation_names=names)
    read = desk.read(forecast, period="24h", statistic={"t2m": "maximum"})
    same(read - desk.observed(maxima, read, observation_names=names), by("lead", [0, -4]))


def test_maxima_of_six_hours_that_come_once_a_day_are_doubted(desk, caplog):
    desk.read(ensemble("mx2t6", "K", 290), period="24h")
    assert "its name says that a value covers 6h, but its steps are up to 1d apart" in caplog.text


def test_wind_speed_is_taken_before_the_mean(desk):
    east, north = by("lead", [3, -3, 3, -3]), by("lead", [4, -4, 4, -4])
    winds = xr.merge([ensemble(n, "m s-1", v, SIX_HOURLY[:4]) for n, v in (("u10", east), ("v10", north))])
    winds.v10[0, 0, 1, 0, 0] = -99
    speed = desk.read(winds, "si10", period="24h")
    expected = np.full(speed.shape, 5.0)
    expected[0, 0, 0, 0, 0] = np.nan
    same(speed, expected)
    assert description_of(speed).bounds == (0, None)
    observed = xr.merge([analyses("u10", "m s-1", -6), analyses("v10", "knots", 8 / 0.514444)])
    same(desk.observed(observed, speed), 10)


@pytest.mark.parametrize(
    ("name", "units", "attrs", "bounds"),
    [
        ("sfcWind", "km/h", {}, (0, None)),
        ("tcc", "%", {}, (0, 100)),
        ("tcc", "(0 - 1)", {}, (0, 1)),
        ("clt", "okta", {}, (0, 8)),
        ("hurs", "%", {}, (0, 100)),
        ("siconc", "1", {}, (0, 1)),
        ("sd", "m of water equivalent", {}, (0, None)),
        ("rsds", "W m-2", {}, (0, None)),
        ("swvl1", "m**3 m**-3", {}, (0, 1)),
        ("cover", "%", {"standard_name": "cloud_area_fraction"}, (0, 100)),
        ("u10", "m s-1", {}, (None, None)),
        ("ozone", "DU", {}, (None, None)),
    ],
)
def test_bounds_are_in_the_fields_units_and_reach_the_model(desk, name, units, attrs, bounds):
    assert desk.trained(ensemble(name, units, 0.5, **attrs)).target_field.bounds == bounds


def test_the_config_can_bound_any_quantity(desk):
    assert desk.trained(ensemble("ozone", "DU", 300), bounds={"ozone": (0, 700)}).target_field.bounds == (0, 700)


@pytest.mark.parametrize(
    ("name", "units", "stored", "attrs"),
    [
        ("DSWRF_surface", "W/m^2", [10, 20, 50, 60], {}),
        ("ssr", "W m-2", [10, 20, 30, 40], {"GRIB_centre": "edzw", "GRIB_stepType": "avg"}),
        ("sshf", "J m**-2", 10800 * np.cumsum([10, 30, 50, 70]), {}),
        ("ACPCP_surface", "kg/m^2", np.array([10, 40, 50, 120]) / 8, {}),
    ],
)
def test_fluxes_whose_spans_were_lost_in_a_conversion(desk, name, units, stored, attrs):
    """Each is 10, 30, 50 and 70 in four spans of three hours."""
    read = desk.read(
        ensemble(name, units, by("lead", stored), [3, 6, 9, 12], **attrs),
        period="6h",
        accumulation="6h" if "CP" in name else None,
    )
    same(read, by("lead", [20, 60]))


def test_a_direction_is_not_averaged_in_silence(desk, caplog):
    desk.read(ensemble("wdir", "degrees", 350, standard_name="wind_from_direction"))
    assert "it is an angle" in caplog.text
