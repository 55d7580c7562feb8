"""Fitting and applying models on arrays in memory, without shards or epochs."""

import numpy as np
import scoringrules
import torch

from poet_hpc.config.model import ModelConfig
from poet_hpc.fields.contract import InputField, Schema
from poet_hpc.models import ContextTransformer, ModelSpec, Starts, TrainingData, fit_context, fit_statistics, store
from poet_hpc.models.statistics.calendar import Calendar

GRID = (6, 10)
TEMPERATURE = InputField(name="t", units="K")


def monthly(years, months=range(1, 13)):
    return np.array([f"{year}-{month:02d}-01" for year in years for month in months], "datetime64[s]")


def with_field_axis(members):
    members = torch.as_tensor(members).float()
    return members if members.dim() == 6 else members[:, :, :, None]


def batch_of(model, times, members, draws=1):
    """`members` are (start, member, lead, ...), with or without an axis of fields."""
    starts, size, leads = members.shape[:3]
    periods = times[:, None, None] + np.tile([0, 7], (leads, 1)).astype("timedelta64[D]")
    ids, lead_numbers = (np.tile(np.arange(count), (starts, 1)) for count in (size, leads))
    return model.make_batch(with_field_axis(members), times, periods, ids, lead_numbers, [0], draws)


def training_data(schema, times, members, observed):
    fields, truth = with_field_axis(members), torch.as_tensor(observed).float()[:, None]

    def block(numbers):
        def batches(model):
            return [batch_of(model, times[numbers], fields[numbers])]

        return Starts(numbers, truth[numbers], lambda: fields[numbers, :, :, 0], batches)

    blocks = np.array_split(np.arange(len(times)), 4)[: len(times)]
    return TrainingData(schema, times, members.shape[1], lambda: map(block, blocks), lambda tensor: tensor)


def fitted(kind, times, members, observed, field=TEMPERATURE, trend=True, others=(), **of_schema):
    """From `members` (start, member, lead, latitude, longitude), and `observed` without the member.

    With `others`, which describe further fields, the members have an axis of fields after the leads.
    """
    size, leads, _, rows, columns = with_field_axis(members).shape[1:]
    schema = Schema(
        target=field.name,
        fields=[field.model_copy(update={"mean": float(with_field_axis(members)[:, :, :, 0].nanmean())}), *others],
        static=[],
        leads=[168 * (lead + 1) for lead in range(leads)],
        lead_units="hours",
        period="7d",
        latitude=list(range(rows - 1, -1, -1)),
        longitude=list(range(columns)),
        is_global=False,
        **of_schema,
    )
    config, calendar = ModelConfig(kind=kind, trend=trend), Calendar.of(times, trend)
    data = training_data(schema, times, members, observed)
    model = fit_statistics(ModelSpec(model=config, data=schema, calendar=calendar, seed=0, training_members=size), data)
    if model.spec.model.is_network:
        # Before its first step the head ignores the trunk, which need not be computed.
        model.run_network = lambda batch, *_: torch.zeros(*batch.fields.shape[:3], rows, columns, 1)
    if isinstance(model, ContextTransformer):
        state, kept = fit_context(model, data, np.ones(len(times), bool))
        store(model, state)
        model.spec = model.spec.keeping(kept)
    return model


@torch.no_grad()
def apply(model, times, members, draws=1):
    batch = batch_of(model, times, members, draws)
    if isinstance(model, ContextTransformer):
        return model.calibrated(batch, model.contribution(batch)).numpy()
    return model(batch).numpy()


def acrps(members, observed):
    members, observed = np.asarray(members, float), np.asarray(observed, float)
    return scoringrules.crps_ensemble(observed, members, 1, estimator="pwm").mean()


def crps(members, observed):
    members, observed = np.asarray(members, float), np.asarray(observed, float)
    return scoringrules.crps_ensemble(observed, members, 1, estimator="qd").mean()


def spread_error(members, observed):
    size = members.shape[1]
    return np.sqrt((size + 1) / size * members.var(1, ddof=1).mean() / np.mean((members.mean(1) - observed) ** 2))
