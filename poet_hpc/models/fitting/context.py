"""The calibration that follows a `context` model's network, fitted once the network is trained."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.anomaly_transformer import Members
from poet_hpc.models.context_transformer import ContextTransformer
from poet_hpc.models.fitting.data import (
    SAMPLED_MEMBERS,
    Points,
    Start,
    TrainingData,
    sample_points,
    sampled_members,
    standard_normal,
)
from poet_hpc.models.fitting.departures import calibrated_scores, choose_coupled
from poet_hpc.models.fitting.held_out import Trial
from poet_hpc.models.fitting.moments import inflated, pooled_moments, statistics_of
from poet_hpc.models.fitting.normals import FOLDS
from poet_hpc.models.statistics.calibration import BENDS, LARGEST_BEND, bends
from poet_hpc.models.statistics.evidence import blocks_of

# Where the members would keep less than this share of their variance without noise, stretching cannot replace it.
LEAST_STEADY_SHARE = 0.1


@dataclass(frozen=True)
class Network:
    """The trained network on the training starts and then the validation starts."""

    data: TrainingData
    is_training: np.ndarray  # (start) of bool
    run: Callable[[Start], Iterable[Members]]  # each (member, 1, lead, latitude, longitude), on the CPU
    is_kept: bool  # otherwise the model is its linear start, which has seen the training years no better than others


def _noise_kept(steady: Tensor, noise: Tensor, replaced: float) -> Tensor:
    """The factor on the noise that leaves its share `replaced` to stretching, given the variances of the two parts."""
    least = (LEAST_STEADY_SHARE * (steady + noise) - steady) / noise.clamp(min=1e-30)
    return least.clamp(min=1 - replaced, max=1).sqrt().float()


@dataclass(frozen=True)
class _Outputs:
    """The network's anomalies at sampled points, each (start, member, lead, 1, point); and sums at all points."""

    steady: Tensor
    noise: Tensor
    raw: Tensor
    observed: Tensor
    statistics: Tensor  # the training starts' `statistics_of` the steady part
    noise_variance: Tensor  # (lead, latitude, longitude), summed likewise
    raw_variance: Tensor


def _outputs(model: ContextTransformer, network: Network, points: Points) -> _Outputs:
    schema, data, climate = model.spec.data, network.data, model.climate
    starts, sampled = len(data.init_times), (len(schema.leads), 1, len(points.places))
    members, truths = (
        torch.zeros(3, starts, min(data.members, SAMPLED_MEMBERS), *sampled),
        torch.zeros(starts, 1, *sampled),
    )
    sums = torch.zeros(7, len(schema.leads), *schema.grid, dtype=torch.float64)
    for start in data.starts():
        chunks = list(network.run(start))
        parts = torch.cat([torch.stack([its.steady, its.noise, its.raw.values])[:, :, 0] for its in chunks], dim=1)
        positions, normal = climate.position(start.observed[None]), chunks[0].raw.observed_normal[0]
        # Only single points are judged here, and smooth draws would add more chance to their sums than white ones.
        draws = standard_normal(positions.shape, 6, start.number) if climate.ties else None
        observed = climate.observed_anomalies(positions, normal, draws)
        members[:, start.number] = points.of(parts)[:, sampled_members(data, start)]
        truths[start.number] = points.of(observed)
        if network.is_training[start.number]:
            steady, noise, raw = parts
            each = statistics_of(steady.mean(0), steady.var(0), observed[0])
            sums += torch.cat([each, each[0] * torch.stack([noise.square().mean(0), raw.var(0)])])
    (steady, noise, raw), sums = data.total(members), data.total(sums)
    return _Outputs(steady, noise, raw, data.total(truths), sums[:5], sums[5], sums[6])


def _as_if_unseen(outputs: _Outputs, model: ContextTransformer, network: Network, points: Points) -> _Outputs:
    """The training starts with the errors that they would have had as held-out ones.

    The network's optimism is by how much its squared error is larger in unseen years, beyond the linear start's.
    """
    mean, optimism = outputs.steady.mean(1, keepdim=True), 1.0
    if network.is_kept and not network.is_training.all():
        errors = torch.stack([mean, points.of(model.damping) * outputs.raw.mean(1, keepdim=True)]) - outputs.observed
        seen, unseen = (
            errors[:, part].square().flatten(1).nanmean(1) for part in (network.is_training, ~network.is_training)
        )
        optimism = float(((unseen / seen)[0] / (unseen / seen)[1]).nan_to_num(1.0).clamp(1, 2))
    statistics, observed = outputs.statistics.clone(), outputs.observed.clone()
    statistics[[2, 4]] += (optimism - 1) * statistics[4]
    observed[network.is_training] = torch.lerp(mean, observed, (optimism * model.inflation[2]).sqrt())[
        network.is_training
    ]
    return replace(outputs, observed=observed, statistics=statistics)


