"""All that is fitted in closed form, from training starts streamed twice: climatologies, then moments of anomalies."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.baselines import MemberByMember, Moments
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.statistics.ridge import choose_penalties, error_growth
from poet_hpc.models.transformer import AnomalyTransformer, Transformer, log_transformed

SAMPLED_SERIES = 600
CELLS_AT_ONCE = 2048
# A point's moments count as much as its region's after so many starts.
POOLING_STARTS = 20
CONVINCING_STARTS = 8
LEAST_NOISE = 0.1  # at zero the noise would have no gradient


@dataclass(frozen=True)
class Start:
    number: int  # among the training starts
    members: Iterable[Tensor]  # blocks of (member, lead, field, latitude, longitude), in physical units
    observed: Tensor  # (lead, latitude, longitude)


@dataclass(frozen=True)
class TrainingData:
    """This process's part of the training starts, and how to add a tensor up over all parts."""

    init_times: np.ndarray
    members: int
    starts: Callable[[], Iterable[Start]]
    total: Callable[[Tensor], Tensor]


def _solve(gram: Tensor, penalty: np.ndarray, products: Tensor) -> Tensor:
    return torch.linalg.solve(gram + torch.tensor(penalty, device=gram.device).diag(), products)


def _solve_with_gaps(
    terms: Tensor, penalty: np.ndarray, products: Tensor, gaps: dict[int, Tensor], total: Callable[[Tensor], Tensor]
) -> Tensor:
    """Observations may be missing anywhere, so each cell has its own system. With none at all, its bias is zero."""
    gram = terms.T @ terms
    if not total(terms.new_tensor([len(gaps)])):
        return _solve(gram, penalty, products)
    outer = (terms[:, :, None] * terms[:, None]).flatten(1)[list(gaps)]
    solved = []
    for first in range(0, products.shape[1], CELLS_AT_ONCE):
        block = products[:, first : first + CELLS_AT_ONCE].T
        missing = block.new_zeros(len(block), len(gaps))
        for column, mask in zip(missing.T, gaps.values(), strict=True):
            column.copy_(mask[first : first + CELLS_AT_ONCE])
        grams = gram - total(missing @ outer).unflatten(1, gram.shape)
        solved.append(_solve(grams, penalty + 1e-3, block[..., None])[..., 0])
    return torch.cat(solved).T


@torch.no_grad()
def _fit_climatologies(model: Corrector, data: TrainingData) -> tuple[float, float]:
    """Returns the factors by which squared anomalies, and squared errors, are larger in years that were not fitted."""
    schema, calendar, device = model.spec.data, model.spec.calendar, model.bias.device
    terms = torch.tensor(calendar.terms(data.init_times), device=device)
    size, cells = calendar.size, len(schema.leads) * schema.points
    with_fields = isinstance(model, AnomalyTransformer)
    sampled = torch.tensor(np.random.default_rng(0).permutation(cells)[:SAMPLED_SERIES], device=device)

    of_fields = terms.new_zeros(size, cells * len(schema.fields) * with_fields)
    of_target, of_error = terms.new_zeros(size, cells), terms.new_zeros(terms.shape[1], cells)
    samples = terms.new_zeros(2, len(terms), len(sampled))
    gaps = {}
    for start in data.starts():
        term, target, fields = terms[start.number], terms.new_zeros(cells), terms.new_zeros(of_fields.shape[1])
        for block in start.members:
            target += block[:, :, schema.target_index].sum(0, dtype=torch.float64).flatten() / data.members
            if with_fields:
                fields.add_(log_transformed(block, schema).sum(0).flatten(), alpha=1 / data.members)
        error = start.observed.flatten() - target
        of_fields.addr_(term[:size], fields.nan_to_num_())
        of_target.addr_(term[:size], target.nan_to_num())
        of_error.addr_(term, error.nan_to_num())
        if (missing := error.isnan()).any():
            gaps[start.number] = missing
        samples[0, start.number], samples[1, start.number] = target[sampled], error[sampled]

    targets, errors = data.total(samples).cpu().numpy()
    penalty, of_anomalies = choose_penalties(calendar, data.init_times, targets, is_bias=False)
    bias_penalty, of_errors = choose_penalties(calendar, data.init_times, errors, is_bias=True)
    model.error_growth.fill_(error_growth(calendar, data.init_times, errors, bias_penalty, of_errors))
    gram = terms[:, :size].T @ terms[:, :size]
    fits = [
        (model.forecast_climatology, _solve(gram, penalty, data.total(of_target))),
        (model.bias, _solve_with_gaps(terms, bias_penalty, data.total(of_error), gaps, data.total)),
    ]
    if isinstance(model, AnomalyTransformer):
        fits.append((model.field_mean, _solve(gram, penalty, data.total(of_fields))))
    for buffer, coefficients in fits:
        buffer.copy_(coefficients.reshape(-1, len(schema.leads), *buffer.shape[2:]).transpose(0, 1))
    return of_anomalies, of_errors


def _pooled(moments: Tensor, count: Tensor, area: Tensor) -> Tensor:
    """Draw each point's moments toward its lead's, in proportion: few starts cannot fit every point on its own."""
    size = moments[:3].abs().sum(0).clamp(min=1e-30)
    weight = area * count
    shape = (moments / size * weight).sum((-2, -1), keepdim=True) / weight.sum((-2, -1), keepdim=True).clamp(min=1e-30)
    return torch.lerp(shape * size, moments, count / (count + POOLING_STARTS))


