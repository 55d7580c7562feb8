"""What each baseline has beyond the two climates."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.baselines import MAPPING_KNOTS, SCALING_MARGIN, BiasRemoval, scaled
from poet_hpc.models.climate import AnomalyCorrector
from poet_hpc.models.fitting.climate import ClimateChoice, deviation_of
from poet_hpc.models.fitting.climatology import nearby_leads
from poet_hpc.models.fitting.context import choose_calibration
from poet_hpc.models.fitting.data import Sampler, TrainingData
from poet_hpc.models.fitting.statistical import Location, observed_anomalies
from poet_hpc.models.fitting.trial import POOLINGS, Sums, Trial, crps_by_start
from poet_hpc.models.losses import normal_crps
from poet_hpc.models.statistical import StatisticalModel, emos_terms, positive

POOLING_STARTS = POOLINGS[1]  # for `qm`: a cell's own distribution counts as much as its lead's after so many
NORMAL_CASES = 20  # and the lead's as much as a normal one
LARGEST_TRACE = 0.5  # as a position, which for rain is a quarter of its mean


def fit_scaling(model: BiasRemoval, choice: ClimateChoice) -> dict[str, Tensor]:
    """An amount is always scaled. Another bounded variable is shifted, unless scaling clearly gains."""
    span, sample, known = model.climate.range, choice.sample, ~choice.sample.observed.isnan()
    if not span.is_bounded:
        return {}
    if not model.spec.data.target_field.nonnegative:
        shifted = (sample.members + sample.observed_mean - sample.mean).clamp(0, span.end)
        forms = shifted, scaled(span, sample.members, sample.mean, sample.observed_mean)
        weights = choice.trial.area * known[:, 0]
        scaling = choice.trial.evidence.choose(
            "scaling", 0, [1], lambda form: crps_by_start(forms[form], sample.observed, weights)
        )
        return {"scaling": torch.tensor(scaling)}
    # One threshold for all places, under which the forecast falls as often as the observations are dry.
    relative = (
        (sample.members / span.inside(sample.mean, SCALING_MARGIN))[known.expand_as(sample.members)].cpu().numpy()
    )
    dry_share = float((sample.observed[known] == 0).float().mean())
    drizzle = np.quantile(relative, dry_share) if dry_share > 0 else 0.0
    state = {"scaling": torch.ones(()), "largest": sample.members.nan_to_num().max()}
    if left := (relative - drizzle).clip(min=0).mean():
        state |= {"drizzle": torch.tensor(drizzle), "intensity": torch.tensor(relative.mean() / left)}
    return state


def _anomalies(model: AnomalyCorrector, data: TrainingData) -> Iterator[tuple[Tensor, Tensor]]:
    for block in data.blocks(model):
        chunks = [model.anomalies(batch, model.white_noise(batch)) for batch in block.batches]
        yield torch.cat([raw.values for raw in chunks], dim=1), observed_anomalies(model, block, chunks[0].observed)


def _sums(model: AnomalyCorrector, data: TrainingData, sampler: Sampler, trial: Trial) -> Sums:
    sums = torch.zeros(len(Sums._fields), *model.climate.bias[:, 0].shape, dtype=torch.float64)
    for members, observed in _anomalies(model, data):
        sums += Sums.of_each(members, observed).sum(0, dtype=torch.float64)
    return Sums(*data.total(sums)).in_unseen_years(trial.optimism(trial.members, Sums(*sampler.of(sums))))


def fit_member_by_member(
    model: AnomalyCorrector, data: TrainingData, sampler: Sampler, trial: Trial
) -> tuple[dict[str, Tensor], dict[str, bool]]:
    calibration, area = choose_calibration(trial), torch.tensor(model.spec.data.places.weights())
    sums = _sums(model, data, sampler, trial).with_borrowed_cases(model.spec.data.places)
    moments = calibration.solve(sums.moments(area, calibration.pooling))
    return {"moments": torch.stack(moments, dim=1)}, {"spread": calibration.spread, "signal": calibration.signal}


def _normal_scores(below: Tensor, count: Tensor) -> Tensor:
    """Of the knots, from how many values lie `below` each (knot, lead, *places); pooled in a short record."""
    nearby, knots = nearby_leads(len(count)).float(), torch.tensor(MAPPING_KNOTS.tolist())[:, None]
    cases = nearby @ count.sum((1, 2))
    of_lead = (below.sum((2, 3)) @ nearby.T + NORMAL_CASES * torch.special.ndtr(knots)) / (cases + NORMAL_CASES)
    share = (below + POOLING_STARTS * of_lead[..., None, None]) / (count + POOLING_STARTS)
    return (
        (torch.special.ndtri(share.clamp(1e-6, 1 - 1e-6)) + 1e-3 * knots[..., None, None]).movedim(0, -1).contiguous()
    )


def fit_mapping(model: AnomalyCorrector, data: TrainingData, sampler: Sampler, trial: Trial) -> dict[str, Tensor]:
    """Each cell's own curve of quantile mapping: the observed quantile at each knot's rank."""
    sums, knots = _sums(model, data, sampler, trial), torch.tensor(MAPPING_KNOTS.tolist())
    moments = sums.moments(torch.tensor(model.spec.data.places.weights()), POOLING_STARTS)
    sizes = deviation_of(moments.signal + moments.variance), deviation_of(moments.observed)
    counts = torch.zeros(2, len(knots), *sums.cases.shape)
    for members, observed in _anomalies(model, data):
        for below, values, size in zip(
            counts, (members.where(~observed.isnan(), torch.nan), observed), sizes, strict=True
        ):
            below += torch.stack([(values < knot * size).sum((0, 1)) for knot in knots])
    of_members, of_observed = data.total(counts)
    forecast, observed = (
        _normal_scores(below, sums.cases.float()) for below in (of_members / data.members, of_observed)
    )
    upper = torch.searchsorted(observed, forecast).clamp_(1, len(knots) - 1)
    below, above = observed.gather(-1, upper - 1), observed.gather(-1, upper)
    mapped = torch.lerp(knots[upper - 1], knots[upper], ((forecast - below) / (above - below)).clamp(-1, 2))
    corrections = (mapped * sizes[1][..., None] - knots * sizes[0][..., None]) * (sums.cases > 0)[..., None]
    return {"anomaly_size": sizes[0], "corrections": corrections.movedim(-1, 1)}


def fit_emos(model: StatisticalModel, choice: ClimateChoice, location: Location, sampler: Sampler) -> dict[str, Tensor]:
    """The coefficients that minimise the CRPS at the sampled places, given each place's held-out regression."""
    span, trial = model.climate.range, choice.trial
    size = sampler.of(model.error_size)
    spread = trial.members.std(1, keepdim=True) if trial.members.shape[1] > 1 else torch.zeros_like(trial.members)
    mean, climate = location.members.mean(1, keepdim=True), trial.climate.mean
    terms = emos_terms(mean, location.predictors[:, None], spread, climate * span.is_bounded, size)
    weights = (trial.area * (~trial.truth.isnan() & (size > 0))).double()
    terms = terms.where(weights[..., None] > 0, 0.0).double()
    size = size.where(size > 0, 1.0)
    first_guess, observed = (climate + mean).double(), trial.truth.where(weights > 0, climate).double()
    bounds = (0.0, span.end) if span.is_bounded else (-math.inf, math.inf)
    coefficients = torch.zeros_like(model.coefficients, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([coefficients], max_iter=50, line_search_fn="strong_wolfe")

    def mean_and_scale() -> tuple[Tensor, Tensor]:
        shift, change = torch.einsum("smlijt,ltc->csmlij", terms, coefficients)
        return first_guess + size * shift, size * positive(change)

    def loss() -> Tensor:
        optimizer.zero_grad()
        crps = normal_crps(*mean_and_scale(), observed, *bounds)
        # Each lead's coefficients are held to zero with the weight of one start.
        penalty = coefficients.square().sum() / (len(terms) * len(coefficients))
        value = (crps * weights).sum() / (size * weights).sum() + penalty
        value.backward()
        return value

    with torch.enable_grad():
        optimizer.step(loss)
    state = {"coefficients": coefficients.detach()}
    return state | ({"climate.trace": _trace(*mean_and_scale(), observed, weights)} if span.is_bounded else {})


def _trace(mean: Tensor, scale: Tensor, observed: Tensor, weights: Tensor) -> Tensor:
    """The threshold that gives the observed share of zeros. Many records count light rain as none."""
    thresholds = torch.linspace(0, LARGEST_TRACE, 26)
    zeros = torch.stack([(torch.special.ndtr((trace - mean) / scale) * weights).sum() for trace in thresholds])
    return thresholds[(zeros - ((observed == 0) * weights).sum()).abs().argmin()]
