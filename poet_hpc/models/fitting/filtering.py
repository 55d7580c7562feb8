"""The spatial filter: the regression of each observed anomaly on the forecast's signal at the points around it.

With S the covariance of the signal between those points, C their covariance with the observation, and V the
covariance between members, the weights are (S + penalty V)^-1 (C + penalty V a e), scaled to add up to one. Here a e
is the plain regression on the point itself. S comes from the means of two halves of the ensemble, whose noises are
unrelated, so a small ensemble is not smoothed for its noise alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.contract import Schema
from poet_hpc.models.fitting.data import Start, TrainingData, sampled_members
from poet_hpc.models.fitting.normals import Sample
from poet_hpc.models.statistics.spatial_filter import CURVE_SCORES, SIDE, SpatialFilter

PENALTIES = (0.003, 0.03, 0.3)
REGRESSED_CASES = 1_000_000  # starts x leads x points
FEWEST_STARTS, FEWEST_CASES = 8, 10 * SIDE**2  # independent cases; fewer cannot show so many weights
LEAST_GAIN = 0.002  # of the squared error; a smaller one is not worth a trial
LEAST_BEND = 0.05  # of the mean
WILD = 30.0  # usual anomalies; beyond this a value is nonsense that must not steer the filter
CENTRE = SIDE**2 // 2

# A start's normals (2, lead, latitude, longitude) in physical units: the forecast's, and the observed.
Normals = Callable[[Start], Tensor]


def _targets(start: Start, schema: Schema) -> Tensor:
    return torch.cat([block[:, :, schema.target_index].clone() for block in start.members])


def _products(spatial: SpatialFilter, schema: Schema, data: TrainingData, sample: Sample, normals: Normals) -> Tensor:
    """(fold, 2, neighbour + 1, neighbour + 1): sums of products of the signal and the observation, and of the noise."""
    count = min(schema.points, -(-REGRESSED_CASES // (len(data.init_times) * len(schema.leads))))
    places = torch.arange(schema.points).view(schema.grid)[spatial.rows][:, spatial.columns]
    around = places.unfold(0, SIDE, 1).unfold(1, SIDE, 1).reshape(schema.points, -1)
    limit = WILD * (sample.observed - sample.observed.nanmean(0)).abs().nanmean(0).nanmedian()
    products = torch.zeros(sample.folds.max() + 1, 2, SIDE**2 + 1, SIDE**2 + 1, dtype=torch.float64)
    total, known = torch.zeros(2, *spatial.usual.shape)
    for start in data.starts():
        random, (normal, observed_normal) = np.random.default_rng(start.number), normals(start)
        members = _targets(start, schema)[random.permutation(data.members)]
        means = torch.stack([members[0::2].mean(0), members[1::2].mean(0)])
        total, known = total + means.nansum(0), known + (~means.isnan()).sum(0)
        chosen = around[random.permutation(schema.points)[:count]]
        halves = (means - normal).clamp(-limit, limit).flatten(-2)[..., chosen].flatten(1, 2)
        halves = torch.where(halves.isnan(), halves[..., CENTRE, None], halves)
        observed = (start.observed - observed_normal).clamp(-limit, limit).flatten(-2)[:, chosen[:, CENTRE]]
        cases = torch.cat([halves, observed.reshape(1, -1, 1).expand(2, -1, 1)], dim=2)
        first, second = cases[:, ~cases.isnan().any(2).any(0)].double()
        signal, noise = first.T @ second, (first - second).T @ (first - second)
        products[sample.folds[start.number]] += torch.stack([(signal + signal.T) / 2, noise * data.members / 4])
    spatial.usual.copy_(data.total(total) / data.total(known))
    return data.total(products)


def _weights(products: Tensor, penalty: float | None) -> Tensor:
    """Without a `penalty`, those of the plain regression."""
    signal, covariance, noise = products[0, :-1, :-1], products[0, :-1, -1], products[1, :-1, :-1]
    identity, size = torch.eye(SIDE**2, dtype=products.dtype), (signal + noise).trace().abs() / SIDE**2 + 1e-30
    plain = identity[CENTRE] * covariance[CENTRE] / signal[CENTRE, CENTRE].clamp(min=1e-3 * size)
    if penalty is None:
        return plain
    # Sampling can make S negative in some directions, in which nothing is then known.
    values, vectors = torch.linalg.eigh(signal)
    held = penalty * (noise + 1e-3 * size * identity)
    return plain + torch.linalg.solve(vectors * values.abs() @ vectors.T + held, covariance - signal @ plain)


def _held_out_errors(products: Tensor, penalty: float | None) -> np.ndarray:
    """Each fold's squared error of an infinite ensemble's mean, with weights from the other folds."""
    combinations = (torch.cat([_weights(products.sum(0) - fold, penalty), -torch.ones(1)]) for fold in products)
    return np.array([float(its @ fold[0] @ its) for its, fold in zip(combinations, products, strict=True)])


def _is_long_enough(sample: Sample) -> bool:
    return len(sample.init_times) >= FEWEST_STARTS and len(sample.init_times) * sample.cells >= FEWEST_CASES


def propose_curve(spatial: SpatialFilter, schema: Schema, data: TrainingData, sample: Sample) -> bool:
    """Fit a bounded variable's curve, if it would change much, and say whether it does."""
    if schema.target_field.bounds == (None, None) or not _is_long_enough(sample):
        return False
    values = sample.members
    if spatial.filters:
        values = torch.zeros_like(values)
        for start in data.starts():
            members = _targets(start, schema)[sampled_members(data, start)]
            values[start.number] = sample.points.of(spatial.filtered(members, spatial.usual))
        data.total(values)
    known, levels = ~sample.observed.isnan(), torch.special.ndtr(CURVE_SCORES).numpy()
    both = values[known.expand_as(values)], sample.observed[known]
    ours, theirs = (torch.tensor(np.nanquantile(its.numpy(), levels)).float() for its in both)
    weights = torch.exp(-(CURVE_SCORES**2) / 2)
    if spatial.filters or weights @ (ours - theirs).abs() > LEAST_BEND * weights @ (theirs - theirs[0]):
        spatial.curve.copy_(torch.stack([ours, theirs]))
    spatial.take_note()
    return spatial.bends


