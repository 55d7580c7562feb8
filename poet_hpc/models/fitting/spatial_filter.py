"""The spatial filter: the regression of each observed anomaly on the forecast's signal at the points around it.

With S the covariance of the signal between those points, C their covariance with the observation, and V the
covariance between members, the weights are (S + penalty V)^-1 (C + penalty V a e), scaled to add up to one. Here a e
is the plain regression on the point itself. S comes from the means of two halves of the ensemble, whose noises are
unrelated, so a small ensemble is not smoothed for its noise alone.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.corrector import Gather
from poet_hpc.models.fitting.climatology import Modes
from poet_hpc.models.fitting.data import Starts, Summary, TrainingData
from poet_hpc.models.statistics.calendar import Calendar
from poet_hpc.models.statistics.spatial_filter import CURVE_LEVELS, SIDE, SpatialFilter

PENALTIES = (0.003, 0.03, 0.3)  # held-out years choose among these
CENTRE = SIDE**2 // 2


def _neighbourhoods(data: TrainingData, calendar: Calendar) -> tuple[Tensor, Tensor]:
    """Anomalies (start, half, case, neighbour and then the observation), and the forecast's mean map."""
    schema, sampler = data.schema, data.sampler
    plain = SpatialFilter(schema)
    gather = Gather(schema)
    numbers = torch.arange(schema.points).view(schema.grid)[plain.rows][:, plain.columns]
    around = numbers.unfold(0, SIDE, 1).unfold(1, SIDE, 1)
    points, weights = sampler.places[None], torch.ones(1, 1)
    if gather.points is not None:
        points, weights = gather.points[:, sampler.places], gather.weights[:, sampler.places]
    neighbours = around[points // schema.grid[1], points % schema.grid[1]].flatten(2)

    def summarise(block: Starts) -> Summary:
        members = block.target()
        halves = torch.stack([members[:, 0::2].mean(1), members[:, min(1, data.members - 1) :: 2].mean(1)], dim=1)
        near = (halves.flatten(-2)[..., neighbours] * weights[..., None]).sum(-3)
        observed = sampler.of(block.observed)[:, :, :, 0, :, None].expand(-1, 2, -1, -1, -1)
        cases = torch.cat([near, observed], dim=-1).flatten(2, 3)
        return Summary([cases], [members.nansum((0, 1)), (~members.isnan()).sum((0, 1))])

    (values,), (total, count) = data.stream(summarise)
    modes = Modes(calendar, calendar.dates(data.init_times), calendar.smooth_size).values.float()
    of_both_halves = values.mean(1)
    mean = of_both_halves.nanmean(0)
    coefficients = torch.tensordot(modes.T, of_both_halves.sub_(mean).nan_to_num_(), 1)
    values -= torch.tensordot(modes, coefficients, 1).add_(mean)[:, None]
    return values, total / count


def _products(neighbourhoods: Tensor, members: int) -> Tensor:
    """(start, 2, neighbour + 1, neighbour + 1): sums of products of signal and observation, and of noise."""
    products = []
    for cases in neighbourhoods.split(max(1, len(neighbourhoods) // 16)):
        is_known = ~cases[..., [CENTRE, -1]].isnan().any(-1, keepdim=True).any(1, keepdim=True)
        first, second = cases.where(~cases.isnan(), cases[..., CENTRE, None]).where(is_known, 0.0).double().unbind(1)
        signal, noise = first.mT @ second, (first - second).mT @ (first - second)
        products.append(torch.stack([(signal + signal.mT) / 2, noise * members / 4], dim=1))
    return torch.cat(products)


def _weights(products: Tensor, penalty: float | None) -> Tensor:
    """Without a `penalty`, those of the plain regression."""
    signal, covariance, noise = products[0, :-1, :-1], products[0, :-1, -1], products[1, :-1, :-1]
    identity = torch.eye(SIDE**2, dtype=products.dtype)
    size = (signal + noise).trace().abs() / SIDE**2 + 1e-30
    plain = identity[CENTRE] * covariance[CENTRE] / signal[CENTRE, CENTRE].clamp(min=1e-3 * size)
    if penalty is None:
        return plain
    # Sampling can make S negative in some directions, in which nothing is then known.
    values, vectors = torch.linalg.eigh(signal)
    held = penalty * (noise + 1e-3 * size * identity)
    return plain + torch.linalg.solve(vectors * values.abs() @ vectors.T + held, covariance - signal @ plain)


def _held_out_errors(products: Tensor, in_fold: list[np.ndarray], penalty: float | None) -> np.ndarray:
    """Each start's squared error of an infinite ensemble's mean, with weights from the other folds."""
    errors, total = products.new_zeros(len(products)), products.sum(0)
    for fold in in_fold:
        weights = torch.cat([_weights(total - products[fold].sum(0), penalty), -products.new_ones(1)])
        errors[fold] = products[fold, 0] @ weights @ weights
    return errors.cpu().numpy()


def propose_filter(data: TrainingData, calendar: Calendar) -> SpatialFilter:
    """A filter with weights, if those clearly improve the ensemble mean."""
    spatial = SpatialFilter(data.schema)
    evidence = data.sampler.evidence
    if data.schema.forecast_places.image_shape == (1, 1):
        return spatial
    neighbourhoods, usual = _neighbourhoods(data, calendar)
    products = _products(neighbourhoods, data.members)
    penalty = evidence.choose("filter", None, PENALTIES, partial(_held_out_errors, products, evidence.in_fold))
    if penalty is not None and (weights := _weights(products.sum(0), penalty)).sum() > 0:
        state = {"weights": (weights / weights.sum()).view(SIDE, SIDE), "usual": usual}
        spatial.load_state_dict(state, strict=False)
    return spatial


def with_curve(spatial: SpatialFilter, data: TrainingData) -> SpatialFilter:
    """The same filter, followed by the quantile mapping that all places and leads share."""
    sampler = data.sampler
    gather = Gather(data.schema)

    def summarise(block: Starts) -> Summary:
        members = sampler.of(gather(spatial.filtered(block.target(), spatial.usual)))
        return Summary([sampler.some_members(block, members), sampler.of(block.observed)])

    members, observed = data.once(("curve", spatial.filters), lambda: data.stream(summarise).rows)
    known = ~observed.isnan()
    curve = [np.nanquantile(values[known.expand_as(values)].cpu(), CURVE_LEVELS) for values in (members, observed)]
    curved = SpatialFilter(data.schema)
    curved.load_state_dict(spatial.state_dict() | {"curve": torch.tensor(np.array(curve))})
    return curved
