"""Fitting each kind of model, up to its first step of training."""

import numpy as np
import torch

from poet_hpc.models.anomaly_transformer import AnomalyTransformer
from poet_hpc.models.baselines import SCALING_MARGIN, Baseline, BiasRemoval, MemberByMember, QuantileMapping
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.fitting import departures, filtering, inputs
from poet_hpc.models.fitting.anomalies import anomalies_of, deviation_of, fitted_moments, held_out_trial
from poet_hpc.models.fitting.data import TrainingData, sample_points
from poet_hpc.models.fitting.linear_start import fit_linear_start
from poet_hpc.models.fitting.mapping import fit_mapping
from poet_hpc.models.fitting.normals import Sample, fit_normals
from poet_hpc.models.transformer import Transformer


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
    if isinstance(model, AnomalyTransformer):
        return fit_linear_start(model, data)
    if not isinstance(model, Baseline):
        assert isinstance(model, Transformer)
        inputs.fit_overall(model, data)
        return {}
    schema = model.spec.data
    sample = fit_normals(model.climate, model.spec, data, sample_points(schema, data))
    if isinstance(model, MemberByMember | QuantileMapping) and filtering.propose_curve(
        model.filter, schema, data, sample
    ):
        data = filtering.filtered(data, model.filter, schema)
        sample = fit_normals(model.climate, model.spec, data, sample.points)
    kept = dict(sample.kept)
    if model.climate.ties:
        kept["shape"] = departures.fit_shape(model.climate, sample, always=isinstance(model, QuantileMapping))
    if isinstance(model, MemberByMember):
        trial, inflation = held_out_trial(model, data, sample)
        recipe = departures.choose_coupled(trial)
        model.moments.copy_(
            torch.stack(recipe.solve(fitted_moments(model, data, inflation, recipe.pooling, sample.cells)), 1)
        )
        kept |= {"spread": max(recipe.spread, recipe.signal), "signal": recipe.signal}
        kept |= {"shape": 1.0} if model.filter.bends else {}
    elif isinstance(model, QuantileMapping):
        moments = fitted_moments(model, data, held_out_trial(model, data, sample)[1], 60.0, sample.cells)
        model.anomaly_size.copy_(deviation_of(moments.signal + moments.variance))
        anomalies = (anomalies_of(model, data, start) for start in data.starts())
        fit_mapping(model, anomalies, moments.observed.sqrt(), data)
    elif isinstance(model, BiasRemoval) and model.climate.span:
        (_fit_drizzle if model.scaling else _choose_scaling)(model, sample)
    return kept
