"""`train`: check, resume or start, run, and leave the run directory whole."""

import logging
from contextlib import ExitStack

import numpy as np

from poet_hpc import reports
from poet_hpc.config.run import Config
from poet_hpc.errors import UserError
from poet_hpc.files import sole_writer
from poet_hpc.models import (
    FILE_NAME,
    ContextTransformer,
    Corrector,
    ModelSpec,
    Transformer,
    build_model,
    read_model,
    write_model,
)
from poet_hpc.parallel import hardware
from poet_hpc.parallel.world import World
from poet_hpc.shards import open_shards
from poet_hpc.training import metrics, run_directory, signals
from poet_hpc.training.engine import deepspeed_config
from poet_hpc.training.loop import Loop
from poet_hpc.training.passes import Passes
from poet_hpc.training.preparation import calibrate_context, describe_model, fresh_model, make_planner
from poet_hpc.training.run_directory import Checkpoint, newest_whole_checkpoint, read_checkpoint
from poet_hpc.training.tracking import Tracker

log = logging.getLogger(__name__)


def _log_layout(config: Config, model: Corrector, passes: Passes) -> None:
    world, spec, splits = passes.world, model.spec, passes.shards.splits
    groups = " + ".join(str(len(group)) for group in world.layout.groups)
    dealt = f"by member, in groups of {groups}" if passes.planner.by_member else "by start date"
    log.info(
        "Layout: %d rank(s) on %d node(s), started by %s; %s with %s; sharded %s.",
        *(world.size, world.nodes, world.launcher, world.device.type, world.backend, dealt),
    )
    log.info(
        "Data: %d training and %d validation starts, %d of %d members, %d lead(s), %d x %d places.",
        *(len(splits["train"]), len(splits["valid"]), spec.training_members, len(passes.shards.member_ids)),
        *(len(spec.data.leads), *spec.data.places.shape),
    )
    if isinstance(model, Transformer):
        log.info(
            "Model: %s transformer, %s trunk, %d input channels, %s parameters, %s, ZeRO %d, %d starts a batch.",
            *(spec.model.kind, spec.model.trunk, model.channels),
            f"{sum(weight.numel() for weight in model.parameters()):,}",
            str(model.precision).removeprefix("torch."),
            *(deepspeed_config(config.deepspeed)["zero_optimization"]["stage"], config.train.batch_size),
        )
        starts = splits["train"][: config.train.batch_size]
        rounds = passes.planner.rounds(starts, np.arange(spec.training_members))
        if idle := world.allgather(any(round_.chunks for round_ in rounds)).count(False):
            log.warning("%d rank(s) have no work in a batch. Use fewer, or raise train.batch_size.", idle)


def _resume(config: Config, spec: ModelSpec, world: World) -> Checkpoint | None:
    folder = config.run_dir
    path = world.on_first(lambda: newest_whole_checkpoint(folder / run_directory.CHECKPOINTS))
    checkpoint = read_checkpoint(path) if path else None
    before = checkpoint.spec if checkpoint else read_model(folder).spec if (folder / FILE_NAME).exists() else spec
    if before.provenance["shards"] != spec.provenance["shards"]:
        raise UserError(
            f"{folder} was trained on other shards than those now in {config.data.shards}. Name a new run_dir."
        )
    if checkpoint:
        log.info(
            "Resuming after step %d, with %d epoch(s) finished.", checkpoint.progress.steps, checkpoint.progress.epochs
        )
    return checkpoint


def _finish_baseline(config: Config, model: Corrector, passes: Passes, tracker: Tracker) -> None:
    members = model.spec.training_members
    with signals.stopping_at_once(passes.world.rank, "validating", before_exit=tracker.close):
        valid, raw = passes.validate(model, members), passes.validate(model, members, model.raw)
        fitted = passes.validate(model, members, split="train").metrics()["acrps"]
    line = metrics.score_line(1, fitted, valid, raw)
    log.info("Fitted %s: %s", model.spec.model.kind, metrics.describe(line, model.spec.data.target_field.units))
    if model.spec.model.traits.couples_members:
        log.info("Its members depend on each other, so that aCRPS flatters it. Compare it by the CRPS of `verify`.")
    passes.confirm_reads()
    if passes.world.rank == 0:
        write_model(config.run_dir / FILE_NAME, model.spec, model.state_dict())
        run_directory.write_metrics(config.run_dir, [line])
        tracker.mirror([line], (valid, raw))


def _finish_network(config: Config, loop: Loop, tracker: Tracker) -> None:
    model, progress, world = loop.model, loop.progress, loop.world
    model.spec = loop.best_spec()
    if isinstance(model, ContextTransformer):
        model.load_state_dict(loop.best.weights, strict=False)
        with signals.stopping_at_once(world.rank, "calibrating", before_exit=tracker.close):
            calibrate_context(model, loop.passes.shards, world)
        loop.passes.confirm_reads()
        world.on_first(lambda: write_model(config.run_dir / FILE_NAME, model.spec, model.state_dict()))
    if world.rank == 0:
        units = model.spec.data.target_field.units
        curves = config.run_dir / run_directory.CURVES
        reports.plot_training_curves({config.model.kind: progress.history}, curves, units)
        best = (
            f"epoch {progress.best_epoch}"
            if progress.best_epoch
            else "its statistical part alone, which no epoch clearly beat"
        )
        log.info("The model is from %s: validation aCRPS %.4g %s.", best, progress.best_acrps, units)


def train(config: Config, world: World, shared: dict | None = None) -> None:
    """Raises signals.Stopped after saving, if a signal asks for it.

    Models that differ only in their kind fit what they have in common once, if they are given one `shared` dictionary.
    """
    deepspeed_config(config.deepspeed)
    shards = open_shards(config)
    spec = describe_model(config, shards)
    stopped = None
    with ExitStack() as stack:
        if world.rank == 0:
            stack.enter_context(sole_writer(config.run_dir))
            run_directory.refuse_contradiction(config)
        stack.enter_context(shards.checked_in_background())
        resumed = _resume(config, spec, world)
        if resumed:
            model = build_model(resumed.spec).to(world.device)
            model.load_state_dict(resumed.tensors["model"])
        else:
            with signals.stopping_at_once(world.rank, "fitting statistics"):
                model = fresh_model(config, spec, shards, world, shared)
        if isinstance(model, Transformer):
            model.precision = hardware.choose_precision(config.train.precision, world.device, spec.data, training=True)
        passes = Passes(shards, world, make_planner(config, model.spec, world), model.spec, config.train.loss)
        _log_layout(config, model, passes)
        loop = Loop(config, model, passes, resumed) if isinstance(model, Transformer) else None
        del resumed

        world.on_first(lambda: run_directory.claim(config, model.spec))
        tracker = stack.enter_context(Tracker(config, model.spec, active=world.rank == 0))
        try:
            if loop:
                loop.run(tracker)
                _finish_network(config, loop, tracker)
            else:
                _finish_baseline(config, model, passes, tracker)
        except signals.Stopped as error:
            stopped = error
        if world.rank == 0 and not stopped:
            if model.spec.kept:
                log.info("%s", model.spec.what_was_kept())
            tracker.save_model(config.run_dir / FILE_NAME)
            log.info("Wrote %s", config.run_dir / FILE_NAME)
    # No rank leaves before the first is done: a launcher ends the others when one exits with a status.
    world.on_first(lambda: signals.requeue_if_warned(stopped) if stopped else None)
    if stopped:
        raise stopped
