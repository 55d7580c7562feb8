"""Rain and cloud, whose right answers follow from how their faults are made."""

import numpy as np
import pytest
from scipy import ndimage

from tests.models.fitting.made_up import acrps, apply, fitted, monthly, spread_error
from tests.models.fitting.test_no_harm import CLOUD, RAIN

RECORD, LATER = monthly(range(1990, 2010), [1, 4]), monthly(range(1990, 2010), [1, 2, 3, 4])


def weather(times, seed, members=6):
    """Faultless members and observations of rain, which is dry about four times in ten."""
    random = np.random.default_rng(seed)
    white = random.normal(size=(len(times), members + 2, 1, 14, 16))
    latent = ndimage.gaussian_filter(white, 0.7, axes=(-2, -1), mode="wrap")
    rain = 3 * np.maximum((latent[:, :1] + latent[:, 1:]) / (2**0.5 * latent.std()) + 0.25, 0) ** 2
    return rain[:, 1:], rain[:, 0]


def corrected(kind, fault, field=RAIN, of_rain=lambda rain: rain):
    (members, observed), (raw, truth) = (map(of_rain, weather(*its)) for its in ((RECORD, 0), (LATER, 1)))
    model = fitted(kind, RECORD, fault(members), observed, field, trend=False)
    return model, apply(model, LATER, fault(raw)), raw, truth


def drizzly(rain):
    return 0.6 * rain + 0.5


@pytest.mark.parametrize("kind", ["trajectory", "context", "qm", "mbm", "bias"])
def test_drizzle_gets_its_dry_days_and_its_skill_back(kind):
    _, result, faultless, truth = corrected(kind, drizzly)
    assert result.min() == 0
    assert np.mean(result < 0.1) == pytest.approx(np.mean(truth < 0.1), abs=0.03 if kind != "bias" else 0.06)
    assert result.mean() == pytest.approx(truth.mean(), rel=0.08)
    assert acrps(result, truth) < 1.03 * acrps(faultless, truth)


@pytest.mark.parametrize("kind", ["trajectory", "context"])
def test_faultless_rain_is_left_alone_and_training_says_so(kind):
    model, result, raw, truth = corrected(kind, lambda rain: rain)
    assert acrps(result, truth) == pytest.approx(acrps(raw, truth), rel=0.003)
    assert np.mean(result == 0) == pytest.approx(np.mean(raw < 0.005), abs=0.01)
    assert result.mean() == pytest.approx(raw.mean(), rel=0.03)
    if kind == "trajectory":
        assert "no correction" in model.spec.what_was_kept()


def test_displaced_rain_is_moved_back():
    model, result, faultless, truth = corrected("trajectory", lambda rain: np.roll(rain, 2, axis=-2))
    assert model.filter.weights.argmax() == 5 * 7 + 3
    inside = np.s_[..., :-2, :]
    assert acrps(result[inside], truth[inside]) < 1.04 * acrps(faultless[inside], truth[inside])
    assert "a spatial filter" in model.spec.what_was_kept().split(";")[0]


def test_a_forecast_without_skill_becomes_the_climate():
    (members, _), (_, observed) = weather(RECORD, 0), weather(RECORD, 2)
    (raw, _), (climate, _), (_, truth) = weather(LATER, 1), weather(monthly(range(60), [1]), 3), weather(LATER, 4)
    result = apply(fitted("trajectory", RECORD, members, observed, RAIN, trend=False), LATER, raw)
    of_climate = acrps(np.broadcast_to(climate[:, 0], (len(LATER), 60, *truth.shape[1:])), truth)
    assert acrps(raw, truth) > 1.15 * of_climate
    assert acrps(result, truth) < 1.02 * of_climate


@pytest.mark.parametrize("kind", ["trajectory", "qm", "mbm"])
def test_cloud_keeps_both_bounds_and_gets_its_share_at_each(kind):
    _, result, _, truth = corrected(kind, lambda cloud: 0.2 + 0.5 * cloud, CLOUD, lambda rain: (rain / 4).clip(0, 1))
    assert (result.min(), result.max()) == (0, 1)
    for bound in (0, 1):
        assert np.mean(result == bound) == pytest.approx(np.mean(truth == bound), abs=0.03)
    assert spread_error(result, truth) == pytest.approx(1, abs=0.07)


def test_quantile_mapping_hands_on_rain_beyond_its_record():
    model, *_ = corrected("qm", lambda rain: rain / 2)
    amounts = np.array([1.0, 5, 100, 400])
    mapped = apply(model, LATER[:1], np.broadcast_to(amounts[:, None, None, None], (1, 4, 1, 14, 16)).copy())
    np.testing.assert_allclose(np.median(mapped[0, :2], axis=(1, 2, 3)), 2 * amounts[:2], rtol=0.1)
    assert (np.diff(mapped, axis=1) > 0).all()
    assert 400 < np.median(mapped[0, 3]) < 800


def test_an_ensemble_of_two_models_is_fitted_as_a_whole():
    def two_models(rain):
        return np.concatenate([0.4 * rain[:, :10], 2.5 * rain[:, 10:]], axis=1)

    (members, observed), (raw, truth) = weather(RECORD, 0, 20), weather(LATER, 1, 20)
    result = apply(fitted("qm", RECORD, two_models(members), observed, RAIN, trend=False), LATER, two_models(raw))
    assert result.mean() == pytest.approx(truth.mean(), rel=0.08)


@pytest.mark.parametrize("kind", ["trajectory", "mbm"])
def test_nonsense_at_one_point_does_not_reach_the_others(kind):
    (members, observed), (raw, truth) = weather(RECORD, 0), weather(LATER, 1)
    spoiled = observed.copy()
    spoiled[::3, :, 5, 5] = 9999
    clean, result = (
        np.delete(apply(fitted(kind, RECORD, drizzly(members), its, RAIN, trend=False), LATER, drizzly(raw)), 5, -1)
        for its in (observed, spoiled)
    )
    truth = np.delete(truth, 5, -1)
    assert acrps(result, truth) == pytest.approx(acrps(clean, truth), rel=0.01)
