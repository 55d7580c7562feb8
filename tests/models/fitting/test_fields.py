"""What the other fields, a finer grid and a sharp season give, in made-up worlds whose best forecast is known."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial import distance

from poet_hpc.fields.contract import InputField
from poet_hpc.fields.description import Description
from poet_hpc.fields.places import Places, Stations
from poet_hpc.models import Evidence
from poet_hpc.models.statistics.calendar import day_of_year
from tests.models.fitting.made_up import GRID, acrps, apply, crps, fitted, monthly, spread_error
from tests.models.fitting.test_no_harm import RAIN

RECORD, LATER = monthly(range(1995, 2010)), monthly(range(2000, 2005))
PRESSURE = InputField(name="msl", units="Pa", description=Description(name="msl", units="Pa", quantity="msl"))


def windward(times, members, seed):
    """The forecast misses a warmth that the wind brings, whose sign differs between the two halves of the map."""
    random = np.random.default_rng(seed)
    signal, error = random.normal(size=(2, len(times), 1, 1, *GRID))
    wind, side = random.normal(size=(len(times), 1, 1, 1, 1)), np.where(np.arange(GRID[1]) < 5, 1, -1)
    pressure = 1e5 + 100 * wind * np.arange(GRID[0])[:, None] + 500 * random.normal(size=wind.shape)
    raw = 280 + signal + 0.1 * random.normal(size=(len(times), members, 1, *GRID))
    return np.stack(np.broadcast_arrays(raw, pressure), axis=3), (280 + signal + side * wind + 0.5 * error)[:, 0]


@pytest.mark.parametrize("members", [1, 5])
@pytest.mark.parametrize("kind", ["trajectory", "emos"])
def test_each_place_learns_from_the_gradient_of_pressure(kind, members):
    model = fitted(kind, RECORD, *windward(RECORD, members, 0), trend=False, others=[PRESSURE])
    raw, observed = windward(LATER, members, 1)
    corrected = apply(model, LATER, raw, draws=40 // members)
    assert "a regression on all fields" in model.spec.what_was_kept().split(";")[0]
    assert crps(corrected, observed) == pytest.approx(np.sqrt((0.25 + 0.01 / members) / np.pi), rel=0.07)
    assert spread_error(corrected, observed) == pytest.approx(1, abs=0.1)


def test_a_finer_grid_gets_each_places_own_bias_and_spread():
    random, (rows, columns) = np.random.default_rng(0), (np.arange(5, -0.1, -0.5), np.arange(0, 9.1, 0.5))
    valleys = 2 * random.normal(size=(len(rows), len(columns)))
    unrest = np.where(valleys > 0, 0.3, 1.0)

    def cases(times):
        level, tilt = random.normal(size=(2, len(times), 1, 1, 1))
        raw = np.broadcast_to(280 + level + tilt * np.arange(GRID[1]) / 5, (len(times), 1, *GRID))[:, None].copy()
        return raw, 280 + level + tilt * columns / 5 + valleys + unrest * random.normal(
            size=(len(times), 1, *unrest.shape)
        )

    places = Places(latitude=rows.tolist(), longitude=columns.tolist())
    model, (raw, observed) = fitted("trajectory", RECORD, *cases(RECORD), observed_places=places), cases(LATER)
    corrected = apply(model, LATER, raw, draws=30)
    assert acrps(corrected, observed) == pytest.approx(unrest.mean() / np.sqrt(np.pi), rel=0.04)
    for size in (0.3, 1.0):
        assert corrected.std(1, ddof=1)[..., unrest == size].mean() == pytest.approx(size, rel=0.1)


def test_emos_finds_a_censored_normal_and_keeps_the_members_order():
    def cases(times, seed):
        random = np.random.default_rng(seed)
        signal, error = random.normal(size=(2, len(times), 1, 1, *GRID))
        raw = (4 + signal + 0.05 * random.normal(size=(len(times), 20, 1, *GRID))).clip(min=0) ** 2
        return raw, (0.3 + signal + 0.8 * error)[:, 0].clip(min=0) ** 2, 0.3 + signal

    (raw, observed, mean), record = cases(LATER, 1), cases(RECORD, 0)[:2]
    corrected = apply(fitted("emos", RECORD, *record, RAIN, trend=False), LATER, raw)
    best = (mean + 0.8 * stats.norm.ppf((np.arange(20) + 0.5) / 20)[:, None, None, None]).clip(min=0) ** 2
    assert crps(corrected, observed) == pytest.approx(crps(best, observed), rel=0.015)
    assert np.mean(corrected < 0.1) == pytest.approx(np.mean(observed < 0.1), abs=0.02)
    assert (np.diff(np.take_along_axis(corrected, raw.argsort(axis=1), axis=1), axis=1) >= -1e-3).all()


def test_the_climatology_is_as_sharp_as_an_onset_within_a_week():
    times = (monthly(range(1995, 2010), [1])[:, None] + np.arange(0, 364, 7).astype("timedelta64[D]")).ravel()
    random, days = np.random.default_rng(0), day_of_year(times)
    climate = 290 + 8 * ((days > 150) & (days < 260))[:, None, None, None]
    raw = 290 + random.normal(size=(len(times), 3, 1, 2, 3))
    model = fitted("trajectory", times, raw, climate + random.normal(size=(len(times), 1, 2, 3)), trend=False)
    means = apply(model, times, raw).mean((1, 2, 3, 4))
    assert [means[days == day].mean() for day in (147, 154, 259, 266)] == pytest.approx([290, 298, 298, 290], abs=0.7)


def test_a_gain_must_exceed_its_standard_error_between_years():
    times = monthly(range(1980, 2020))
    evidence, by_year = Evidence(times, np.ones(len(times))), np.repeat(np.resize([1.0, -1.0], 40), 12)
    standard_error = 1 / np.sqrt(39)  # although 480 starts would make it look a third as large
    assert not evidence.clearly_gains(by_year + 0.9 * standard_error)
    assert evidence.clearly_gains(by_year + 1.15 * standard_error)
    assert not Evidence(times[:48:12], np.ones(4)).clearly_gains(np.array([3.0, 1.0, 2.0, 0.0]))


@pytest.mark.parametrize("size", [9, 40])
def test_context_spreads_its_noise_evenly(size):
    def cases(times, seed):
        random = np.random.default_rng(seed)
        signal, error = random.normal(size=(2, len(times), 1, 1, *GRID))
        return signal + 0.1 * random.normal(size=(len(times), size, 1, *GRID)), (signal + error)[:, 0]

    record, (raw, observed) = cases(RECORD, 0), cases(LATER, 1)
    even, random = (apply(fitted(kind, RECORD, *record, trend=False), LATER, raw) for kind in ("context", "trajectory"))
    assert crps(even, observed) < (1 - 0.6 / size) * crps(random, observed)
    assert spread_error(even, observed) == pytest.approx(1, abs=0.05)


def test_a_hole_in_one_lead_leaves_the_other_leads_of_emos_whole():
    random = np.random.default_rng(0)
    signal = random.normal(size=(len(RECORD), 1, 3, *GRID))
    raw = signal + 0.5 * random.normal(size=(len(RECORD), 4, 3, *GRID))
    model = fitted("emos", RECORD, raw, signal[:, 0] + random.normal(size=signal[:, 0].shape), trend=False)
    raw[:, :, 1, 2] = np.nan
    np.testing.assert_array_equal(np.isnan(apply(model, RECORD, raw)), np.isnan(raw))


@pytest.mark.parametrize("smallest", [0, 0.2])
def test_a_single_forecast_of_rain_is_dry_as_often_as_the_truth_before_any_epoch(smallest):
    def cases(times, seed):
        random, shape = np.random.default_rng(seed), (len(times), 1, 1, *GRID)
        signal, error = random.normal(size=shape), 0.8 * random.normal(size=shape)
        rain = (signal + error - 0.3)[:, 0].clip(min=0) ** 2
        return (4 + signal).clip(min=0) ** 2, rain * (rain > smallest)

    raw, observed = cases(LATER, 1)
    corrected = apply(fitted("trajectory", RECORD, *cases(RECORD, 0), RAIN, trend=False), LATER, raw, draws=40)
    assert np.mean(corrected < 0.1) == pytest.approx(np.mean(observed < 0.1), abs=0.02)
    assert spread_error(corrected, observed) == pytest.approx(1, abs=0.1)


def test_the_noise_gives_a_catchments_total_the_right_spread():
    """Stations' errors are correlated over about 100 km, and the members know nothing of them."""
    random = np.random.default_rng(0)
    sites = random.uniform([0, 0], [5, 9], (150, 2))
    row = Stations(
        latitude=sites[:, 0].tolist(),
        longitude=sites[:, 1].tolist(),
        ids=[str(number) for number in range(150)],
        names=[""] * 150,
        elevation=[None] * 150,
    ).grid.ordered
    sites = np.stack([row.latitude, row.longitude], axis=1)
    covariance = 0.7 * np.exp(-distance.cdist(sites, sites)) + 0.3 * np.eye(150)

    def cases(times):
        weather = 280 + 2 * random.normal(size=(len(times), 1, 1, 1))
        errors = random.multivariate_normal(np.zeros(150), covariance, (len(times), 1, 1))
        return weather[:, None] + np.zeros((1, 1, *GRID)), weather + errors

    model = fitted("trajectory", RECORD, *cases(RECORD), trend=False, observed_places=Places.of(row))
    raw, observed = cases(RECORD)
    corrected = apply(model, RECORD, raw, draws=30)
    for reach in (0.7, 1.5, 3):
        catchments = distance.cdist(sites, sites[::10]) < reach
        means = catchments / catchments.sum(0)
        assert spread_error(corrected @ means, observed @ means) == pytest.approx(1, abs=0.12)


def test_emos_widens_in_the_season_whose_errors_are_larger():
    random, size = np.random.default_rng(0), 1 + 0.5 * np.cos(2 * np.pi * day_of_year(RECORD) / 365)
    signal, error = random.normal(size=(2, len(RECORD), 1, 1, *GRID))
    raw = signal + 0.01 * random.normal(size=(len(RECORD), 30, 1, *GRID))
    model = fitted("emos", RECORD, raw, signal[:, 0] + size[:, None, None, None] * error[:, 0], trend=False)
    np.testing.assert_allclose(apply(model, RECORD[:12], raw[:12]).std(1).mean((1, 2, 3)), size[:12], rtol=0.1)
