"""Fitting each kind of model, up to its first step of training."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from poet_hpc.models.climate import AnomalyCorrector, has_normal_scores
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.files.model_file import build_model
from poet_hpc.models.fitting.baselines import fit_mapping, fit_moments, fit_scaling
from poet_hpc.models.fitting.climate import ClimateChoice
from poet_hpc.models.fitting.context import choose_calibration
from poet_hpc.models.fitting.data import Starts, Summary, TrainingData
from poet_hpc.models.fitting.noise import fit_noise
from poet_hpc.models.fitting.spatial_filter import propose_filter, with_curve
from poet_hpc.models.fitting.statistical import Damping, choose_damping, fit_emos, fit_location
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import StatisticalModel, log_transformed
from poet_hpc.models.statistics.spatial_filter import SpatialFilter


def store(model: Corrector, state: Mapping[str, Tensor]) -> None:
    """Gives the model those of the tensors that its kind has."""
    model.load_state_dict(state, strict=False)


def _fit_paper_form(spec: ModelSpec, data: TrainingData) -> Corrector:
    """One mean and deviation for each field, as in the paper; for precipitation, those of its logarithm."""
    unobserved = data.sampler.unobserved if spec.data.places.borrowed_cases else []
    model = build_model(spec.model_copy(update={"unobserved": unobserved})).to(torch.get_default_device())

    def summarise(block: Starts) -> Summary:
        sums = torch.zeros(3, len(spec.data.fields), dtype=torch.float64)
        for batch in block.batches(model):
            for field, values in enumerate(log_transformed(batch.fields, spec.data).unbind(3)):
                values = values.double()
                sums[:, field] += torch.stack([values.isfinite().sum(), values.nansum(), values.square().nansum()])
        return Summary(sums=[*sums[..., None, None]])

    count, total, squares = data.stream(summarise).sums
    mean = total / count
    deviation = (squares / count - mean**2).clamp(min=0).sqrt()
    store(model, {"field_mean": mean, "field_std": deviation.where(deviation > 1e-6 * mean.abs(), 1.0)})
    return model


def _choose_climate(spec: ModelSpec, data: TrainingData) -> ClimateChoice:
    unfiltered = SpatialFilter(spec.data)
    choice = ClimateChoice.of(spec, data, unfiltered)
    # One curve mends most of a wrong shape, and leaves less to each place's bias.
    return ClimateChoice.of(spec, data, with_curve(unfiltered, data)) if choice.has_own_shape else choice


def _with_climate(spec: ModelSpec, data: TrainingData, choice: ClimateChoice) -> AnomalyCorrector:
    spec = spec.model_copy(update={"calendar": choice.means.calendar, "unobserved": data.sampler.unobserved})
    model = build_model(spec.keeping(choice.kept())).to(torch.get_default_device())
    assert isinstance(model, AnomalyCorrector)
    store(model, choice.tensors(data))
    return model


def _fit_baseline(spec: ModelSpec, data: TrainingData) -> Corrector:
    choice = _choose_climate(spec, data)
    model = _with_climate(spec, data, choice)
    if spec.model.kind == "qm":
        store(model, fit_mapping(model, data, choice.trial))
    elif spec.model.kind == "mbm":
        calibration = choose_calibration(choice.trial)
        store(model, {"moments": fit_moments(model, data, choice.trial, calibration)})
        model.spec = model.spec.keeping(calibration.kept())
    elif model.climate.range.is_bounded:
        store(model, fit_scaling(choice.means, spec.data.target_field.nonnegative))
    return model


def _choose_filter(spec: ModelSpec, data: TrainingData) -> tuple[ClimateChoice, Damping]:
    """The climate and the damping of the members as they are, unless filtering them first clearly gains."""

    def with_damping(choice: ClimateChoice) -> tuple[ClimateChoice, Damping]:
        return choice, choose_damping(choice.trial, spec.model.noise_channels > 0 or not spec.model.is_network)

    unfiltered = with_damping(_choose_climate(spec, data))
    if not (spec.model.is_network and (spatial := propose_filter(data, spec.calendar)).filters):
        return unfiltered
    spatial = with_curve(spatial, data) if has_normal_scores(spec) else spatial
    filtered = with_damping(ClimateChoice.of(spec, data, spatial))
    return data.sampler.evidence.choose("filter", unfiltered, [filtered], lambda pair: pair[1].scores(pair[0].trial))


def _fit_statistical_model(spec: ModelSpec, data: TrainingData) -> Corrector:
    choice, damping = _choose_filter(spec, data)
    model = _with_climate(spec, data, choice)
    assert isinstance(model, StatisticalModel)
    store(model, data.once((choice.means, "inputs"), lambda: choice.means.of_inputs(data, model)))
    location = fit_location(model, data, choice.trial, damping)
    store(model, location.state)
    if model.noise:
        noise = fit_noise(model, model.noise, data, replace(choice.trial, members=location.members), damping.pooling)
        store(model, noise | {"noise_size": noise["noise_size"] * damping.has_noise})
    if spec.has_emos:
        store(model, fit_emos(model, choice.trial, location, data))
    kept = {"damping": damping.share > 0, "regression": location.has_regression}
    if spec.model.is_network:
        kept |= {"filter": model.filter.filters, "noise": damping.has_noise}
    model.spec = model.spec.keeping(kept)
    return model


@torch.no_grad()
def fit_statistics(spec: ModelSpec, data: TrainingData) -> Corrector:
    """A model of that description, with all that is fitted before training. Its own spec says what was kept."""
    if not spec.has_climatology:
        return _fit_paper_form(spec, data)
    return _fit_statistical_model(spec, data) if spec.model.is_network or spec.has_emos else _fit_baseline(spec, data)
