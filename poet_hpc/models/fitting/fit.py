"""Fitting each kind of model, up to its first step of training."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from poet_hpc.models.baselines import BiasRemoval, Emos, MemberByMember, QuantileMapping
from poet_hpc.models.climate import AnomalyCorrector, has_normal_scores
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.files.model_file import build_model
from poet_hpc.models.fitting import baselines
from poet_hpc.models.fitting.climate import ClimateChoice, choose_climate, fit_climate
from poet_hpc.models.fitting.data import Sampler, TrainingData
from poet_hpc.models.fitting.spatial_filter import propose_filter, with_curve
from poet_hpc.models.fitting.statistical import Damping, choose_damping, fit_location, fit_noise
from poet_hpc.models.fitting.trial import POOLINGS
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import log_transformed
from poet_hpc.models.statistics.spatial_filter import SpatialFilter
from poet_hpc.models.trajectory import AnomalyTransformer


def store(model: Corrector, state: Mapping[str, Tensor]) -> None:
    unknown = model.load_state_dict(state, strict=False).unexpected_keys
    assert not unknown, unknown


def _fit_paper_form(model: Corrector, data: TrainingData) -> dict[str, Tensor]:
    """One mean and deviation for each field, as in the paper; for precipitation, those of its logarithm."""
    schema = model.spec.data
    sums = torch.zeros(3, len(schema.fields), dtype=torch.float64)
    for batch in (batch for block in data.blocks(model) for batch in block.batches):
        for field, values in enumerate(log_transformed(batch.fields, schema).unbind(3)):
            values = values.double()
            sums[:, field] += torch.stack([values.isfinite().sum(), values.nansum(), values.square().nansum()])
    count, total, squares = data.total(sums)[..., None, None]
    mean = total / count
    deviation = (squares / count - mean**2).clamp(min=0).sqrt()
    return {"field_mean": mean, "field_std": deviation.where(deviation > 1e-6 * mean.abs(), 1.0)}


def _choose(reader: Corrector, data: TrainingData, sampler: Sampler) -> tuple[ClimateChoice, Damping]:
    """The climate and the damping of the members as they are, unless filtering them first clearly gains."""
    spec, unfiltered = reader.spec, SpatialFilter(reader.spec.data)
    may_add_noise = spec.model.noise_channels > 0 or not spec.model.is_network
    choice = choose_climate(reader, unfiltered, data, sampler)
    if choice.kept().get("shape"):  # one curve mends most of that, and leaves less to each place's bias
        choice = choose_climate(reader, with_curve(unfiltered, reader, data, sampler), data, sampler)
    if spec.model.kind in ("bias", "qm", "mbm"):
        return choice, Damping(POOLINGS[0])
    best, evidence = (choice, choose_damping(choice.trial, may_add_noise)), choice.trial.evidence
    if spec.model.is_network and (spatial := propose_filter(reader, data, sampler, evidence)).filters:
        spatial = with_curve(spatial, reader, data, sampler) if has_normal_scores(spec) else spatial
        choice = choose_climate(reader, spatial, data, sampler)
        filtered = choice, choose_damping(choice.trial, may_add_noise)
        best = evidence.choose("filter", best, [filtered], lambda tried: tried[1].scores(tried[0].trial))
    return best


@torch.no_grad()
def fit_statistics(spec: ModelSpec, data: TrainingData) -> Corrector:
    """A model of that description, with all that is fitted before training. Its own spec says what was kept."""
    if not spec.has_climatology:
        if spec.data.places.borrowed_cases:
            spec = spec.model_copy(update={"unobserved": Sampler(Corrector(spec), data).unobserved})
        paper = build_model(spec)
        store(paper, _fit_paper_form(paper, data))
        return paper

    reader = Corrector(spec)
    sampler = Sampler(reader, data)
    choice, damping = _choose(reader, data, sampler)
    model = build_model(
        spec.model_copy(update={"calendar": choice.calendar(spec.calendar), "unobserved": sampler.unobserved})
    )
    assert isinstance(model, AnomalyCorrector)
    model.filter.load_state_dict(choice.filter.state_dict())
    store(model, fit_climate(model, choice, data, sampler))
    trial, kept = choice.trial, choice.kept()

    if isinstance(model, BiasRemoval):
        store(model, baselines.fit_scaling(model, choice))
    elif isinstance(model, QuantileMapping):
        store(model, baselines.fit_mapping(model, data, sampler, trial))
    elif isinstance(model, MemberByMember):
        state, calibrated = baselines.fit_member_by_member(model, data, sampler, trial)
        store(model, state)
        kept |= calibrated
    elif isinstance(model, AnomalyTransformer | Emos):
        location = fit_location(model, data, sampler, trial, damping)
        store(model, location.state)
        kept |= {"damping": damping.share > 0, "regression": location.has_regression}
        if model.noise:
            noise = fit_noise(
                model, model.noise, data, sampler, replace(trial, members=location.members), damping.pooling
            )
            noise["noise_size"] *= damping.has_noise
            store(model, {name: tensor for name, tensor in noise.items() if name in model.state_dict()})
        if spec.has_emos:
            store(model, baselines.fit_emos(model, choice, location, sampler))
        if spec.model.is_network:
            kept = {"filter": model.filter.filters} | kept | {"noise": damping.has_noise}
    model.spec = model.spec.keeping(kept)
    return model