def propose_filter(
    spatial: SpatialFilter, schema: Schema, data: TrainingData, sample: Sample, normals: Normals
) -> bool:
    """Fit the parts of the filter that promise a gain, and say whether there are any."""
    if not _is_long_enough(sample):
        return False
    products = _products(spatial, schema, data, sample, normals)
    errors = {penalty: _held_out_errors(products, penalty) for penalty in PENALTIES}
    penalty = min(errors, key=lambda penalty: errors[penalty].sum())
    weights, gains = _weights(products.sum(0), penalty), _held_out_errors(products, None) - errors[penalty]
    least_gain = max(LEAST_GAIN * abs(errors[penalty].mean()), 2 * gains.std(ddof=1) / len(gains) ** 0.5)
    if gains.mean() > least_gain and weights.sum() > 0.01 * weights.abs().sum():
        spatial.weights.copy_((weights / weights.sum()).view(SIDE, SIDE))
    spatial.take_note()
    return propose_curve(spatial, schema, data, sample) or spatial.filters


def drop_filter(spatial: SpatialFilter) -> None:
    spatial.weights.zero_()
    spatial.curve.zero_()
    spatial.take_note()


def filtered(data: TrainingData, spatial: SpatialFilter, schema: Schema) -> TrainingData:
    """The same starts, with the filter applied to their target."""

    def blocks(start: Start) -> Iterator[Tensor]:
        for block in map(torch.clone, start.members):
            block[:, :, schema.target_index] = spatial(block[:, :, schema.target_index], spatial.usual)
            yield block

    return replace(data, starts=lambda: (replace(start, members=blocks(start)) for start in data.starts()))
