"""The statistical model's damping, its ridge regression of what damping leaves, and EMOS on top of both."""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from poet_hpc.models.fitting.data import Sampler, Starts, Summary, TrainingData
from poet_hpc.models.fitting.trial import POOLINGS, Sums, Trial, observed_anomalies
from poet_hpc.models.losses import normal_crps
from poet_hpc.models.statistical import StatisticalModel, emos_terms, positive
from poet_hpc.models.statistics.calendar import annual_waves
from poet_hpc.models.statistics.calibration import Moments, best_damping

PENALTIES = (0.01, 0.1, 1.0)  # as shares of a predictor's sum of squares
LARGEST_TRACE = 0.5  # as a position, which for rain is a quarter of its mean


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

    def scores(self, trial: Trial, members: Tensor | None = None) -> np.ndarray:
        """Of the trial's members when damped, or of others that need only their noise."""
        members = self.damped(trial) if members is None else members
        return trial.scores(trial.with_noise(members, self.pooling) if self.has_noise else members)


def choose_damping(trial: Trial, may_add_noise: bool) -> Damping:
    scores = cache(partial(Damping.scores, trial=trial))
    pooling = min(POOLINGS, key=lambda pooling: scores(Damping(pooling, 1.0, may_add_noise)).sum())
    undamped = trial.evidence.choose("noise", Damping(pooling), [Damping(pooling, 0.0, may_add_noise)], scores)
    damped = [Damping(pooling, share, may_add_noise) for share in (0.5, 1.0)]
    return trial.evidence.choose("damping", undamped, damped, scores)


class Penalties(NamedTuple):
    """The regression's weights have three levels, each of which corrects those before it. None leaves a level out."""

    shared: float | None = None
    lead: float | None = None
    place: float | None = None


def _ridge(products: Tensor, covariances: Tensor, penalty: float | None) -> Tensor:
    """The penalty is the same for all, so a place with a short record keeps less of its own."""
    squares = products.diagonal(dim1=-2, dim2=-1)
    if penalty is None or not squares.any():
        return torch.zeros_like(covariances)
    ridge = penalty * squares[squares > 0].mean() * torch.eye(products.shape[-1])
    return torch.linalg.solve(products + ridge, covariances)


class Products(NamedTuple):
    """Sums over starts of the products of the ensemble's mean predictors with each other, and with two more things."""

    by_lead: Tensor  # (..., lead, predictor, predictor)
    by_place: Tensor  # (..., *places, predictor, predictor)
    with_observed: Tensor  # (..., lead, predictor, *places)
    with_signal: Tensor  # likewise, with the mean anomaly of an infinite ensemble

    @classmethod
    def of(cls, predictors: Tensor, with_signal: Tensor, observed: Tensor, area: Tensor) -> "Products":
        """The first two are (start, lead, predictor, *places), and `observed` is (start, 1, lead, *places)."""
        observed = observed[:, 0, :, None]
        weights = area * ~observed.isnan()
        weighted = weights * predictors
        return cls(
            (weighted.flatten(-2) @ predictors.flatten(-2).mT).sum(0),
            torch.einsum("slpij,slqij->ijpq", weighted, predictors),
            (weighted * observed.nan_to_num()).sum(0),
            (weights * with_signal).sum(0),
        )

    def weights(self, damping: Tensor, error_size: Tensor, penalties: Penalties) -> tuple[Tensor, Tensor]:
        """The model's `lead_weights` and `place_weights`."""
        residual = self.with_observed - damping[:, None] * self.with_signal
        residual = (residual / error_size[:, None]).nan_to_num(0, 0, 0)
        by_lead = residual.sum((-2, -1))[..., None]
        by_place = residual.sum(-4).movedim(-3, -1)[..., None]
        shared = _ridge(self.by_lead.sum(-3), by_lead.sum(-3), penalties.shared)[..., None, :, :]
        of_leads = shared + _ridge(self.by_lead, by_lead - self.by_lead @ shared, penalties.lead)
        explained = self.by_place @ of_leads.mean(-3)[..., None, None, :, :]
        of_places = _ridge(self.by_place, by_place - explained, penalties.place)
        return of_leads[..., 0].float(), of_places[..., 0].movedim(-1, -3).float()


def _summarise(model: StatisticalModel, sampler: Sampler, block: Starts) -> Summary:
    members, at_sample = [], []
    total = with_own = torch.zeros(())
    for batch in block.batches(model):
        raw = model.anomalies(batch, model.white_noise(batch))
        predictors = model.predictors(batch, raw.values, model.standardised(batch))
        members.append(raw.values)
        at_sample.append(sampler.of(predictors))
        total = total + predictors.sum(1)
        with_own = with_own + (predictors * raw.values[:, :, :, None]).sum(1)
    anomalies = torch.cat(members, dim=1)
    observed = observed_anomalies(model, block, raw.observed)
    size = anomalies.shape[1]
    # A member is paired with the others only, or its own noise would pass for signal.
    with_signal = (total * anomalies.sum(1)[:, :, None] - with_own) / (size * (size - 1)) if size > 1 else with_own
    of_ensemble = total / size, with_signal, observed
    rows = [sampler.some_members(block, torch.cat(at_sample, dim=1)), *map(sampler.of, of_ensemble)]
    return Summary(rows, [Sums.of_each(anomalies, observed).sum(0), *Products.of(*of_ensemble, sampler.whole_area)])


