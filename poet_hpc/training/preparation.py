"""From a config and shards to a model that is ready for its first step."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from poet_hpc.config.model import WHAT_CAN_DRAW, ModelConfig
from poet_hpc.config.run import Config, differences
from poet_hpc.errors import UserError, some_of
from poet_hpc.models import (
    Batch,
    Calendar,
    ContextTransformer,
    Corrector,
    ModelSpec,
    Starts,
    TrainingData,
    Transformer,
    fit_context,
    fit_statistics,
    read_model,
    store,
    year_of,
)
from poet_hpc.parallel import hardware
from poet_hpc.parallel.mpi import share
from poet_hpc.parallel.plan import Planner, Samples
from poet_hpc.parallel.world import World
from poet_hpc.progress import track
from poet_hpc.shards import ShardSet, seen_dates
from poet_hpc.training.feed import decode, read_packed
from poet_hpc.version import __version__

log = logging.getLogger(__name__)

CPU_VALUES_AT_ONCE = 1 << 22
GPU_VALUES_AT_ONCE = 1 << 25
SUMMED_AT_ONCE = 1 << 24


def _with_trunk(config: Config) -> ModelConfig:
    model, donor = config.model, config.train.init_from
    if not model.is_network:
        return model.model_copy(update={"trunk": None})
    of_donor = read_model(donor).spec.model.trunk if donor and donor.exists() else None
    return model.model_copy(
        update={"trunk": model.trunk or ("poet" if model.needs_poet_trunk else of_donor or "light")}
    )


def describe_model(config: Config, shards: ShardSet) -> ModelSpec:
    packed = len(shards.member_ids)
    members = config.train.members or packed
    if members > packed:
        raise UserError(f"train.members is {members}, but the shards in {shards.folder} hold only {packed} members.")
    if packed == 1 and not config.model.can_draw and config.model.kind not in ("bias", "qm"):
        raise UserError(
            f"This {config.model.kind} model needs at least 2 members, and the forecasts have one. To make an ensemble "
            f"of a single forecast, change model.kind: {WHAT_CAN_DRAW}."
        )
    if config.model.traits.games_fair_scores and config.train.loss in ("acrps", "almost_fair"):
        log.warning(
            "An ensemble transformer lets members see each other, so the fair score '%s' rewards it for "
            "over-dispersion: aCRPS will flatter it. Watch valid/spread_error, and run `poet-hpc audit`.",
            config.train.loss,
        )
    return ModelSpec(
        model=_with_trunk(config),
        data=shards.schema,
        calendar=Calendar.of(
            shards.init_times[shards.splits["fit"]], config.model.trend, shards.schema.lead_units == "months"
        ),
        seed=config.train.seed,
        training_members=members if config.model.is_network else packed,
        validation_years=np.unique(year_of(shards.init_times[shards.splits["valid"]])).tolist(),
        provenance={
            "poet_hpc": __version__,
            "torch": str(torch.__version__),
            "shards": shards.fingerprint,
            "loss": config.train.loss if config.model.is_network else None,
            **seen_dates(shards, config.data.splits),
        },
    )


def make_planner(config: Config, spec: ModelSpec, world: World) -> Planner:
    leads = len(spec.data.leads)
    traits = spec.model.traits
    images = (leads if traits.sees_all_leads or not traits.mixes_members else 1) * (
        spec.training_members if traits.mixes_members else 1
    )
    points = images * max(spec.data.points, spec.data.places.count)
    held = config.train.trajectories_in_memory
    in_memory = max(1, held * leads // images) if held else hardware.samples_in_memory(world.device, points)
    # GPUs may differ, and a group's ranks must cut a batch into the same rounds.
    in_memory = min(world.allgather(in_memory))
    per_chunk = hardware.samples_per_chunk(world.device, points)
    return Planner(world.layout, leads, not traits.mixes_members, per_chunk, in_memory, traits.sees_all_leads)


def _as_default(device: torch.device) -> AbstractContextManager:
    """Torch then looks at every call, which a CPU can be spared."""
    return nullcontext() if device == torch.get_default_device() else device


def _training_data(shards: ShardSet, starts: np.ndarray, world: World, trajectories: int) -> TrainingData:
    """On the rank's device, in blocks of starts whose batches have about so many `trajectories`."""
    schema, device = shards.schema, world.device
    members, leads = np.arange(len(shards.member_ids)), np.arange(len(schema.leads))
    own = share(len(starts), world.rank, world.size)
    numbers = np.array(own or [0])  # a rank with no start of its own works on the first, and adds nothing
    at_once = max(1, trajectories // len(members))

    def chunks(block: np.ndarray, fields: int | slice) -> Iterator[tuple[Samples, Tensor]]:
        for some in np.split(members, range(trajectories, len(members), trajectories)):
            samples = Samples(block, np.tile(some, (len(block), 1)), np.tile(leads, (len(block), 1)))
            codes, packing = (part[:, :, :, fields].to(device) for part in read_packed(shards, samples))
            yield samples, decode(codes, packing, shards.has_missing)

    def target(block: np.ndarray) -> Tensor:
        return torch.cat([values for _, values in chunks(block, schema.target_index)], dim=1)

    def batches(block: np.ndarray, model: Corrector) -> Iterator[Batch]:
        for samples, fields in chunks(block, slice(None)):
            facts = shards.init_times[block], shards.periods[block], shards.member_ids[samples.members], samples.leads
            with torch.device("cpu"):
                batch = model.make_batch(torch.empty(0), *facts, [0])
            yield replace(batch.to(device), fields=fields)

    def blocks() -> Iterator[Starts]:
        cuts = np.split(numbers, range(at_once, len(numbers), at_once))
        for some in track(cuts, "Fitting statistics", len(cuts)):
            observed = torch.as_tensor(shards.read_observations(starts[some], np.tile(leads, (len(some), 1))))
            yield Starts(some, observed[:, None], partial(target, starts[some]), partial(batches, starts[some]))

    def total(tensor: Tensor) -> Tensor:
        for piece in tensor.view(-1).split(SUMMED_AT_ONCE) if world.size > 1 else ():
            piece.copy_(world.total(piece if own else piece.zero_()))
        return tensor

    return TrainingData(schema, shards.init_times[starts], len(members), blocks, total)


def _read_donor(config: Config, spec: ModelSpec) -> Transformer | None:
    if not config.train.init_from:
        return None
    donor = read_model(config.train.init_from)
    if not (isinstance(donor, Transformer) and spec.model.is_network):
        raise UserError(
            "train.init_from needs a network on both sides: the linear baselines have no weights to pass on."
        )
    given, needed = (
        {"inputs": one.data.names, "grid": one.data.grid}
        | one.data.model_dump(include={"target", "static"})
        | one.model.model_dump(include={"anomaly", "noise_channels", "trunk"})
        for one in (donor.spec, spec)
    )
    if changes := differences(given, needed):
        raise UserError(f"train.init_from: the weights of {config.train.init_from} do not fit: {some_of(changes)}.")
    return donor


@torch.no_grad()
def _take_weights(model: Corrector, donor: Transformer) -> None:
    donated = dict(donor.named_parameters())
    for name, weight in model.named_parameters():
        if name.startswith("network."):
            # A network of an earlier design has other last inputs and outputs. Its first ones mean the same.
            shared = tuple(slice(min(sizes)) for sizes in zip(weight.shape, donated[name].shape, strict=True))
            weight[shared] = donated[name][shared]
        elif name in donated and donated[name].shape == weight.shape:
            weight.copy_(donated[name])


def fresh_model(
    config: Config, spec: ModelSpec, shards: ShardSet, world: World, shared: dict | None = None
) -> Corrector:
    donor = _read_donor(config, spec)
    schema = spec.data
    values = len(schema.leads) * len(schema.fields) * max(schema.points, schema.places.count)
    at_once = CPU_VALUES_AT_ONCE if world.device.type == "cpu" else GPU_VALUES_AT_ONCE
    data = _training_data(shards, shards.splits["fit"], world, max(1, at_once // values))
    if shared is not None:
        data = replace(data, shared=shared)
    with _as_default(world.device):
        model = fit_statistics(spec, data)
    if donor:
        _take_weights(model, donor)
    if isinstance(model, Transformer):
        model.static.copy_(torch.from_numpy(shards.static()))
    return model


def calibrate_context(model: ContextTransformer, shards: ShardSet, world: World) -> None:
    """Fit the calibration that follows the trained network."""
    starts = np.concatenate([shards.splits["train"], shards.splits["valid"]])
    schema = shards.schema
    at_once = hardware.samples_per_chunk(world.device, len(schema.leads) * max(schema.points, schema.places.count))
    is_training = np.arange(len(starts)) < len(shards.splits["train"])
    with _as_default(world.device):
        state, kept = fit_context(model, _training_data(shards, starts, world, at_once), is_training)
    store(model, state)
    model.spec = model.spec.keeping(kept)