def _bend(mean: Tensor, target: Tensor, fitted_on: np.ndarray) -> tuple[Tensor, float]:
    """The coefficients of `bends` that add to a straight line from `mean` to `target`, and that line's slope."""
    mean_square = mean.square().mean((0, 1))
    terms, usual = bends(mean, mean_square), (mean_square + target.square().nanmean((0, 1))).sqrt()
    known = ~target.isnan() & (usual > 0) & torch.tensor(fitted_on)[:, None, None, None, None]
    predictors, values = (terms / usual[..., None])[known].double(), (target / usual)[known].double()
    products, covariances = predictors.T @ predictors, predictors.T @ values.clamp(-2 * LARGEST_BEND, 2 * LARGEST_BEND)
    products += (1e-6 * products.trace() + 1e-30) * torch.eye(BENDS)
    coefficients = torch.linalg.solve(products, covariances).float()
    coefficients[:2] -= torch.linalg.solve(products[:2, :2], covariances[:2]).float()
    return coefficients, float(covariances[1] / products[1, 1])


def _fit_curve(trial: Trial, fitted_on: np.ndarray, has_ties: bool) -> tuple[Tensor, Tensor, float]:
    """What a curve of the ensemble mean adds to a straight line: its shrunk coefficients, values and weight."""
    mean, size = trial.members.mean(1, keepdim=True), trial.members.shape[1]
    coefficients, slope = _bend(mean, trial.observed, fitted_on)
    if has_ties:  # these bend a faultless forecast too, as a member shows beside the others' mean
        members = trial.members[:, :3].where(~trial.observed.isnan(), torch.nan)
        coefficients -= _bend((size * mean - trial.members[:, :3]) / (size - 1), members, fitted_on)[0]
    curve = bends(mean, mean.square().mean(0)) @ coefficients
    weight = trial.weight_of(lambda share: (slope * mean + share * curve - trial.observed)[:, 0].square().nan_to_num())
    return weight * coefficients, weight * curve, weight


@torch.no_grad()
def fit_context(model: ContextTransformer, network: Network) -> dict[str, float]:
    """Fit the calibration of a model whose network has run. Returns the weights of what the calibration changes."""
    schema, data, points = model.spec.data, network.data, sample_points(model.spec.data, network.data)
    found = _as_if_unseen(_outputs(model, network, points), model, network, points)
    on_validation = network.is_kept and not network.is_training.all()
    folds = (~network.is_training).astype(int) if on_validation else blocks_of(data.init_times) % FOLDS
    judged, cells = ~network.is_training | (not on_validation), float(model.independent_cells)
    trial = Trial(data.init_times, folds, found.steady, found.observed, points.area, cells, judged)

    coefficients, curve, curve_weight = _fit_curve(trial, network.is_training, model.climate.ties is not None)
    trial, sums = replace(trial, observed=trial.observed - curve), found.statistics
    explained = (curve.square().sum(0) / found.steady.mean(1, keepdim=True).square().sum(0)).nanmedian().nan_to_num()
    sums[[2, 4]] -= torch.minimum(explained * sums[3], sums[[2, 4]].amin(0) / 2)

    recipe = choose_coupled(replace(trial, members=found.steady + found.noise))
    stretching, stretch = replace(recipe, spread=1.0), (sums[1] / found.raw_variance).sqrt().nan_to_num(0, 0).float()

    def scores(replaced: float, steady: Tensor) -> Tensor:
        noise = points.of(_noise_kept(sums[1], found.noise_variance, replaced)) * found.noise
        return calibrated_scores(replace(trial, members=steady + noise), stretching if replaced else recipe)

    # A network that bends the state also bends each member's deviation, which the raw members show undistorted.
    deviations = points.of(stretch) * (found.raw - found.raw.mean(1, keepdim=True))
    undistorted = found.steady.mean(1, keepdim=True) + deviations
    takes_raw = network.is_kept and trial.support(scores(1.0, found.steady) - scores(1.0, undistorted)) > 0.5
    replaced = trial.weight_of(lambda share: scores(share, undistorted if takes_raw else found.steady))
    recipe = stretching if replaced else recipe

    kept = _noise_kept(sums[1], found.noise_variance, replaced)
    sums[1] += kept**2 * found.noise_variance
    sums[3:] += kept**2 * found.noise_variance / data.members  # as if the mean had been taken with the noise in it
    area = torch.from_numpy(schema.area_weights())
    moments = pooled_moments(inflated(sums, model.inflation), data.members, area, recipe.pooling, cells)
    model.noise_kept.copy_(kept)
    model.raw_stretch.copy_(takes_raw * stretch)
    model.mean_curve.copy_(coefficients)
    model.moments.copy_(torch.stack(recipe.solve(moments), 1))
    return {"spread": max(recipe.spread, recipe.signal), "signal": recipe.signal, "curve": curve_weight}
