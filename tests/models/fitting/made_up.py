"""Fitting and applying models on arrays in memory, without shards or epochs."""

import numpy as np
import scoringrules
import torch

from poet_hpc.config.model import ModelConfig
from poet_hpc.fields.contract import InputField, Schema
from poet_hpc.models import (
    AnomalyTransformer,
    ContextTransformer,
    ModelSpec,
    Network,
    Start,
    TrainingData,
    build_model,
    fit_context,
    fit_statistics,
)
from poet_hpc.models.statistics.calendar import Calendar

GRID = (6, 10)
TEMPERATURE = InputField(name="t", units="K")


def monthly(years, months=range(1, 13)):
    return np.array([f"{year}-{month:02d}-01" for year in years for month in months], "datetime64[s]")


def batch_of(model, times, members, whole):
    """`members` are (start, member, lead, ...). A unit is a start's `whole` ensemble, or else one member."""
    starts, size, leads = members.shape[:3]
    fields, ids = torch.as_tensor(members).float()[:, :, :, None], np.tile(np.arange(size), (starts, 1))
    if not whole:
        times, fields, ids = times.repeat(size), fields.flatten(0, 1)[:, None], ids.reshape(-1, 1)
    periods = times[:, None, None] + np.tile([0, 7], (leads, 1)).astype("timedelta64[D]")
    return model.make_batch(fields, times, periods, ids, np.tile(np.arange(leads), (len(times), 1)), [0])


def _silence_network(model):
    """Before its first step a network gives zeros, which need not be computed."""
    for weight in model.departures().values():
        weight.data.zero_()
    outputs = 1 + len(model.noise.scales)
    model.run_network = lambda batch, *_: torch.zeros(*batch.fields.shape[:3], outputs, *model.spec.data.grid)


def fitted(kind, times, members, observed, field=TEMPERATURE, trend=True):
    """From `members` (start, member, lead, latitude, longitude), and `observed` without the member."""
    (size, leads, rows, columns), members = members.shape[1:], torch.as_tensor(members).float()
    schema = Schema(
        target=field.name,
        fields=[field.model_copy(update={"mean": float(members.nanmean())})],
        static=[],
        leads=[168 * (lead + 1) for lead in range(leads)],
        lead_units="hours",
        period="7d",
        latitude=list(range(rows - 1, -1, -1)),
        longitude=list(range(columns)),
        is_global=False,
    )
    config, calendar = ModelConfig(kind=kind, trend=trend), Calendar.of(times, trend)
    model = build_model(ModelSpec(model=config, data=schema, calendar=calendar, seed=0, training_members=size))
    starts = [
        Start(number, members[number, :, :, None].split(8), torch.as_tensor(observed[number]).float())
        for number in range(len(times))
    ]
    data = TrainingData(times, size, lambda: starts, lambda tensor: tensor)
    model.spec = model.spec.keeping(fit_statistics(model, data))
    if isinstance(model, AnomalyTransformer):
        _silence_network(model)
    if isinstance(model, ContextTransformer):

        def run(start):
            its = slice(start.number, start.number + 1)
            return [model.members(batch_of(model, times[its], members[its], whole=False), widened=False)]

        model.spec = model.spec.keeping(fit_context(model, Network(data, np.ones(len(times), bool), run, False)))
    return model


@torch.no_grad()
def apply(model, times, members):
    batch = batch_of(model, times, members, model.spec.model.traits.mixes_members)
    if not isinstance(model, ContextTransformer):
        return model(batch).reshape(members.shape).numpy()
    own, raw = model.contribution(batch)
    size = members.shape[1]
    mean = own.unflatten(0, (-1, size)).mean(1).repeat_interleave(size, dim=0)
    return model.calibrated(batch, own, raw, mean, torch.tensor(size)).reshape(members.shape).numpy()


def acrps(members, observed):
    members, observed = np.asarray(members, float), np.asarray(observed, float)
    return scoringrules.crps_ensemble(observed, members, 1, estimator="pwm").mean()


def spread_error(members, observed):
    size = members.shape[1]
    return np.sqrt((size + 1) / size * members.var(1, ddof=1).mean() / np.mean((members.mean(1) - observed) ** 2))
