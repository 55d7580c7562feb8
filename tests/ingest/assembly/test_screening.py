"""Fills, placeholders and nonsense are found, and stay where they are."""

import netCDF4
import numpy as np
import pytest

from poet_hpc.errors import UserError
from poet_hpc.ingest import report_repairs
from tests.ingest.desk import DAYS, SHAPE, analyses, by, ensemble, same

FILLS = [
    ("si10", "m s-1", 5, -999),
    ("si10", "m s-1", 5, 99.9),
    ("u10", "m s-1", 5, -99),
    ("tp", "mm/day", 5, 9999),
    ("tp", "mm/day", 5, -9999),
    ("tp", "mm/day", 5, -1),
    ("tp", "kg m-2 s-1", 5e-5, 9.96921e36),
    ("t2m", "degC", 5, -99.9),
    ("t2m", "degF", 50, -99),
    ("t2m", "degC", 5, -327.67),
    ("t2m", "K", 280, 0),
    ("tcc", "%", 50, 255),
    ("gh500", "m", 5500, -999),
    ("gh500", "m", 5500, 9999),
    ("msl", "hPa", 1010, 9999),
    ("ozone", "DU", 300, -8888),
    ("ozone", "DU", 300, 1e10),
    ("ozone", "DU", 300, -9.99e8),
]


def noisy(typical, *shape):
    return typical * np.random.default_rng(0).uniform(0.99, 1.01, (*shape, *SHAPE))


@pytest.mark.parametrize(("name", "units", "typical", "fill"), FILLS)
def test_an_undeclared_fill_is_missing_in_forecasts_and_observations(desk, caplog, name, units, typical, fill):
    forecast, truth = ensemble(name, units, noisy(typical, 3)), analyses(name, units, noisy(typical, len(DAYS)))
    forecast[name][1, 2, 1, 0, 4] = truth[name][21, 3, 0] = fill
    read = desk.read(forecast, period="3d")
    observed = desk.observed(truth, read)
    for values, place in ((read.values, [1, 2, 0, 0, 4]), (observed.values, [1, 0, 3, 0])):
        assert np.argwhere(np.isnan(values)).tolist() == [place]
        same(values[~np.isnan(values)], typical, 0.011 * typical)
    assert caplog.text.count(f"holds {fill:g}, which is taken for an undeclared fill value") == 2


@pytest.mark.parametrize(
    ("name", "units", "value"), [("msl", "hPa", 999), ("gh250", "m", 9999), ("tp", "mm/day", 99.9)]
)
def test_a_value_that_only_looks_like_a_fill_is_kept(desk, name, units, value):
    data = ensemble(name, units, noisy(value, 3))
    data[name][0, 0, 0, 0, 0] = value
    same(desk.read(data), data[name])


def test_a_fill_in_a_running_total_does_not_become_rain_or_drought(desk):
    data, expected = ensemble("tp", "m", by("lead", [0.004, 0.008, 0.012])), np.full((3, 4, 3, *SHAPE), 4.0)
    data.tp[0, 3, 1, 2, 2], expected[0, 3, 1:, 2, 2] = -9999, np.nan
    same(desk.read(data), expected)


def test_a_fill_of_its_own_is_refused_until_it_is_named(desk):
    truth, read = analyses("t2m", "K", 280), desk.read(ensemble("t2m", "K", 280), period="24h")
    truth.t2m[1, 0, 0] = -55.5
    with pytest.raises(UserError, match=r"data\.observation_fill_values: \[-55\.5\]"):
        desk.observed(truth, read).load()
    assert np.isnan(desk.observed(truth, read, observation_fill_values=[-55.5])).sum() == 1


def test_falls_that_were_passed_on_as_negative_rates_are_dry(desk, caplog):
    data = ensemble("tp", "mm/day", 6)
    data.tp[1, 1, 2, 0, :2] = [-57.3, -4]
    read = desk.read(data)
    caplog.set_level("INFO", "poet_hpc")
    same(read.values, data.tp.clip(0))
    assert "by more than rounding explains" in caplog.text
    report_repairs(read)
    assert "2 negative values were set to zero; the lowest was -57.3 mm/day" in caplog.text


def test_anomalies_of_rain_are_not_clipped(desk):
    data = ensemble("tp", "mm/day", np.random.default_rng(0).normal(0, 3, (3, *SHAPE)))
    with pytest.raises(UserError, match=r"data\.bounds: \{tp: \[null, null\]\}"):
        desk.read(data).load()
    same(desk.read(data, bounds={"tp": (None, None)}), data.tp)


FINE = {"latitude": np.arange(48.25, 44.5, -0.5), "longitude": np.arange(4.75, 9.5, 0.5)}


@pytest.mark.parametrize(
    ("name", "units", "sea", "land"),
    [
        ("sst", "degC", 27, 0),
        ("wtmp", "K", 300, 0),
        ("tos", "K", 300, 273.15),
        ("sst", "degC", 1, 0),
        ("sst", "degC", 20, 15),
        ("t2m", "degC", 12, 0),
    ],
)
def test_a_placeholder_stays_out_of_coastal_cells(desk, caplog, name, units, sea, land):
    values = sea + np.random.default_rng(0).normal(0, 0.02, (len(DAYS), 8, 10))
    values[:, :, 7:] = land  # half of the fourth column of the forecast, and all of the fifth
    read = desk.read(ensemble(name, units, sea), period="24h")
    same(desk.observed(analyses(name, units, values, grid=FINE), read), [sea, sea, sea, sea, np.nan], 0.1)
    assert "placeholder" in caplog.text


