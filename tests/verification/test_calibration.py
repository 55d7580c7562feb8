"""On ensembles whose truth is known, the ratios are unbiased and the intervals cover."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from poet_hpc.verification.cases import common_cases
from poet_hpc.verification.scoring import score
from tests.verification.ensembles import World, start_dates


@pytest.mark.parametrize("years", [5, 20])
def test_reliable_ensembles_have_ratios_of_one_and_one_acrps_at_any_size(years):
    world = World(start_dates(years, months=(1, 7)), 1, latitude=[0], longitude=range(30_000 // years))
    result = score({str(size): world.ensemble(size) for size in (3, 9, 100)}, world.observations).sel(region="global")
    np.testing.assert_allclose(result.spread_error_overall, 1, atol=0.012)
    np.testing.assert_allclose(result.activity_overall, 1, atol=0.012)
    inflation = np.sqrt([1, years / (years - 1)])
    np.testing.assert_allclose(result.acrps_overall / inflation, 1 / np.sqrt(np.pi), rtol=0.012)
    np.testing.assert_allclose(result.rank_histogram_overall.sel(forecast="9", rank=range(10)), 0.1, atol=0.006)


@pytest.mark.parametrize("years", [5, 20])
def test_a_forecast_with_no_signal_has_no_skill(years):
    world = World(start_dates(years, months=(1, 7)), 1, latitude=[0], longitude=range(30_000 // years), signal=0)
    result = score({"noise": world.ensemble(9)}, world.observations).sel(region="global")
    np.testing.assert_allclose(result.acrps_skill_overall, 0, atol=0.01)
    np.testing.assert_allclose(result.rps_skill_overall, 0, atol=0.015)


def true_change(bias):
    """E|x - y| with and without a bias; the pair term is the same for both."""
    return stats.foldnorm(bias / np.sqrt(2), scale=np.sqrt(2)).mean() - 2 / np.sqrt(np.pi)


def coverage(bounds, truth):
    return float(((bounds.sel(bound="lower") <= truth) & (truth <= bounds.sel(bound="upper"))).mean())


def test_intervals_cover_the_truth_95_times_in_100_though_starts_of_a_month_are_correlated():
    # Every lead is an independent trial, and the second start of each month repeats the first.
    world = World(start_dates(6, months=range(1, 13), days=(1, 15)), 600, latitude=[0], longitude=range(3))
    forecasts = {"biased": world.ensemble(5, bias=0.8), "reliable": world.ensemble(5)}
    for array in (*forecasts.values(), world.observations):
        array.values[1::2] = array.values[::2]
    result = score(forecasts, world.observations, reference="reliable").sel(region="global")
    assert result.attrs["blocks"] == 72
    biased, reliable = result.sel(forecast="biased", basis="values"), result.sel(forecast="reliable")
    for bounds, truth in [
        (biased.acrps_change_interval, true_change(0.8)),
        (biased.acrps_map_change_interval, true_change(0.8)),
        (result.acrps_change_interval.sel(forecast="biased", basis="anomalies"), 0),
        (reliable.spread_error_interval.sel(basis="values"), 1),
        (reliable.spread_error_interval.sel(basis="anomalies"), 1),
    ]:
        assert 0.92 <= coverage(bounds, truth) <= 0.98, bounds.name


def test_intervals_are_paired():
    world = World(start_dates(6))
    forecast = world.ensemble(5)
    result = score({"nudged": forecast + 0.01, "raw": forecast}, world.observations, reference="raw")
    one = result.sel(forecast="nudged", basis="values", region="global")
    assert np.ptp(one.acrps_overall_change_interval.values) < np.ptp(one.acrps_overall_interval.values) / 10
    np.testing.assert_array_equal(
        one.acrps_overall_versus_interval.sel(versus="raw"), one.acrps_overall_change_interval
    )


@pytest.mark.parametrize("weekdays", [(0, 3), (2,)])
def test_starts_on_fixed_weekdays_have_a_climate(weekdays):
    days = pd.date_range("2017", "2021-12-31")
    starts = days[days.day_of_week.isin(weekdays) & days.month.isin([3, 4])]
    world = World(starts, 1, latitude=[0], longitude=range(200))
    world.signal += 0.05 * starts.day_of_year.values.reshape(-1, 1, 1, 1, 1)  # the spring's warming is no skill
    result = score({"new": world.ensemble(5)}, world.ensemble(1).isel(member=0, drop=True)).sel(region="global")
    assert result.cases.sel(basis="anomalies").min() > 0.9 * len(starts)
    np.testing.assert_allclose(result.acrps_skill_overall, 1 - np.sqrt(0.5), atol=0.02)
    np.testing.assert_allclose(result.spread_error_overall, 1, atol=0.02)


def test_neighbouring_days_that_every_year_has_keep_their_own_climates():
    world = World(start_dates(3, months=(1,), days=(1, 2, 3)))
    days = common_cases({"new": world.ensemble(2)}, world.observations).start_days
    assert [day.tolist() for day in days] == [[0, 3, 6], [1, 4, 7], [2, 5, 8]]