class Location(NamedTuple):
    """The tensors of a model's location, and its held-out values at the sampled places."""

    state: dict[str, Tensor]
    has_regression: bool
    members: Tensor
    predictors: Tensor  # the ensemble's mean, as (start, lead, predictor, 1, place)


def fit_location(model: StatisticalModel, data: TrainingData, trial: Trial, damping: Damping) -> Location:
    """The damping and the regression. The model's climate must be set."""
    sampler, evidence = data.sampler, trial.evidence
    rows, (sums, *products) = data.stream(partial(_summarise, model, sampler))
    of_members, mean, with_signal, observed = rows
    fitted, _ = trial.at_all_places(sums, data)
    moments = fitted.moments(sampler.whole_area, damping.pooling)
    factor = damping.factor(moments)
    error_size = moments.error(factor).sqrt() * (fitted.cases > 0)

    by_fold = [Products.of(mean[fold], with_signal[fold], observed[fold], sampler.area) for fold in evidence.in_fold]
    of_other_folds = Products(*(part.double().sum(0) - part for part in map(torch.stack, zip(*by_fold, strict=True))))
    damped = damping.damped(trial)
    size = sampler.of(error_size)

    def held_out(penalties: Penalties) -> Tensor:
        of_leads, of_places = of_other_folds.weights(sampler.of(factor), size, penalties)
        weights = (of_leads[..., None, None] + of_places[:, None])[evidence.folds, None]
        return damped + size * (weights * of_members).sum(3)

    scores = cache(lambda penalties: damping.scores(trial, held_out(penalties)))
    best = Penalties()
    for level in Penalties._fields:
        others = [best._replace(**{level: penalty}) for penalty in PENALTIES]
        best = min([best, *others], key=lambda tried: scores(tried).sum())
    best = evidence.choose("regression", Penalties(), [best], scores)
    lead_weights, place_weights = Products(*products).weights(factor, error_size, best)
    state = {"damping": factor, "error_size": error_size, "lead_weights": lead_weights, "place_weights": place_weights}
    return Location(state, any(best), held_out(best), mean)


def fit_emos(model: StatisticalModel, trial: Trial, location: Location, data: TrainingData) -> dict[str, Tensor]:
    """The coefficients that minimise the CRPS at the sampled places, given each place's held-out regression."""
    span, calendar = model.climate.range, model.spec.calendar
    season = torch.tensor(annual_waves(calendar.dates(data.init_times), 1) * calendar.is_seasonal).float()
    size = data.sampler.of(model.error_size)
    spread = trial.members.std(1, keepdim=True) if trial.members.shape[1] > 1 else torch.zeros_like(trial.members)
    mean = location.members.mean(1, keepdim=True)
    climate = trial.climate.mean
    terms = emos_terms(mean, location.predictors[:, None], spread, climate * span.is_bounded, season, size)
    weights = (trial.area * (~trial.truth.isnan() & (size > 0))).double()
    terms = terms.where(weights[..., None] > 0, 0.0).double()
    size = size.where(size > 0, 1.0)
    first_guess = (climate + mean).double()
    observed = trial.truth.where(weights > 0, climate).double()
    bounds = (0.0, span.end) if span.is_bounded else (-math.inf, math.inf)

    def mean_and_scale(coefficients: Tensor) -> tuple[Tensor, Tensor]:
        shift, change = torch.einsum("smlijt,ltc->csmlij", terms, coefficients)
        return first_guess + size * shift, size * positive(change)

    @torch.enable_grad()
    def loss_and_gradient(tried: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = torch.tensor(tried, requires_grad=True)
        crps = normal_crps(*mean_and_scale(coefficients.view_as(model.coefficients)), observed, *bounds)
        # Each lead's coefficients are held to zero with the weight of one start.
        penalty = coefficients.square().sum() / (len(terms) * len(model.coefficients))
        loss = (crps * weights).sum() / (size * weights).sum() + penalty
        return loss.item(), torch.autograd.grad(loss, coefficients)[0].cpu().numpy()

    zeros = np.zeros(model.coefficients.numel())
    best = optimize.minimize(loss_and_gradient, zeros, method="L-BFGS-B", jac=True, options={"maxiter": 50})
    coefficients = torch.tensor(best.x).view_as(model.coefficients)
    trace = {"climate.trace": _trace(*mean_and_scale(coefficients), observed, weights)} if span.is_bounded else {}
    return {"coefficients": coefficients} | trace


def _trace(mean: Tensor, scale: Tensor, observed: Tensor, weights: Tensor) -> Tensor:
    """The threshold that gives the observed share of zeros. Many records count light rain as none."""
    thresholds = torch.linspace(0, LARGEST_TRACE, 26)
    zeros = torch.stack([(torch.special.ndtr((trace - mean) / scale) * weights).sum() for trace in thresholds])
    return thresholds[(zeros - ((observed == 0) * weights).sum()).abs().argmin()]
