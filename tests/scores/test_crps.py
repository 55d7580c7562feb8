import numpy as np
import pytest
import scoringrules
from hypothesis import given, strategies as st

from poet_hpc.scores.crps import ensemble_crps


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=12), st.integers(-60, 60))
def test_sorting_gives_the_double_sum_of_the_definition(members, observed):
    x, n = np.array(members, float), len(members)
    distance, pairs = np.abs(x - observed).mean(), np.abs(x[:, None] - x).sum()
    expected = distance - pairs / (2 * n * (n - 1)), distance - pairs / (2 * n * n)
    np.testing.assert_allclose(ensemble_crps(x, observed), expected, atol=1e-4)


@pytest.mark.parametrize("size", [2, 9, 100])
def test_kelvin_values_with_a_small_spread_agree_with_scoringrules_in_float64(size):
    random = np.random.default_rng(0)
    members = random.normal(300, 0.01, (size, 3, 700)).astype(np.float32)
    observed = random.normal(300, 0.01, (3, 700)).astype(np.float32)
    for actual, estimator in zip(ensemble_crps(members, observed), ("pwm", "qd"), strict=True):
        expected = scoringrules.crps_ensemble(observed.astype(float), members.astype(float), 0, estimator=estimator)
        np.testing.assert_allclose(actual, expected, atol=2e-8)


def test_a_missing_member_or_observation_spoils_only_its_point():
    members = np.arange(9.0).reshape(3, 3)
    members[1, 0] = np.nan
    for result in ensemble_crps(members, np.array([0, np.nan, 0])):
        assert np.isnan(result).tolist() == [True, True, False]


def test_one_member_has_its_absolute_error_as_both_scores():
    acrps, crps = ensemble_crps(np.array([[1.0, -2.0]]), np.zeros(2))
    assert acrps.tolist() == [1, 2]
    assert crps.tolist() == [1, 2]
