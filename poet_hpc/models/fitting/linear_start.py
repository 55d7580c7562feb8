"""What a network of anomalies is before its first step: a filter, the two climates, damping and noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from poet_hpc.models.anomaly_transformer import AnomalyTransformer
from poet_hpc.models.climate import Anomalies
from poet_hpc.models.fitting import departures, filtering, inputs
from poet_hpc.models.fitting.anomalies import anomalies_of, deviation_of, fitted_moments, held_out_trial, normals_of
from poet_hpc.models.fitting.data import Points, Start, TrainingData, sample_points
from poet_hpc.models.fitting.noise_scales import fit_noise_scales, spectrum
from poet_hpc.models.fitting.normals import Sample, fit_normals

SPECTRUM_STARTS = 100


@dataclass(frozen=True)
class _Candidate:
    """The choices that held-out years make for some form of the raw members, and the score that they then get."""

    data: TrainingData
    sample: Sample
    inflation: Tensor
    recipe: departures.Independent
    kept: dict[str, float]
    crps: Tensor  # (start, lead, 1, point), in physical units


def _candidate(model: AnomalyTransformer, data: TrainingData, points: Points) -> _Candidate:
    """This leaves the model with the candidate's climate."""
    climate = model.climate
    sample = fit_normals(climate, model.spec, data, points)
    kept = sample.kept | ({"shape": departures.fit_shape(climate, sample, always=False)} if climate.ties else {})
    trial, inflation = held_out_trial(model, data, sample)
    recipe, members = departures.choose_independent(trial, with_noise=model.noise is not None)
    values = climate.decode(members, Anomalies(members, sample.observed_normal, torch.zeros(())))
    return _Candidate(data, sample, inflation, recipe, kept, departures.trial_of(sample).crps(values))


def _best_candidate(model: AnomalyTransformer, data: TrainingData) -> _Candidate:
    """The members as they are, unless filtering them first is clearly better."""
    schema, span, points = model.spec.data, model.climate.span, sample_points(model.spec.data, data)
    plain = _candidate(model, data, points)
    shortfalls = torch.ones(2)
    if span and span.takes_root:  # the square of a mean root falls short of the mean
        known, sample = ~plain.sample.observed.isnan(), plain.sample
        pairs = (sample.members.mean(1, keepdim=True), sample.normal), (sample.observed, sample.observed_normal)
        shortfalls = torch.stack([values[known].sum() / span.value(normal)[known].sum() for values, normal in pairs])

    def in_units(start: Start) -> Tensor:
        normals = torch.cat(normals_of(model, data, start))
        return shortfalls.nan_to_num(1, 1)[:, None, None, None] * span.value(normals) if span else normals

    if not filtering.propose_filter(model.filter, schema, data, plain.sample, in_units):
        return plain
    plain_climate = {name: table.clone() for name, table in model.climate.state_dict().items()}
    filtered = _candidate(model, filtering.filtered(data, model.filter, schema), points)
    trial, gains = departures.trial_of(plain.sample), plain.crps - filtered.crps
    # Once the distribution is known to be wrong, the curve is the simpler way to mend it, and need only be no worse.
    is_simpler = not model.filter.filters and plain.kept.get("shape", 0) > 0.5 and trial.mean(gains) > 0
    if is_simpler or trial.support(gains) > 0.5:
        return filtered
    filtering.drop_filter(model.filter)
    model.climate.load_state_dict(plain_climate)
    return plain


def _spectra(model: AnomalyTransformer, data: TrainingData, known: Tensor) -> Tensor:
    """Of the damped ensemble's error and spread, in units of the error size, from some of the starts."""
    spectra = torch.zeros(2, len(spectrum(model.damping[None], known)), dtype=torch.float64)
    for start in data.starts():
        if start.number % -(-len(data.init_times) // SPECTRUM_STARTS) == 0:
            blocks, observed = anomalies_of(model, data, start)
            errors = (model.damping * torch.cat(list(blocks)) - observed) / model.error_size.clamp(min=1e-30)
            errors, there = errors.clamp_(-10, 10), ~errors.isnan().any(0)
            spread = spectrum(errors - errors.mean(0), there) * data.members / (data.members - 1)
            error = model.inflation[2] * spectrum(errors.mean(0, keepdim=True), there) - spread / data.members
            spectra += torch.stack([error, spread])
    return data.total(spectra)


def fit_linear_start(model: AnomalyTransformer, raw: TrainingData) -> dict[str, float]:
    """Returns the weight, from 0 to 1, of each departure from the raw forecast."""
    best = _best_candidate(model, raw)
    moments = fitted_moments(model, best.data, best.inflation, best.recipe.pooling, best.sample.cells)
    damping, noise_variance = best.recipe.solve(moments)
    model.damping.copy_(damping)
    model.anomaly_size.copy_(deviation_of(moments.signal + moments.variance))
    model.error_size.copy_(moments.error(damping).sqrt())
    model.noise_size.copy_((noise_variance / moments.error(damping).clamp(min=1e-30)).sqrt().clamp(max=1))
    model.independent_cells.fill_(best.sample.cells)
    model.inflation.copy_(best.inflation)
    inputs.fit_climatologies(model, raw, best.sample.mode_weights)

    kept = {"filter": float(model.filter.filters)} | best.kept | {"damping": best.recipe.damping}
    if model.filter.bends:
        kept["shape"] = 1.0
    if model.noise:
        error, spread = _spectra(model, best.data, moments.observed > 0)
        fit_noise_scales(model, error, spread, moments.observed > 0)
        kept["noise"] = max(best.recipe.noise, best.recipe.damping * float(model.noise_size.square().mean() > 0.01))
    return kept