def test_a_placeholder_in_forecasts_is_missing(desk):
    values = noisy(295, 3)
    values[..., :2] = 273.15
    assert np.isnan(desk.read(ensemble("sst", "K", values))).all(["init_time", "member", "lead"]).sum() == 8


@pytest.mark.parametrize("name", ["sst", "t850", "ozone"])
def test_missing_points_may_move(desk, name):
    icy_rows = np.random.default_rng(0).integers(0, 3, (3, 4, 3, 1, 1))
    data = ensemble(name, "K", np.where(by("latitude", range(4)) < icy_rows, np.nan, 276))
    same(desk.read(data), data[name])
    same(desk.read(data, period="3d")[:, :, 0], data[name].mean("lead", skipna=False))


def test_water_under_ice_is_no_placeholder(desk):
    values = noisy(4, 3)
    values[:, :2] = -1.8
    same(desk.read(ensemble("sst", "degC", values)), values)


def monthly_rain(typical):
    rain = np.random.default_rng(0).gamma(8, typical / 8, (3, 4, 1, *SHAPE))
    data = ensemble("tp", "mm/day", rain, [1], ["2003-06-01", "2004-06-01", "2005-06-01"])
    return data.assign_coords(lead=data.lead.assign_attrs(units="months"))


@pytest.mark.parametrize("total", [120, 600])
def test_monthly_totals_that_are_labelled_as_rates(desk, total):
    data = monthly_rain(total)
    with pytest.raises(UserError, match=r"do not fit their units.*data\.units: \{tp: mm\}.*data\.observation_units"):
        desk.read(data).load()
    same(desk.read(data, units={"tp": "mm"}), data.tp / 30)


def test_the_user_can_vouch_for_a_deluge(desk):
    same(desk.read(monthly_rain(120), units={"tp": "mm/day"}), monthly_rain(120).tp)


def test_metres_that_are_labelled_as_millimetres_are_doubted(desk, caplog):
    desk.read(monthly_rain(0.005)).load()
    assert "under 0.2 mm/day in all the fields that were sampled" in caplog.text


def test_a_fill_that_packing_has_blurred(desk):
    data = ensemble("t2m", "K", noisy(280, 3))
    data.t2m[0, 0, 0, 0, 0] = 9998.87
    assert np.argwhere(np.isnan(desk.read(data).values)).tolist() == [[0] * 5]


def test_shares_that_are_labelled_as_percent_are_refused_until_the_user_says_which(desk):
    shares, forecast = noisy(0.8, len(DAYS)), desk.read(ensemble("tcc", "%", 50))
    with pytest.raises(UserError, match=r"do not fit their units.*observation_units: \{tcc: fraction\}"):
        desk.observed(analyses("tcc", "%", shares), forecast).load()
    same(desk.observed(analyses("tcc", "%", shares), forecast, observation_units={"tcc": "fraction"}), 80, 1)
    hindcasts = ensemble("tcc", "%", noisy(0.8, 3))
    same(desk.today(desk.trained(hindcasts, units={"tcc": "percent"}), hindcasts), 0.8, 0.01)


@pytest.mark.parametrize(
    ("name", "units", "right", "wrong"),
    [
        ("gh500", "m", 5500, 54000),
        ("z200", "m2 s-2", 118e3, 12e3),
        ("siconc", "%", 80, 0.8),
        ("ssrd", "W m-2", 90, 0.01),
    ],
)
def test_values_of_the_size_of_other_units_are_doubted(desk, caplog, name, units, right, wrong):
    for typical in (right, wrong):
        same(desk.read(ensemble(name, units, noisy(typical, 3))), typical, 0.011 * typical)
        assert (f"If it is not in '{units}'" in caplog.text) == (typical == wrong)


@pytest.mark.parametrize("declared", ["none", "-5.f"])
def test_a_missing_value_that_is_given_as_text(desk, declared):
    path = desk.file(ensemble("t2m", "degC", by("latitude", [-5, 1, 1, 1])))
    with netCDF4.Dataset(path, "a") as file:
        file["t2m"].setncattr("missing_value", declared)
    same(desk.read(path), by("latitude", [-5 if declared == "none" else np.nan, 1, 1, 1]))


@pytest.mark.parametrize(
    ("name", "units", "typical", "constant", "is_placeholder"),
    [
        ("sst", "K", 295, 271.46, True),
        ("t2m", "degF", 70, 0, True),
        ("swh", "m", 2, 0, True),
        ("salinity", "psu", 35, 0, True),
        ("siconc", "%", 80, 0, False),
        ("tp", "mm/day", 5, 0, False),
    ],
)
def test_a_constant_is_a_placeholder_only_where_it_cannot_be_weather(
    desk, name, units, typical, constant, is_placeholder
):
    truth = analyses(name, units, noisy(typical, len(DAYS)))
    truth[name][:, 0, :2] = constant
    observed = desk.observed(truth, desk.read(ensemble(name, units, typical), period="24h")).values
    same(observed[..., 0, :2], np.nan if is_placeholder else constant)
    same(observed[..., 1:, :], typical, 0.011 * typical)
