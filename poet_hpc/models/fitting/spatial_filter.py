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

from poet_hpc.models.corrector import Batch, Corrector
from poet_hpc.models.fitting.climatology import Modes
from poet_hpc.models.fitting.data import Collection, Sampler, TrainingData
from poet_hpc.models.fitting.evidence import Evidence
from poet_hpc.models.statistics.spatial_filter import CURVE_SCORES, SIDE, SpatialFilter

PENALTIES = (0.003, 0.03, 0.3)  # held-out years choose among these
CENTRE = SIDE**2 // 2


def _neighbourhoods(model: Corrector, data: TrainingData, sampler: Sampler) -> tuple[Tensor, Tensor]:
    """Anomalies (start, half, case, neighbour and then the observation), and the forecast's mean map."""
    schema, plain = model.spec.data, SpatialFilter(model.spec.data)
    numbers = torch.arange(schema.points).view(schema.grid)[plain.rows][:, plain.columns]
    around = numbers.unfold(0, SIDE, 1).unfold(1, SIDE, 1).flatten(0, 1)
    points, weights = sampler.places[None], torch.ones(1, 1)
    if model.gather.points is not None:
        points, weights = model.gather.points[:, sampler.places], model.gather.weights[:, sampler.places]
    collection = Collection(data, (2, len(schema.leads) * len(sampler.places), SIDE**2 + 1))
    total, count = torch.zeros(2, *plain.usual.shape, dtype=torch.float64)
    for block in data.blocks(model):
        (members,) = block.joined(lambda batch: [model.target(batch)])
        total += members.nansum((0, 1), dtype=torch.float64)
        count += (~members.isnan()).sum((0, 1))
        halves = torch.stack([members[:, 0::2].mean(1), members[:, min(1, data.members - 1) :: 2].mean(1)], dim=1)
        near = (halves.flatten(-2)[..., around[points].flatten(2)] * weights[..., None]).sum(-3)
        observed = sampler.of(block.observed)[:, :, :, 0, :, None].expand(-1, 2, -1, -1, -1)
        collection.add(block, torch.cat([near, observed], dim=-1).flatten(2, 3))
    (values,) = collection.whole()
    calendar = model.spec.calendar
    modes = Modes(calendar, calendar.dates(data.init_times), calendar.smooth_size).values.float()
    values -= values.nanmean((0, 1))
    values -= torch.tensordot(modes, torch.tensordot(modes.T, values.nanmean(1).nan_to_num(), 1), 1)[:, None]
    return values, data.total(total) / data.total(count)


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


def _held_out_errors(products: Tensor, folds: np.ndarray, penalty: float | None) -> np.ndarray:
    """Each start's squared error of an infinite ensemble's mean, with weights from the other folds."""
    errors, total = products.new_zeros(len(folds)), products.sum(0)
    for fold in (folds == number for number in np.unique(folds)):
        weights = torch.cat([_weights(total - products[fold].sum(0), penalty), -products.new_ones(1)])
        errors[fold] = products[fold, 0] @ weights @ weights
    return errors.cpu().numpy()


def propose_filter(model: Corrector, data: TrainingData, sampler: Sampler, evidence: Evidence) -> SpatialFilter:
    """A filter with weights, if those clearly improve the ensemble mean."""
    spatial = SpatialFilter(model.spec.data)
    if model.spec.data.forecast_places.image_shape == (1, 1):
        return spatial
    neighbourhoods, usual = _neighbourhoods(model, data, sampler)
    products = _products(neighbourhoods, data.members)
    penalty = evidence.choose("filter", None, PENALTIES, partial(_held_out_errors, products, evidence.folds))
    if penalty is not None and (weights := _weights(products.sum(0), penalty)).sum() > 0:
        state = {"weights": (weights / weights.sum()).view(SIDE, SIDE), "usual": usual}
        spatial.load_state_dict(state, strict=False)
    return spatial


def with_curve(spatial: SpatialFilter, model: Corrector, data: TrainingData, sampler: Sampler) -> SpatialFilter:
    """The same filter, followed by the quantile mapping that all places and leads share."""
    cells = (len(model.spec.data.leads), *sampler.area.shape)
    collection = Collection(data, (sampler.members.shape[1], *cells), (1, *cells))

    def filtered(batch: Batch) -> list[Tensor]:
        return [sampler.of(model.gather(spatial.filtered(model.target(batch), spatial.usual)))]

    for block in data.blocks(model):
        collection.add(block, sampler.some_members(block, *block.joined(filtered)), sampler.of(block.observed))
    members, observed = collection.whole()
    known, levels = ~observed.isnan(), torch.special.ndtr(CURVE_SCORES).numpy()
    curve = [np.nanquantile(values[known.expand_as(values)].cpu(), levels) for values in (members, observed)]
    curved = SpatialFilter(model.spec.data)
    curved.load_state_dict(spatial.state_dict() | {"curve": torch.tensor(np.array(curve))})
    return curved
