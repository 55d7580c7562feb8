"""Climatologies and the linear baselines, on signal-plus-noise data whose answers are known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import linregress

from poet_hpc.models.statistics.calendar import day_of_year, year_of
from tests.models.fitting.made_up import GRID, acrps, apply, fitted, monthly, spread_error


def true_bias(times):
    return 2 + np.sin(2 * np.pi * day_of_year(times) / 365) + 0.05 * (year_of(times) + day_of_year(times) / 365 - 2000)


def sample(times, members, seed, dispersion=0.5, biased=True):
    random = np.random.default_rng(seed)
    season = 280 + 8 * np.cos(2 * np.pi * day_of_year(times) / 365)[:, None, None, None]
    signal = season + random.normal(size=(len(times), 1, *GRID))
    noise = dispersion * random.normal(size=(len(times), members, 1, *GRID))
    forecasts = (signal + biased * true_bias(times)[:, None, None, None])[:, None] + noise
    return forecasts, signal + random.normal(size=signal.shape)


def test_bias_removal_finds_the_season_and_drift_in_spite_of_missing_observations():
    times, later = monthly(range(1980, 2010)), monthly([2012])
    forecasts, observed = sample(times, 9, seed=0)
    observed[np.random.default_rng(0).random(observed.shape) < 0.3] = np.nan
    observed[:, :, 0, 0] = np.nan
    raw, _ = sample(later, 2, seed=1)
    removed = (raw - apply(fitted("bias", times, forecasts, observed), later, raw))[:, 0, 0]
    np.testing.assert_allclose(removed[:, 1:].mean(axis=(1, 2)), true_bias(later), atol=0.1)
    np.testing.assert_allclose(removed[:, 0, 0], 0, atol=1e-4)
    without = raw - apply(fitted("bias", times, forecasts, observed, trend=False), later, raw)
    assert without[..., 1:, :].mean() < true_bias(later).mean() - 0.7


@pytest.mark.parametrize("kind", ["mbm", "trajectory"])
def test_nine_underdispersed_members_calibrate_a_hundred(kind):
    times, others = monthly(range(1980, 2020, 2)), monthly([1991, 2001, 2005])
    raw, observed = sample(others, 100, seed=1)
    members = apply(fitted(kind, times, *sample(times, 9, seed=0)), others, raw)
    assert spread_error(members, observed) == pytest.approx(1, abs=0.05)
    assert acrps(members, observed) == pytest.approx(np.pi**-0.5, rel=0.05)


def test_a_wandering_bias_keeps_its_trend_and_widens_later_years():
    times, years = monthly(range(1980, 2010)), [monthly([year]) for year in (1995, 2019)]
    forecasts, observed = sample(times, 9, seed=0)
    wander = np.random.default_rng(0).normal(0, 0.1, (len(times), 1, *GRID)).cumsum(0)
    raw, _ = sample(years[0], 50, seed=1)
    for kind in ("mbm", "trajectory"):
        steady, wandering = (fitted(kind, times, forecasts, observed + share * wander) for share in (0, 1))
        for model, widening in ((steady, (0.95, 1.08)), (wandering, (1.2, 1.8))):
            inside, beyond = (apply(model, year, raw) for year in years)
            assert widening[0] < beyond.std(1).mean() / inside.std(1).mean() < widening[1]
    model = fitted("bias", times, forecasts, observed + wander)
    sooner, later = (apply(model, monthly([year]), raw).mean() for year in (2010, 2020))
    by_chance = 120 * np.polyfit(np.arange(len(times)), wander.mean((1, 2, 3)), 1)[0]
    assert sooner - later == pytest.approx(0.5 - by_chance, abs=0.05)


@pytest.mark.parametrize(("size", "is_kept"), [(0.0, False), (0.2, True)])
def test_a_trend_is_kept_only_if_there_is_one(size, is_kept):
    times = monthly(range(1980, 2010))
    forecasts, observed = sample(times, 9, seed=0, biased=False)
    drift = size * np.linspace(-(3**0.5), 3**0.5, len(times))[:, None, None, None]
    assert fitted("bias", times, forecasts, observed + 1 + drift).spec.kept["trend"] == is_kept


def test_a_warm_decade_is_not_extrapolated_as_a_trend():
    times, later = monthly(range(1990, 2014), [5, 11]), monthly(range(2020, 2030), [5, 11])
    random = np.random.default_rng(0)
    forecasts, observed = sample(times, 9, seed=0, dispersion=1.0, biased=False)
    eras = random.normal(size=(4, 1, *GRID)).repeat(len(times) // 4, axis=0)
    raw, _ = sample(later, 9, seed=1, dispersion=1.0, biased=False)
    moved = [apply(fitted("bias", times, forecasts, observed + eras, trend=its), later, raw) for its in (True, False)]
    line = np.polyfit(year_of(times), eras.reshape(len(times), -1), 1)
    extrapolated = line[0] * (year_of(later).mean() - year_of(times).mean())
    assert np.std(moved[0] - moved[1]) < 0.3 * extrapolated.std()


def test_slow_swings_that_look_like_a_trend_only_in_hindsight_are_left_out():
    times = monthly(range(1990, 2010), [5])
    forecasts, observed = sample(times, 9, seed=8, biased=False)
    swings = lfilter([1], [1, -0.5], [0, *np.random.default_rng(8).normal(size=19)])
    assert linregress(year_of(times), swings).pvalue < 0.05
    assert not fitted("bias", times, forecasts, observed + 1 + swings[:, None, None, None]).spec.kept["trend"]


def test_the_spread_is_right_for_other_years_and_so_too_wide_for_the_training_years():
    times = monthly(range(2000, 2010), [5])
    local_bias = np.random.default_rng(2).normal(0, 3, GRID)
    (members, observed), (raw, truth) = (sample(times, 30, seed) for seed in (0, 1))
    model = fitted("trajectory", times, members + local_bias, observed, trend=False)
    assert spread_error(apply(model, times, raw + local_bias), truth) == pytest.approx(1, abs=0.07)
    assert spread_error(apply(model, times, members + local_bias), observed) > 1.08


LITTLE_DATA = {
    "one start day a year": (monthly(range(2000, 2006), [5]), monthly(range(2006, 2016), [5])),
    "six starts in one year": (monthly([2000], range(1, 13, 2)), monthly([2001])),
    "two starts": (monthly([2000, 2001], [5]), monthly(range(2002, 2012), [5])),
}


@pytest.mark.parametrize("case", LITTLE_DATA)
@pytest.mark.parametrize("biased", [True, False])
def test_little_data_gives_about_bias_removal_and_does_no_harm(case, biased):
    times, later = LITTLE_DATA[case]
    dispersion = 0.5 if biased else 1.0  # without a bias, the raw forecast is perfect
    training = sample(times, 9, 0, dispersion, biased)
    raw, observed = sample(later, 20, 1, dispersion, biased)
    scores = {
        kind: acrps(apply(fitted(kind, times, *training), later, raw), observed)
        for kind in ("bias", "mbm", "trajectory")
    }
    assert max(scores.values()) < acrps(raw, observed) * (0.7 if biased else 1.03), scores
    assert scores["trajectory"] < 1.03 * scores["bias"], scores
