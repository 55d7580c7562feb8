"""The training starts as anomalies from a fitted climate, and the moments of those."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.anomaly_transformer import AnomalyTransformer
from poet_hpc.models.baselines import Baseline
from poet_hpc.models.fitting import departures
from poet_hpc.models.fitting.data import Start, TrainingData, standard_normal
from poet_hpc.models.fitting.held_out import Trial
from poet_hpc.models.fitting.moments import inflated, mean_and_variance, pooled_moments, statistics_of
from poet_hpc.models.fitting.normals import Sample
from poet_hpc.models.statistics.calibration import Moments

WithClimate = Baseline | AnomalyTransformer


def _on_dates(model: WithClimate, init_times: np.ndarray, *tables: Tensor) -> list[Tensor]:
    """Each (lead, term, ...) climatology as (start, lead, ...)."""
    terms = torch.tensor(model.spec.calendar.terms(init_times)).float()
    return [torch.tensordot(terms[:, : table.shape[1]], table, ([1], [1])) for table in tables]


def normals_of(model: WithClimate, data: TrainingData, start: Start) -> tuple[Tensor, Tensor]:
    """The forecast's normal and the observed one, each (1, lead, latitude, longitude)."""
    when = data.init_times[start.number : start.number + 1]
    normal, bias = _on_dates(model, when, model.climate.forecast_normal, model.climate.bias)
    return normal, normal + bias


def anomalies_of(model: WithClimate, data: TrainingData, start: Start) -> tuple[Iterator[Tensor], Tensor]:
    """A start's anomalies: blocks of its members, and the observed. Both are NaN where they are missing."""
    climate, (normal, observed_normal) = model.climate, normals_of(model, data, start)

    def draws(count: int, key: int) -> Tensor | None:
        white = (count, len(start.observed), climate.knots)
        return climate.ties(standard_normal(white, 5, start.number, key)) if climate.ties else None

    def blocks() -> Iterator[Tensor]:
        for key, block in enumerate(start.members, 1):
            positions = climate.position(block[:, :, model.spec.data.target_index])
            anomalies = climate.anomalies(positions, normal, observed_normal, draws(len(block), key))
            yield anomalies.values.masked_fill_(positions.isnan(), torch.nan)

    return blocks(), climate.observed_anomalies(climate.position(start.observed[None]), observed_normal, draws(1, 0))[0]


def held_out_trial(model: WithClimate, data: TrainingData, sample: Sample) -> tuple[Trial, Tensor]:
    """The sample's held-out anomalies, and by how much their squares exceed those of the years that were fitted."""
    climate, points = model.climate, sample.points
    tables = points.of(climate.forecast_normal), points.of(climate.bias)
    normal, bias = (its[:, None] for its in _on_dates(model, data.init_times, *tables))
    held_out, fitted = (
        departures.sampled_anomalies(climate, its)
        for its in (sample, replace(sample, normal=normal, observed_normal=normal + bias))
    )
    outside, inside = (
        statistics_of(ours.mean(1), ours.var(1), theirs[:, 0])[2:].sum(1) for ours, theirs in (held_out, fitted)
    )
    size = (outside + inside).sum(0)
    weights = 1 / (size + size.median() + 1e-30)
    inflation = (outside * weights).sum((1, 2, 3)) / (inside * weights).sum((1, 2, 3))
    trial = replace(departures.trial_of(sample), members=held_out[0], observed=held_out[1])
    return trial, inflation.nan_to_num(1.0).clamp(1, 4)


def fitted_moments(model: WithClimate, data: TrainingData, inflation: Tensor, pooling: float, cells: float) -> Moments:
    schema = model.spec.data
    sums = torch.zeros(5, len(schema.leads), *schema.grid, dtype=torch.float64)
    for start in data.starts():
        blocks, observed = anomalies_of(model, data, start)
        sums += statistics_of(*mean_and_variance(blocks), observed)
    area = torch.from_numpy(schema.area_weights())
    return pooled_moments(inflated(data.total(sums), inflation), data.members, area, pooling, cells)


def deviation_of(variance: Tensor) -> Tensor:
    """A deviation that one can divide by: 1 where nothing is known, and never tiny beside the others."""
    deviation = variance.clamp(min=0).sqrt()
    usual = deviation[deviation > 0].median().nan_to_num(1.0)
    return torch.where(deviation > 0, deviation.clamp(min=1e-3 * usual), usual)
