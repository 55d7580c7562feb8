"""Files whose variable has the right name, but which declare that it holds something else; and zeros and fills."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import poet_hpc
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_forecasts
from tests.ingest.desk import DAYS, SHAPE, TODAY, analyses, by, ensemble, same

UP = "surface_upward_latent_heat_flux"


@pytest.mark.parametrize(
    ("attrs", "history", "cause", "attribute"),
    [
        ({"standard_name": "air_temperature_anomaly"}, "", "anomalies", "standard_name"),
        ({"long_name": "Departure from the 1991-2020 mean"}, "", "anomalies", "long_name"),
        ({}, "Mon May 1 2023: cdo ydaysub in.nc -ydaymean in.nc out.nc", "anomalies", "history"),
        ({"cell_methods": "time: standard_deviation"}, "", "a spread", "cell_methods"),
        ({"cell_methods": "time: mean within years time: mean over years"}, "", "a climatology", "cell_methods"),
        ({"standard_name": "dew_point_temperature"}, "", "dew_point_temperature", "standard_name"),
        ({"standard_name": "air_temperature standard_error"}, "", "a measure of quality", "standard_name"),
    ],
)
def test_what_is_made_from_a_quantity_is_not_taken_for_it(desk, attrs, history, cause, attribute):
    hindcasts = ensemble("t2m", "K", 280)
    contract, forecast = desk.trained(hindcasts, period="1d"), desk.read(hindcasts, period="1d")
    today = ensemble("t2m", "degC", 0.5, starts=TODAY, **attrs).assign_attrs(history=history)
    observed = analyses("t2m", "degC", 0.5, **attrs).assign_attrs(history=history)
    for read in (
        lambda **keys: desk.today(contract, today, **keys),
        lambda **keys: desk.observed(observed, forecast, **keys),
    ):
        with pytest.raises(UserError, match=rf"holds {cause}.*ignore_attributes: \[{attribute}\]"):
            read()
        same(read(ignore_attributes=attribute), 273.65)


def test_a_climate_that_was_added_back_leaves_values(desk):
    history = "cdo ymonadd anomaly.nc observed.nc out.nc\ncdo ymonsub in.nc climate.nc anomaly.nc"
    same(
        desk.today(desk.trained(ensemble("t2m", "K", 280)), ensemble("t2m", "K", 281).assign_attrs(history=history)),
        281,
    )


@pytest.mark.parametrize(
    ("name", "units", "others", "expected"), [("t2m", "K", "degF", -5), ("tp", "mm/day", "mm", -9)]
)
def test_anomalies_meet_anomalies_without_offsets_or_bounds_and_stay_anomalies(desk, name, units, others, expected):
    forecast = desk.read(ensemble(name, units, -2, long_name="anomaly"), period="1d")
    same(forecast, -2)
    same(desk.observed(analyses(name, others, -9, long_name="anomaly"), forecast), expected)
    (saved,) = poet_hpc.save(forecast, desk.folder / "saved.nc")
    with pytest.raises(UserError, match="is needed as anomalies"):
        desk.observed(analyses(name, units, 280), desk.read(saved))


@pytest.mark.parametrize(
    ("variable", "attrs", "expected"),
    [
        ("flux", {"standard_name": UP}, -100),
        ("slhf", {"positive": "up"}, -100),
        ("hfls", {}, -100),
        ("flux", {"positive": "down"}, 100),
        ("slhf", {"standard_name": UP, "GRIB_stepType": "avg"}, 100),  # as ecCodes mislabels it
    ],
)
def test_a_flux_is_turned_to_count_as_the_forecasts_does(desk, variable, attrs, expected):
    hindcasts = ensemble("slhf", "W m-2", -90)
    observed = analyses(variable, "W m-2", 100, **attrs)
    same(desk.observed(observed, desk.read(hindcasts, period="1d"), observation_names={"slhf": variable}), expected)
    today = ensemble(variable, "W m-2", 100, starts=TODAY, **attrs)
    same(desk.today(desk.trained(hindcasts, period="1d"), today, names={"slhf": variable}), expected)


def test_a_sign_that_name_and_attribute_dispute_is_refused(desk):
    forecast = desk.read(ensemble("slhf", "W m-2", -90), period="1d")
    with pytest.raises(UserError, match="sign of slhf is in doubt"):
        desk.observed(analyses("slhf", "W m-2", 100, standard_name=UP), forecast)


def test_another_standard_name_is_only_remarked_on_where_training_had_it_too(desk, caplog):
    sloppy = ensemble("t2m", "K", 280, standard_name="surface_temperature")
    same(desk.today(desk.trained(sloppy), sloppy), 280)
    assert "surface_temperature, but it is taken for 2 m temperature" in caplog.text


def test_another_level_is_remarked_on(desk, caplog):
    desk.read(ensemble("u10", "m/s", 3).assign_coords(height=((), 100, {"units": "m"})))
    assert "a height of 100, but 'u10' is taken to be u10" in caplog.text


def test_a_prediction_is_corrected_again_only_by_a_model_that_was_trained_on_such(desk):
    raw = ensemble("t2m", "K", 280)
    corrected = raw.assign_attrs(poet_hpc_model_kind="bias")
    with pytest.raises(UserError, match="corrected twice"):
        desk.today(desk.trained(raw), corrected)
    same(desk.today(desk.trained(corrected), corrected), 280)


@pytest.mark.parametrize("attrs", [{"units": "radians"}, {"units": "degrees_west"}, {"long_name": "rotated longitude"}])
def test_longitudes_that_are_not_degrees_east_are_refused(desk, attrs):
    data = ensemble("t2m", "K", 280)
    data.longitude.attrs = attrs
    with pytest.raises(UserError, match=r"degrees north or east|rotated grid"):
        desk.read(data)


def test_a_rotated_grid_is_refused_whatever_its_axes_are_called(desk):
    data = ensemble("t2m", "K", 280, grid_mapping="pole")
    data["pole"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude"}
    with pytest.raises(UserError, match="rotated grid"):
        desk.read(data)


def showers(times=DAYS):
    random = np.random.default_rng(0)
    shape = (len(times), *SHAPE)
    return analyses("tp", "mm", (random.random(shape) < 0.4) * random.gamma(1, 5, shape), times)


def first_days(observed):
    return observed.tp.values.reshape(3, 20, *SHAPE)[:, :3]


@pytest.fixture
def rain(desk):
    return desk.read(ensemble("tp", "mm/day", 3))


def test_a_fill_value_of_zero_is_refused_until_it_is_ignored(desk, rain):
    truth, store = showers(), desk.folder / "observed.zarr"
    encoding = {name: {"_FillValue": 0} for name in ("tp", "time")}  # the first time is 0 too
    truth.to_zarr(store, zarr_format=2, encoding=encoding)
    for source in (store, xr.open_dataset(store).assign_coords(time=DAYS).tp):
        with pytest.raises(UserError, match="fill value of 'tp' is 0"):
            desk.observed(source, rain)
    same(desk.observed(store, rain, ignore_attributes="_FillValue"), first_days(truth))


def test_a_fill_value_of_zero_may_mask_the_sea(desk, rain):
    truth = showers() + 1
    truth.tp[..., 0] = np.nan
    truth.tp.attrs["units"], truth.tp.encoding["_FillValue"] = "mm", 0
    same(desk.observed(truth, rain), first_days(truth))


def test_rain_that_is_missing_whenever_it_is_dry_is_refused_but_gaps_are_not(desk, rain):
    truth = showers()
    with pytest.raises(UserError, match="often missing and never 0"):
        desk.observed(truth.where(truth.tp > 0), rain).load()
    with_gaps = truth.where(np.random.default_rng(1).random(truth.tp.shape) < 0.5)
    same(desk.observed(with_gaps, rain), first_days(with_gaps))


def test_a_flag_that_means_missing_is_no_rain(desk, rain):
    truth = showers()
    truth.tp[1, 0, 0] = np.nan
    flagged = truth.fillna(250)
    flagged.tp.attrs |= {"flag_values": [250], "flag_meanings": "no_data"}
    same(desk.observed(flagged, rain), first_days(truth))


def test_zeros_over_the_sea_are_remarked_on(desk, rain, caplog):
    truth = showers()
    desk.observed(truth, rain).load()
    assert "always 0" not in caplog.text
    truth.tp[..., 0] = 0
    desk.observed(truth, rain).load()
    assert "always 0 at 4 points" in caplog.text


def test_a_field_that_was_never_written_is_missing(desk):
    truth = analyses("t2m", "degC", np.random.default_rng(0).normal(5, 3, (len(DAYS), *SHAPE)))
    truth.t2m[1] = 0
    observed = desk.observed(truth, desk.read(ensemble("t2m", "degC", 5), period="1d"))
    same(observed[0], truth.t2m[:3].where(truth.t2m[:3] != 0))


@pytest.mark.parametrize(("july", "is_warned"), [(27, False), (0.027, True)])
def test_a_dry_season_is_not_taken_for_wrong_units(caplog, july, is_warned):
    starts = pd.date_range("2001-01", "2005-01", freq="MS")  # so that every fourth of the record is a January
    drizzle = np.random.default_rng(0).uniform(0, 0.1, (len(starts), 1, 1, *SHAPE))
    data = ensemble("tp", "mm/day", drizzle + by("init_time", july * (starts.month == 7)), [24], starts, 1)
    open_forecasts(data).tp[0].load()
    assert ("under 0.2 mm/day" in caplog.text) == is_warned
