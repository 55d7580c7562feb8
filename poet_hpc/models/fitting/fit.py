"""Fitting each kind of model, up to its first step of training."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.anomaly_transformer import AnomalyTransformer
from poet_hpc.models.baselines import SCALING_MARGIN, Baseline, BiasRemoval, MemberByMember, QuantileMapping
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.fitting import departures, inputs
from poet_hpc.models.fitting.data import Start, TrainingData, sample_points, standard_normal
from poet_hpc.models.fitting.held_out import Trial
from poet_hpc.models.fitting.mapping import fit_mapping
from poet_hpc.models.fitting.moments import inflated, mean_and_variance, pooled_moments, statistics_of
from poet_hpc.models.fitting.noise_scales import fit_noise_scales, spectrum
from poet_hpc.models.fitting.normals import Sample, fit_normals
from poet_hpc.models.statistics.calibration import Moments
from poet_hpc.models.transformer import Transformer

SPECTRUM_STARTS = 100

WithClimate = Baseline | AnomalyTransformer


def _on_dates(model: WithClimate, init_times: np.ndarray, table: Tensor) -> Tensor:
    """A (lead, term, ...) climatology as (start, lead, ...)."""
    terms = torch.tensor(model.spec.calendar.terms(init_times)[:, : table.shape[1]]).float()
    return torch.tensordot(terms, table, ([1], [1]))


def _anomalies(model: WithClimate, data: TrainingData, start: Start) -> tuple[Iterator[Tensor], Tensor]:
    """A start's anomalies: blocks of its members, and the observed. Both are NaN where they are missing."""
    climate, when = model.climate, data.init_times[start.number : start.number + 1]
    normal = _on_dates(model, when, climate.forecast_normal)
    observed_normal = normal + _on_dates(model, when, climate.bias)

    def draws(count: int, key: int) -> Tensor | None:
        white = (count, len(start.observed), climate.knots)
        return climate.ties(standard_normal(white, 5, start.number, key)) if climate.ties else None

    def blocks() -> Iterator[Tensor]:
        for key, block in enumerate(start.members, 1):
            positions = climate.position(block[:, :, model.spec.data.target_index])
            anomalies = climate.anomalies(positions, normal, observed_normal, draws(len(block), key))
            yield anomalies.values.masked_fill_(positions.isnan(), torch.nan)

    return blocks(), climate.observed_anomalies(climate.position(start.observed[None]), observed_normal, draws(1, 0))[0]


def _held_out(model: WithClimate, data: TrainingData, sample: Sample) -> tuple[Trial, Tensor]:
    """The sample's held-out anomalies, and by how much their squares exceed those of the years that were fitted."""
    climate, points = model.climate, sample.points
    normal, bias = (
        _on_dates(model, data.init_times, points.of(its))[:, None] for its in (climate.forecast_normal, climate.bias)
    )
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


def _moments(model: WithClimate, data: TrainingData, inflation: Tensor, pooling: float, cells: float) -> Moments:
    schema = model.spec.data
    sums = torch.zeros(5, len(schema.leads), *schema.grid, dtype=torch.float64)
    for start in data.starts():
        blocks, observed = _anomalies(model, data, start)
        sums += statistics_of(*mean_and_variance(blocks), observed)
    area = torch.from_numpy(schema.area_weights())
    return pooled_moments(inflated(data.total(sums), inflation), data.members, area, pooling, cells)


def _size(variance: Tensor) -> Tensor:
    """A deviation that one can divide by: 1 where nothing is known, and never tiny beside the others."""
    deviation = variance.clamp(min=0).sqrt()
    usual = deviation[deviation > 0].median().nan_to_num(1.0)
    return torch.where(deviation > 0, deviation.clamp(min=1e-3 * usual), usual)