@torch.no_grad()
def _fit_moments(model: Corrector, data: TrainingData, inflation: tuple[float, float]) -> Moments:
    schema, device, size = model.spec.data, model.bias.device, data.members
    terms = torch.tensor(model.spec.calendar.terms(data.init_times), dtype=torch.float32, device=device)
    sums = torch.zeros(5, len(schema.leads), *schema.grid, dtype=torch.float64, device=device)
    field_squares = sums.new_zeros(len(schema.fields), *schema.grid)

    def on_date(coefficients: Tensor, number: int) -> Tensor:
        return (terms[number, : coefficients.shape[1]] @ coefficients.flatten(2)).unflatten(1, coefficients.shape[2:])

    for start in data.starts():
        normal = on_date(model.forecast_climatology, start.number)
        mean, mean_square = torch.zeros_like(sums[:2])
        normals = on_date(model.field_mean, start.number) if isinstance(model, AnomalyTransformer) else None
        for block in start.members:
            anomalies = (block[:, :, schema.target_index] - normal).double()
            mean += anomalies.sum(0) / size
            mean_square += anomalies.square().sum(0) / size
            if normals is not None:
                field_squares += (log_transformed(block, schema) - normals).nan_to_num_().square_().sum((0, 1))
        observed = start.observed - normal - on_date(model.bias, start.number)
        variance = (mean_square - mean**2).clamp(min=0) * size / (size - 1)
        each = torch.stack([torch.ones_like(mean), (observed - mean) ** 2, mean**2, variance, mean * observed])
        sums += torch.where(observed.isnan(), 0.0, each)

    if isinstance(model, AnomalyTransformer):
        std = (data.total(field_squares) / (len(terms) * size * len(schema.leads))).sqrt()
        floor = 0.05 * std.mean((1, 2), keepdim=True)
        model.field_std.copy_(torch.where(floor > 0, std.maximum(floor), 1.0))
    count = data.total(sums)[0]
    error, mean_square, variance, covariance = sums[1:] / count.clamp(min=1)
    error, mean_square, covariance = inflation[1] * error, inflation[0] * mean_square, inflation[0] * covariance
    moments = torch.stack(
        [(error + 2 * covariance - mean_square).clamp(min=0), mean_square - variance / size, variance, covariance]
    )
    moments = _pooled(moments, count, torch.from_numpy(schema.area_weights()).to(device))
    # Until the starts show otherwise, the ensemble is taken to be reliable, which leaves bias removal alone.
    signal, variance = moments[1].clamp(min=0), moments[2]
    reliable = torch.stack([signal + variance, signal, variance, signal])
    evidence = (count - model.spec.calendar.size).clamp(min=0) ** 2
    return Moments(*torch.lerp(reliable, moments, evidence / (evidence + CONVINCING_STARTS**2)).float())


def _start_calibrated(model: AnomalyTransformer, moments: Moments) -> None:
    """The best a x member + noise: least squares for the ensemble mean, and noise to make up the spread."""
    total, signal, variance, covariance = moments
    tiny = 1e-30
    # Where there is hardly any signal to regress on, the slope tends to one: the member is left as it is.
    slope = ((covariance + 0.1 * variance) / (signal.clamp(min=0) + 0.1 * variance).clamp(min=tiny)).clamp(min=0)

    def error_at(a: Tensor) -> Tensor:
        return (total - 2 * a * covariance + a**2 * signal).clamp(min=0)

    # Noise can add spread, but nothing takes it away, so the damping may not give more than the error calls for.
    damping = slope.minimum((error_at(slope) / variance.clamp(min=tiny)).sqrt())
    if not model.spec.model.noise_channels:
        damping = torch.ones_like(damping)
    error = error_at(damping)
    model.damping.copy_(torch.where(total > 0, damping, 1.0))
    model.error_size.copy_(error.sqrt())
    model.noise_scale.copy_((1 - damping**2 * variance / error.clamp(min=tiny)).clamp(min=LEAST_NOISE**2).sqrt())


@torch.no_grad()
def _fit_standardisation(model: Transformer, data: TrainingData) -> None:
    """The shards know each field's mean and deviation, but not those of precipitation's logarithm."""
    schema = model.spec.data
    mean, std = torch.tensor([(field.mean, field.std) for field in schema.fields], device=model.static.device).T
    if logged := [index for index, field in enumerate(schema.fields) if field.nonnegative]:
        sums = mean.new_zeros(3, len(logged), dtype=torch.float64)
        for start in data.starts():
            for block in start.members:
                values = log_transformed(block, schema)[:, :, logged].double()
                sums += torch.stack([values.isfinite().double(), values, values**2]).nansum((1, 2, 4, 5))
        count, total, squares = data.total(sums)
        mean[logged] = (total / count).float()
        std[logged] = (squares / count - (total / count) ** 2).clamp(min=1e-12).sqrt().float()
    model.field_mean.copy_(mean[:, None, None])
    model.field_std.copy_(std[:, None, None])


def fit_statistics(model: Corrector, data: TrainingData) -> None:
    if isinstance(model, Transformer) and not model.spec.has_climatology:
        return _fit_standardisation(model, data)
    inflation = _fit_climatologies(model, data)
    if isinstance(model, MemberByMember):
        model.moments.copy_(torch.stack(_fit_moments(model, data, inflation), dim=1))
    elif isinstance(model, AnomalyTransformer):
        _start_calibrated(model, _fit_moments(model, data, inflation))
    return None
