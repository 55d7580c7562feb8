"""From a config and shards to a model that is ready for its first step."""

import copy
import itertools
import logging
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from poet_hpc.config.run import Config, differences
from poet_hpc.errors import UserError, some_of
from poet_hpc.models import (
    Calendar,
    ContextTransformer,
    Corrector,
    Members,
    ModelSpec,
    Network,
    Start,
    TrainingData,
    Transformer,
    build_model,
    fit_context,
    fit_statistics,
    read_model,
    year_of,
)
from poet_hpc.parallel import hardware
from poet_hpc.parallel.plan import Planner, Units
from poet_hpc.parallel.shares import share
from poet_hpc.parallel.world import World
from poet_hpc.progress import track
from poet_hpc.shards import ShardSet
from poet_hpc.training.feed import decode, read_packed
from poet_hpc.version import __version__

log = logging.getLogger(__name__)

VALUES_AT_ONCE = 1 << 21
SUMMED_AT_ONCE = 1 << 24


def describe_model(config: Config, shards: ShardSet) -> ModelSpec:
    packed = len(shards.member_ids)
    members = config.train.members or packed
    if members > packed:
        raise UserError(f"train.members is {members}, but the shards in {shards.folder} hold only {packed} members.")
    if config.model.traits.games_fair_scores and config.train.loss in ("acrps", "almost_fair"):
        log.warning(
            "An ensemble transformer lets members see each other, so the fair score '%s' rewards it for "
            "over-dispersion: aCRPS will flatter it. Watch valid/spread_error, and run `poet-hpc audit`.",
            config.train.loss,
        )
    return ModelSpec(
        model=config.model,
        data=shards.schema,
        calendar=Calendar.of(shards.init_times[shards.splits["fit"]], config.model.trend),
        seed=config.train.seed,
        training_members=members if config.model.is_network else packed,
        validation_years=np.unique(year_of(shards.init_times[shards.splits["valid"]])).tolist(),
        provenance={
            "poet_hpc": __version__,
            "torch": str(torch.__version__),
            "shards": shards.fingerprint,
            "loss": config.train.loss if config.model.is_network else None,
        },
    )


def make_planner(config: Config, spec: ModelSpec, world: World) -> Planner:
    leads, by_member = len(spec.data.leads), not spec.model.traits.mixes_members
    images = leads if by_member else spec.training_members
    points = images * spec.data.points
    held = config.train.trajectories_in_memory
    in_memory = max(1, held * leads // images) if held else hardware.units_in_memory(world.device, points)
    # GPUs may differ, and a group's ranks must cut a batch into the same rounds.
    in_memory = min(world.allgather(in_memory))
    return Planner(world.layout, leads, by_member, hardware.units_per_chunk(world.device, points), in_memory)


def _training_data(shards: ShardSet, starts: np.ndarray, world: World) -> TrainingData:
    """Fitting is done on the host, since it is bound by reading."""
    schema, members = shards.schema, len(shards.member_ids)
    leads = np.arange(len(schema.leads))[None]
    at_once = max(1, VALUES_AT_ONCE // (leads.size * len(schema.fields) * schema.points))

    def blocks(start: np.ndarray) -> Iterator[Tensor]:
        for first in range(0, members, at_once):
            codes, packing = read_packed(shards, Units(start, np.arange(members)[None, first : first + at_once], leads))
            yield decode(codes, packing, shards.has_missing)[0]

    def mine() -> Iterator[Start]:
        numbers = share(len(starts), world.rank, world.size)
        for number in track(numbers, "Fitting statistics", len(numbers)):
            start = starts[number : number + 1]
            yield Start(number, blocks(start), torch.from_numpy(shards.read_observations(start, leads)[0]))

    def total(tensor: Tensor) -> Tensor:
        for piece in tensor.view(-1).split(SUMMED_AT_ONCE) if world.size > 1 else ():
            piece.copy_(world.total(piece.to(world.device)))
        return tensor

    return TrainingData(shards.init_times[starts], members, mine, total)


def _take_weights(model: Corrector, config: Config) -> None:
    assert config.train.init_from
    donor = read_model(config.train.init_from)
    if not (isinstance(donor, Transformer) and isinstance(model, Transformer)):
        raise UserError(
            "train.init_from needs a network on both sides: the linear baselines have no weights to pass on."
        )
    theirs, ours = (
        {"inputs": spec.data.names, "grid": spec.data.grid}
        | spec.data.model_dump(include={"target", "static"})
        | spec.model.model_dump(include={"anomaly", "noise_channels"})
        for spec in (donor.spec, model.spec)
    )
    if changes := differences(theirs, ours):
        raise UserError(f"train.init_from: the weights of {config.train.init_from} do not fit: {some_of(changes)}.")
    donated = donor.network.state_dict()
    for name, weight in model.network.state_dict().items():
        # A network of the first design has other last inputs and outputs. Its first ones mean the same.
        shared = tuple(slice(min(sizes)) for sizes in zip(weight.shape, donated[name].shape, strict=True))
        weight[shared] = donated[name][shared]


def fresh_model(config: Config, spec: ModelSpec, shards: ShardSet, world: World) -> Corrector:
    model = build_model(spec)
    if config.train.init_from:
        _take_weights(model, config)
    if isinstance(model, Transformer):
        model.static.copy_(torch.from_numpy(shards.static()))
    model.spec = spec.keeping(fit_statistics(model, _training_data(shards, shards.splits["fit"], world)))
    return model.to(world.device)


def calibrate_context(model: ContextTransformer, shards: ShardSet, world: World) -> dict[str, float]:
    """Fit the calibration that follows the trained network, and leave the model on the host."""
    starts = np.concatenate([shards.splits["train"], shards.splits["valid"]])
    leads = np.arange(len(shards.schema.leads))
    at_once = hardware.units_per_chunk(world.device, len(leads) * shards.schema.points)
    network = copy.deepcopy(model) if world.device.type != "cpu" else model

    def run(start: Start) -> Iterator[Members]:
        ids = itertools.count()
        for fields in (chunk[:, None] for block in start.members for chunk in block.split(at_once)):
            units, members = starts[[start.number] * len(fields)], np.fromiter(ids, int, len(fields))[:, None]
            facts = shards.init_times[units], shards.periods[units], members, np.tile(leads, (len(fields), 1))
            batch = model.make_batch(fields, *facts, [model.spec.seed]).to(world.device)
            yield network.members(batch, widened=False).cpu()

    is_training = np.arange(len(starts)) < len(shards.splits["train"])
    trained = Network(_training_data(shards, starts, world), is_training, run, model.spec.kept["network"] > 0)
    return fit_context(model.cpu(), trained)
