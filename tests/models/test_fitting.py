"""Climatologies and the linear baselines, on signal-plus-noise data whose answers are known."""

import numpy as np
import pytest
import scoringrules
import torch

from poet_hpc.config.model import ModelConfig
from poet_hpc.fields.contract import InputField, Schema
from poet_hpc.models import ModelSpec, Start, TrainingData, fit_statistics
from poet_hpc.models.files.model_file import build_model
from poet_hpc.models.statistics.calendar import Calendar, day_of_year, year_of

GRID = (6, 10)
SCHEMA = Schema(
    target="t",
    fields=[InputField(name="t", units="K")],
    static=[],
    leads=[168],
    lead_units="hours",
    period="7d",
    latitude=list(range(5, -1, -1)),
    longitude=list(range(10)),
    is_global=False,
)


def monthly(years, months=range(1, 13)):
    return np.array([f"{year}-{month:02d}-01" for year in years for month in months], "datetime64[s]")


def true_bias(times):
    return 2 + np.sin(2 * np.pi * day_of_year(times) / 365) + 0.05 * (year_of(times) + day_of_year(times) / 365 - 2000)


def sample(times, members, seed, dispersion=0.5, biased=True):
    random = np.random.default_rng(seed)
    season = 280 + 8 * np.cos(2 * np.pi * day_of_year(times) / 365)[:, None, None, None]
    signal = season + random.normal(size=(len(times), 1, *GRID))
    noise = dispersion * random.normal(size=(len(times), members, 1, *GRID))
    forecasts = (signal + biased * true_bias(times)[:, None, None, None])[:, None] + noise
    return torch.tensor(forecasts[:, :, :, None]).float(), torch.tensor(
        signal + random.normal(size=signal.shape)
    ).float()


def fitted(kind, times, forecasts, observed, trend=True):
    config, members = ModelConfig(kind=kind, trend=trend), forecasts.shape[1]
    model = build_model(
        ModelSpec(model=config, data=SCHEMA, calendar=Calendar.of(times, trend), seed=0, training_members=members)
    )
    starts = [Start(number, forecasts[number].split(4), observed[number]) for number in range(len(times))]
    fit_statistics(model, TrainingData(times, members, lambda: starts, lambda tensor: tensor))
    return model


@torch.no_grad()
def apply(model, times, forecasts):
    starts, members = forecasts.shape[:2]
    ids = np.tile(np.arange(members), (starts, 1))
    if not model.spec.model.traits.couples_members:
        times, forecasts, ids = times.repeat(members), forecasts.flatten(0, 1)[:, None], ids.reshape(-1, 1)
    periods = times[:, None, None] + np.array([0, 7], "timedelta64[D]")
    batch = model.make_batch(forecasts, times, periods, ids, np.zeros((len(times), 1), int), [0])
    return model(batch).reshape(starts, members, 1, *GRID).numpy()


def acrps(members, observed):
    return scoringrules.crps_ensemble(
        np.asarray(observed, float), np.asarray(members, float), 1, estimator="pwm"
    ).mean()


def test_bias_removal_finds_the_season_and_drift_in_spite_of_missing_observations():
    times, later = monthly(range(1980, 2010)), monthly([2012])
    forecasts, observed = sample(times, 9, seed=0)
    observed[torch.rand(observed.shape, generator=torch.manual_seed(0)) < 0.3] = torch.nan
    observed[:, :, 0, 0] = torch.nan
    raw, _ = sample(later, 2, seed=1)
    removed = (raw[:, :, :, 0].numpy() - apply(fitted("bias", times, forecasts, observed), later, raw))[:, 0, 0]
    np.testing.assert_allclose(removed[:, 1:].mean(axis=(1, 2)), true_bias(later), atol=0.1)
    assert not removed[:, 0, 0].any()
    without = raw[:, :, :, 0].numpy() - apply(fitted("bias", times, forecasts, observed, trend=False), later, raw)
    assert without[..., 1:, :].mean() < true_bias(later).mean() - 0.7


@pytest.mark.parametrize("kind", ["mbm", "trajectory"])
def test_nine_underdispersed_members_calibrate_a_hundred(kind):
    times, others = monthly(range(1980, 2020, 2)), monthly([1991, 2001, 2005])
    raw, observed = sample(others, 100, seed=1)
    members = apply(fitted(kind, times, *sample(times, 9, seed=0)), others, raw)
    error = np.mean((members.mean(1) - observed.numpy()) ** 2)
    assert np.sqrt(1.01 * members.var(1, ddof=1).mean() / error) == pytest.approx(1, abs=0.05)
    assert acrps(members, observed) == pytest.approx(np.pi**-0.5, rel=0.05)


def test_a_wandering_bias_keeps_its_trend_and_widens_later_years():
    times, years = monthly(range(1980, 2010)), [monthly([year]) for year in (1995, 2019)]
    forecasts, observed = sample(times, 9, seed=0)
    wander = torch.tensor(np.random.default_rng(0).normal(0, 0.1, (len(times), 1, *GRID)).cumsum(0)).float()
    raw, _ = sample(years[0], 50, seed=1)
    for kind in ("mbm", "trajectory"):
        steady, wandering = (fitted(kind, times, forecasts, observed + share * wander) for share in (0, 1))
        for model, widening in ((steady, (0.95, 1.08)), (wandering, (1.2, 1.8))):
            inside, beyond = (apply(model, year, raw) for year in years)
            assert widening[0] < beyond.std(1).mean() / inside.std(1).mean() < widening[1]
    model = fitted("bias", times, forecasts, observed + wander)
    sooner, later = (apply(model, monthly([year]), raw).mean() for year in (2010, 2020))
    assert sooner - later == pytest.approx(0.5, abs=0.1)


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
    assert max(scores.values()) < acrps(raw[:, :, :, 0], observed) * (0.7 if biased else 1.03), scores
    assert scores["trajectory"] < 1.03 * scores["bias"], scores
