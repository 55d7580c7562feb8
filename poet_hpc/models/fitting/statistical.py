"""The statistical model's damping, regression and noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.climate import AnomalyCorrector
from poet_hpc.models.corrector import Batch
from poet_hpc.models.fitting import regression
from poet_hpc.models.fitting.data import Collection, Sampler, Starts, TrainingData, standard_normal
from poet_hpc.models.fitting.noise import Spectrum
from poet_hpc.models.fitting.regression import HeldOutRegression, Penalties, Products
from poet_hpc.models.fitting.trial import POOLINGS, Sums, Trial
from poet_hpc.models.statistical import StatisticalModel
from poet_hpc.models.statistics.calibration import Moments, best_damping, missing_variance
from poet_hpc.models.statistics.noise import CorrelatedNoise
from poet_hpc.models.statistics.normal_scores import Distribution

SPECTRUM_STARTS = 100


@dataclass(frozen=True)
class Damping:
    """member -> damping x member + noise."""

    pooling: float
    share: float = 0.0  # of the way from the raw member to the best damping
    has_noise: bool = False

    def factor(self, moments: Moments) -> Tensor:
        return 1 + self.share * (best_damping(moments) - 1)

    def damped(self, trial: Trial) -> Tensor:
        return self.factor(trial.moments(trial.members, self.pooling)) * trial.members

    def scores(self, trial: Trial, added: Tensor | float = 0.0) -> np.ndarray:
        members = self.damped(trial) + added
        return trial.scores(trial.with_noise(members, self.pooling) if self.has_noise else members)


def choose_damping(trial: Trial, may_add_noise: bool) -> Damping:
    scores = partial(Damping.scores, trial=trial)
    pooling = min(POOLINGS, key=lambda pooling: scores(Damping(pooling, 1.0, may_add_noise)).sum())
    undamped = trial.evidence.choose("noise", Damping(pooling), [Damping(pooling, 0.0, may_add_noise)], scores)
    damped = [Damping(pooling, share, may_add_noise) for share in (0.5, 1.0)]
    return trial.evidence.choose("damping", undamped, damped, scores)


def observed_anomalies(model: AnomalyCorrector, block: Starts, climate: Distribution) -> Tensor:
    # Only single places are judged by these, and smooth ties would add more chance to their sums than white ones.
    ties = standard_normal(block.observed.shape[1:], block.numbers + 1000) if model.climate.ties else torch.zeros(())
    return climate.anomalies(model.climate.range.position(block.observed), ties)[0]


def _with_predictors(model: StatisticalModel, block: Starts) -> Iterator[tuple[Batch, Tensor, Tensor, Distribution]]:
    for batch in block.batches:
        raw = model.anomalies(batch, model.white_noise(batch))
        yield batch, raw.values, model.predictors(batch, raw.values, model.standardised(batch)), raw.observed


@dataclass(frozen=True)
class Location:
    """The tensors of a model's location, and its held-out values at the sampled places."""

    state: dict[str, Tensor]
    has_regression: bool
    members: Tensor
    predictors: Tensor  # the ensemble's mean, as (start, lead, predictor, 1, place)


