"""The calibration that follows a `context` model's network, fitted once the network is trained."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.anomaly_transformer import ContextTransformer, Members
from poet_hpc.models.fitting.data import (
    SAMPLED_MEMBERS,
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


def _optimism(network: Network, sample: Tensor, linear: Tensor) -> float:
    """By how much the network's squared error is larger in years that it has not seen, beyond the linear start's."""
    if not network.is_kept or network.is_training.all():
        return 1.0
    errors = torch.stack([sample[:, :-1].mean(1), linear]) - sample[:, -1]
    seen, unseen = (
        errors[:, part].square().nanmean((1, 2, 3, 4)) for part in (network.is_training, ~network.is_training)
    )
    return float(((unseen / seen)[0] / (unseen / seen)[1]).nan_to_num(1.0).clamp(1, 2))


@torch.no_grad()
def fit_context(model: ContextTransformer, network: Network) -> dict[str, float]:
    """Fit the moments of a model whose network has run. Returns the weights of what the calibration changes."""
    schema, data, climate = model.spec.data, network.data, model.climate
    points, members = sample_points(schema, data), min(data.members, SAMPLED_MEMBERS)
    shape = (len(data.init_times), len(schema.leads), 1, len(points.places))
    steady, noise = torch.zeros(shape[0], members + 1, *shape[1:]), torch.zeros(shape[0], members, *shape[1:])
    linear, sums = torch.zeros(shape), torch.zeros(6, len(schema.leads), *schema.grid, dtype=torch.float64)
    for start in data.starts():
        parts = list(network.run(start))
        its_steady, its_noise, raw = (
            torch.cat(each)[:, 0] for each in zip(*((p.steady, p.noise, p.raw.values) for p in parts), strict=True)
        )
        white = standard_normal((1, len(schema.leads), climate.knots), 6, start.number)
        positions, normal = climate.position(start.observed[None]), parts[0].raw.observed_normal[0]
        observed = climate.observed_anomalies(positions, normal, climate.ties(white) if climate.ties else None)
        chosen = sampled_members(data, start)
        steady[start.number] = points.of(torch.cat([its_steady[chosen], observed]))
        noise[start.number], linear[start.number] = (
            points.of(its_noise[chosen]),
            points.of(model.damping * raw.mean(0)),
        )
        if network.is_training[start.number]:
            each = statistics_of(its_steady.mean(0), its_steady.var(0), observed[0])
            sums += torch.cat([each, its_noise.square().mean(0, keepdim=True) * each[:1]])
    steady, noise, linear, sums = map(data.total, (steady, noise, linear, sums))

    optimism = _optimism(network, steady, linear)
    sums[2] += (optimism - 1) * sums[4]
    sums[4] *= optimism
    # The training starts get the errors that they would have had as held-out ones.
    mean, is_training = (
        steady[:, :-1].mean(1, keepdim=True),
        torch.tensor(network.is_training)[:, None, None, None, None],
    )
    observed = torch.where(
        is_training, mean + (steady[:, -1:] - mean) * (optimism * model.inflation[2]).sqrt(), steady[:, -1:]
    )
    steady, on_validation = steady[:, :-1], network.is_kept and not network.is_training.all()
    folds = (~network.is_training).astype(int) if on_validation else blocks_of(data.init_times) % FOLDS
    judged = ~network.is_training | (not on_validation)
    plain = Trial(data.init_times, folds, steady + noise, observed, points.area, float(model.independent_cells), judged)

    def trial_with(replaced: float) -> Trial:
        kept = points.of(_noise_kept(sums[1], sums[5], replaced))
        return replace(plain, members=steady + kept * noise)

    recipe = choose_coupled(plain)
    stretching = replace(recipe, spread=1.0)
    replaced = plain.weight_of(lambda share: calibrated_scores(trial_with(share), stretching if share else recipe))
    recipe = stretching if replaced else recipe

    kept = _noise_kept(sums[1], sums[5], replaced)
    area = torch.from_numpy(schema.area_weights())
    noise_variance = kept**2 * sums[5]
    sums[1] += noise_variance
    sums[3:5] += noise_variance / data.members  # as if the mean had been taken with the noise in it
    moments = pooled_moments(inflated(sums[:5], model.inflation), data.members, area, recipe.pooling, plain.cells)
    model.noise_kept.copy_(kept)
    model.moments.copy_(torch.stack(recipe.solve(moments), 1))
    return {"spread": max(recipe.spread, recipe.signal), "signal": recipe.signal}
