"""The means and deviations that a network's input fields are standardised by."""

import numpy as np
import torch

from poet_hpc.models.fitting.data import TrainingData
from poet_hpc.models.statistics.climatology import Modes
from poet_hpc.models.transformer import Transformer, log_transformed

LEAST_DEVIATION = 0.05  # as a share of the field's usual one
MOST_SUMMED_APART = 1 << 23


def fit_overall(model: Transformer, data: TrainingData) -> None:
    """One mean and deviation for each field, as in the paper; for precipitation, those of its logarithm."""
    schema = model.spec.data
    sums = torch.zeros(3, len(schema.fields), dtype=torch.float64)
    for start in data.starts():
        for block in start.members:
            for field, values in enumerate(log_transformed(block, schema).unbind(2)):
                values = values.double()
                sums[:, field] += torch.stack([values.isfinite().sum(), values.nansum(), values.square().nansum()])
    count, total, squares = data.total(sums)
    deviation = (squares / count - (total / count) ** 2).clamp(min=0).sqrt()
    model.field_mean.copy_((total / count)[:, None, None])
    model.field_std.copy_(deviation.where(deviation > 1e-6 * (total / count).abs(), 1.0)[:, None, None])


def fit_climatologies(model: Transformer, data: TrainingData, mode_weights: np.ndarray) -> None:
    """A climatology of each field, point and lead, whose modes are shrunk by the same weights as the target's.

    At a fine grid this is by far the model's largest part, so it is then summed where it will stay, and in float32.
    That is exact enough because the mean is taken out first.
    """
    schema, modes = model.spec.data, Modes.of(model.spec.calendar, data.init_times, with_wandering=False)
    table = model.field_mean  # (lead, term, field, latitude, longitude)
    centre = torch.tensor([0.0 if field.nonnegative else field.mean for field in schema.fields])[:, None, None]
    # The mean and squares are small enough for float64, in which the order of the sum, and so the ranks, do not show.
    mean, count = torch.zeros_like(table[:, 0], dtype=torch.float64), torch.zeros_like(table[:, 0])
    for start in data.starts():
        for block in start.members:
            values = log_transformed(block, schema) - centre
            mean += values.nansum(0)
            count += (~values.isnan()).sum(0)
    mean = data.total(mean).div_(data.total(count).clamp_(min=1)).add_(centre).float()

    products, squares = table[:, : len(modes.groups)], torch.zeros_like(model.field_std, dtype=torch.float64)
    products = products.double() if products.numel() <= MOST_SUMMED_APART else products
    for start in data.starts():
        total = torch.zeros_like(mean)
        for block in start.members:
            anomalies = (log_transformed(block, schema) - mean).nan_to_num_()
            total += anomalies.sum(0)
            squares += anomalies.square_().sum((0, 1))
        for mode, value in enumerate(modes.values[start.number].tolist()):
            products[:, mode].add_(total, alpha=value / data.members)

    squares = data.total(squares)
    weights = torch.tensor(np.where(modes.groups > 0, mode_weights, 0)).float()
    of_terms = torch.tensor(modes.of_terms[: table.shape[1]]).float() * weights
    for lead, its_products, its_mean in zip(table, products, mean, strict=True):
        coefficients = data.total(its_products).float()
        for weight, coefficient in zip(weights.tolist(), coefficients, strict=True):
            squares.addcmul_(coefficient, coefficient, value=-data.members * weight * (2 - weight))
        lead.copy_(torch.tensordot(of_terms, coefficients, 1))
        lead[0] += its_mean
    deviation = (squares / count.sum(0)).clamp(min=0).sqrt()
    floor = LEAST_DEVIATION * deviation.mean((1, 2), keepdim=True)
    model.field_std.copy_(torch.where(floor > 0, deviation.maximum(floor), 1.0))