def fit_location(
    model: StatisticalModel, data: TrainingData, sampler: Sampler, trial: Trial, damping: Damping
) -> Location:
    """The damping and the regression. The model's climate must be set."""
    area = torch.tensor(model.spec.data.places.weights())
    leads, count = model.lead_weights.shape
    sampled = (leads, count, *sampler.area.shape)
    collection = Collection(data, (sampler.members.shape[1], *sampled), sampled, sampled, (1, leads, *sampled[2:]))
    sums = torch.zeros(len(Sums._fields), *model.damping.shape, dtype=torch.float64)
    nothing = torch.zeros(0, leads, count, *area.shape)
    products = Products.of(nothing, nothing, nothing[:, None, :, 0], area)
    for block in data.blocks(model):
        members, at_sample, total, with_own = [], [], torch.zeros(()), torch.zeros(())
        for _, anomalies, predictors, climate in _with_predictors(model, block):  # noqa: B007
            members.append(anomalies)
            at_sample.append(sampler.of(predictors))
            total = total + predictors.sum(1)
            with_own = with_own + (predictors * anomalies[:, :, :, None]).sum(1)
        anomalies, observed = torch.cat(members, dim=1), observed_anomalies(model, block, climate)
        of_ensemble = regression.ensemble_predictors(total, with_own, anomalies)
        sums += Sums.of_each(anomalies, observed).sum(0, dtype=torch.float64)
        products = products.plus(Products.of(*of_ensemble, observed, area))
        some = sampler.some_members(block, torch.cat(at_sample, dim=1))
        collection.add(block, some, *map(sampler.of, (*of_ensemble, observed)))
    products = Products(*(data.total(part.contiguous()) for part in vars(products).values()))
    fitted = Sums(*data.total(sums)).with_borrowed_cases(model.spec.data.places)
    optimism = trial.optimism(trial.members, Sums(*sampler.of(sums)))
    moments = fitted.in_unseen_years(optimism).moments(area, damping.pooling)
    factor = damping.factor(moments)
    error_size = moments.error(factor).sqrt() * (fitted.cases > 0)

    of_members, of_mean, with_signal, observed = collection.whole()
    folds = trial.evidence.folds
    in_folds = (folds == number for number in np.unique(folds))
    by_fold = [Products.of(of_mean[fold], with_signal[fold], observed[fold], sampler.area) for fold in in_folds]
    held_out = HeldOutRegression(folds, of_members, by_fold, sampler.of(factor), sampler.of(error_size))

    @cache
    def scores(tried: Penalties) -> np.ndarray:
        return damping.scores(trial, held_out(tried))

    best = Penalties()
    for level in Penalties._fields:
        others = [best._replace(**{level: penalty}) for penalty in regression.PENALTIES]
        best = min([best, *others], key=lambda tried: scores(tried).sum())
    penalties = trial.evidence.choose("regression", Penalties(), [best], scores)
    lead_weights, place_weights = products.weights(factor, error_size, penalties)
    state = {"damping": factor, "error_size": error_size, "lead_weights": lead_weights, "place_weights": place_weights}
    return Location(state, any(penalties), damping.damped(trial) + held_out(penalties), of_mean)


def fit_noise(
    model: StatisticalModel, noise: CorrelatedNoise, data: TrainingData, sampler: Sampler, trial: Trial, pooling: float
) -> dict[str, Tensor]:
    """What the model's location lacks of spread, and at which scales. The trial's members are that location."""
    places, size = model.spec.data.places, model.error_size.clamp(min=1e-30)
    spectrum = Spectrum(places, model.error_size > 0)
    sums = torch.zeros(len(Sums._fields), *size.shape, dtype=torch.float64)
    spectra = torch.zeros(2, spectrum.size, dtype=torch.float64)
    for block in data.blocks(model):
        members = []
        for batch, anomalies, predictors, climate in _with_predictors(model, block):  # noqa: B007
            members.append(model.location(batch, anomalies, predictors))
        location, observed = torch.cat(members, dim=1), observed_anomalies(model, block, climate)
        sums += Sums.of_each(location, observed).sum(0, dtype=torch.float64)
        some = block.numbers % -(-len(data.init_times) // SPECTRUM_STARTS) == 0
        spectra += spectrum.of_ensembles((location - observed)[some] / size)
    fitted = Sums(*data.total(sums)).with_borrowed_cases(model.spec.data.places)
    optimism = trial.optimism(trial.members, Sums(*sampler.of(sums)))
    moments = fitted.in_unseen_years(optimism).moments(torch.tensor(places.weights()), pooling)
    error, spread = data.total(spectra)
    state = {
        "noise_size": missing_variance(moments).sqrt() / size * (fitted.cases > 0),
        "optimism": torch.tensor(optimism),
    }
    return state | spectrum.fit_noise(noise, optimism * error, spread)
