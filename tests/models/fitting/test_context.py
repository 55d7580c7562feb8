"""The `context` kind in Gaussian worlds, whose best forecast is known."""

import numpy as np
import pytest
import torch

from poet_hpc.models.statistics.calibration import Moments, exchangeable
from tests.models.fitting.made_up import GRID, acrps, apply, fitted, monthly, spread_error
from tools.worlds import changeable

RECORD, LATER = monthly(range(2000, 2007)), monthly(range(2000, 2006))


def world(share, times, members, seed):
    random = np.random.default_rng(seed)
    signal, noise = random.normal(size=(2, len(times), 1, 1, *GRID))
    return share * signal + random.normal(size=(len(times), members, 1, *GRID)), (signal + noise)[:, 0]


@pytest.mark.parametrize(("share", "trained_on"), [(1 / 3, 9), (1, 9), (2, 9), (2, 3)])
def test_context_is_near_the_best_forecast_and_reliable_at_every_size(share, trained_on):
    record, (raw, observed) = world(share, RECORD, trained_on, 0), world(share, LATER, 100, 1)
    model, slope = fitted("context", RECORD, *record, trend=False), share / (share**2 + 1 / 100)
    draws = np.random.default_rng(2).normal(size=raw.shape)
    best = acrps(slope * raw.mean(1, keepdims=True) + np.sqrt(2 - slope * share) * draws, observed)
    for size in (5, 9, 25, 100):
        result = apply(model, LATER, raw[:, :size])
        assert spread_error(result, observed) == pytest.approx(1, abs=0.05)
    assert acrps(result, observed) == pytest.approx(best, rel=0.02)
    if share < 1:
        alone = apply(fitted("trajectory", RECORD, *record, trend=False), LATER, raw)
        assert acrps(result, observed) < 0.95 * acrps(alone, observed)


@pytest.mark.parametrize("size", [2, 5, 40])
def test_calibrated_members_and_the_observation_have_the_same_covariances(size):
    total, signal, variance, covariance = 2.0, 0.3, 0.8, 0.5
    a, b = (its.item() for its in exchangeable(Moments(*torch.tensor([total, signal, variance, covariance])), size))
    mixing = b * np.eye(size) + (a - b) / size
    between = mixing @ (signal + variance * np.eye(size)) @ mixing.T
    assert between[0, 0] == pytest.approx(total, rel=1e-5)
    assert between[0, 1] == pytest.approx(a * covariance, rel=1e-4)


def test_context_follows_a_changing_spread_and_a_bias_that_depends_on_the_state():
    record, (raw, observed) = (
        changeable(np.random.default_rng(size), (len(times), size, 1, *GRID))
        for times, size in ((RECORD, 9), (LATER, 25))
    )
    scores = {
        kind: acrps(apply(fitted(kind, RECORD, record[0], record[1][:, 0], trend=False), LATER, raw), observed[:, 0])
        for kind in ("context", "mbm", "trajectory")
    }
    assert scores["context"] < 0.97 * min(scores["mbm"], scores["trajectory"])