def _spectra(model: AnomalyTransformer, data: TrainingData, known: Tensor) -> Tensor:
    """Of the damped ensemble's error and spread, in units of the error size, from some of the starts."""
    spectra = torch.zeros(2, len(spectrum(model.damping[None], known)), dtype=torch.float64)
    for start in data.starts():
        if start.number % -(-len(data.init_times) // SPECTRUM_STARTS) == 0:
            blocks, observed = _anomalies(model, data, start)
            errors = (model.damping * torch.cat(list(blocks)) - observed) / model.error_size.clamp(min=1e-30)
            errors, there = errors.clamp_(-10, 10), ~errors.isnan().any(0)
            spread = spectrum(errors - errors.mean(0), there) * data.members / (data.members - 1)
            error = model.inflation[2] * spectrum(errors.mean(0, keepdim=True), there) - spread / data.members
            spectra += torch.stack([error, spread])
    return data.total(spectra)


def _fit_start(model: AnomalyTransformer, data: TrainingData, sample: Sample) -> dict[str, float]:
    trial, inflation = _held_out(model, data, sample)
    recipe = departures.choose_independent(trial, with_noise=model.noise is not None)
    moments = _moments(model, data, inflation, recipe.pooling, sample.cells)
    damping, noise_variance = recipe.solve(moments)
    model.damping.copy_(damping)
    model.anomaly_size.copy_(_size(moments.signal + moments.variance))
    model.error_size.copy_(moments.error(damping).sqrt())
    model.noise_size.copy_((noise_variance / moments.error(damping).clamp(min=1e-30)).sqrt().clamp(max=1))
    model.independent_cells.fill_(sample.cells)
    model.inflation.copy_(inflation)
    if model.noise:
        fit_noise_scales(model, *_spectra(model, data, moments.observed > 0), moments.observed > 0)  # type: ignore[call-arg]
    inputs.fit_climatologies(model, data, sample.mode_weights)
    noise = max(recipe.noise, recipe.damping * float(model.noise_size.square().mean() > 0.01))
    return {"damping": recipe.damping} | ({"noise": noise} if model.noise else {})


def _choose_scaling(model: BiasRemoval, sample: Sample) -> None:
    """A bounded variable is shifted, unless held-out years show that scaling is better. An amount is always scaled."""
    trial, normals = departures.trial_of(sample), (sample.normal, sample.observed_normal)
    positions = model.climate.position(sample.members)
    model.scaling.fill_(trial.weight_of(lambda share: trial.crps(model.moved(positions, *normals, share))))


def _fit_drizzle(model: BiasRemoval, sample: Sample) -> None:
    """The threshold, shared by all points, under which the forecast falls as often as the observations are dry."""
    span, known = model.climate.span, ~sample.observed.isnan()
    assert span
    of_normal = span.position(sample.members) / span.inside(sample.normal, SCALING_MARGIN)
    relative = of_normal[known.expand_as(of_normal)].numpy()
    dry_share = float((span.position(sample.observed[known]) == 0).float().mean())
    drizzle = np.quantile(relative, dry_share) if dry_share > 0 else 0.0
    if left := (relative - drizzle).clip(min=0).mean():
        model.drizzle.fill_(drizzle)
        model.intensity.fill_(relative.mean() / left)


@torch.no_grad()
def fit_statistics(model: Corrector, data: TrainingData) -> dict[str, float]:
    """Fit a model that is on the CPU. Returns the weight, from 0 to 1, of each departure from the raw forecast."""
    if not isinstance(model, WithClimate):
        assert isinstance(model, Transformer)
        inputs.fit_overall(model, data)
        return {}
    sample = fit_normals(model.climate, model.spec, data, sample_points(model.spec.data, data))
    kept = dict(sample.kept)
    if model.climate.ties:
        kept["shape"] = departures.fit_shape(model.climate, sample, always=isinstance(model, QuantileMapping))
    if isinstance(model, AnomalyTransformer):
        kept |= _fit_start(model, data, sample)
    elif isinstance(model, MemberByMember):
        trial, inflation = _held_out(model, data, sample)
        recipe = departures.choose_coupled(trial)
        model.moments.copy_(
            torch.stack(recipe.solve(_moments(model, data, inflation, recipe.pooling, sample.cells)), 1)
        )
        kept |= {"spread": max(recipe.spread, recipe.signal), "signal": recipe.signal}
    elif isinstance(model, QuantileMapping):
        moments = _moments(model, data, _held_out(model, data, sample)[1], 60.0, sample.cells)
        model.anomaly_size.copy_(_size(moments.signal + moments.variance))
        anomalies = (_anomalies(model, data, start) for start in data.starts())
        fit_mapping(model, anomalies, moments.observed.sqrt(), data)
    elif isinstance(model, BiasRemoval) and model.climate.span:
        (_fit_drizzle if model.scaling else _choose_scaling)(model, sample)
    return kept
