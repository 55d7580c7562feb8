"""The epochs of a network's training, and what is saved between them."""

import logging
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from poet_hpc.config.run import Config
from poet_hpc.config.training import TrainConfig
from poet_hpc.errors import UserError
from poet_hpc.models import FILE_NAME, ModelSpec, Transformer, write_model
from poet_hpc.parallel.plan import Round
from poet_hpc.progress import track
from poet_hpc.training import metrics, run_directory, signals
from poet_hpc.training.engine import Engine
from poet_hpc.training.feed import Feed
from poet_hpc.training.passes import Passes, Scores
from poet_hpc.training.run_directory import Checkpoint, Progress, write_checkpoint
from poet_hpc.training.selection import Selection
from poet_hpc.training.tracking import Tracker

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Step:
    """What one step trains on. It follows from the seed, the epoch and the step, and never from a rank."""

    starts: np.ndarray
    members: np.ndarray
    noise_seed: tuple[int, ...]


def epoch_steps(starts: np.ndarray, packed: int, members: int, batch_size: int, seed: int, epoch: int) -> list[Step]:
    """Shuffled batches of starts, the last one short, each with a fresh draw of `members` from the `packed` ones."""
    random = np.random.default_rng([seed, epoch])
    order = random.permutation(starts)
    return [
        Step(order[first : first + batch_size], np.sort(random.choice(packed, members, replace=False)), (seed, epoch))
        for first in range(0, len(order), batch_size)
    ]


def after_epoch(progress: Progress, acrps: float, optimizer: torch.optim.Optimizer, settings: TrainConfig) -> None:
    """Lower the learning rate on a plateau. The scheduler's state is kept in the checkpoint's `progress`."""
    optimizer.param_groups[0]["lr"] = progress.learning_rate
    if settings.lr_factor < 1:
        options = {"factor": settings.lr_factor, "patience": settings.lr_patience, "min_lr": settings.min_learning_rate}
        scheduler = ReduceLROnPlateau(optimizer, eps=0, **options)  # type: ignore[arg-type]
        scheduler.best = math.inf if progress.plateau_best is None else progress.plateau_best
        scheduler.num_bad_epochs = progress.plateau_epochs
        scheduler.step(acrps)
        progress.plateau_best = scheduler.best
        progress.plateau_epochs = scheduler.num_bad_epochs
        progress.learning_rate = optimizer.param_groups[0]["lr"]


class Loop:
    def __init__(self, config: Config, model: Transformer, passes: Passes, resumed: Checkpoint | None) -> None:
        self.config = config
        self.model = model
        self.passes = passes
        self.world = passes.world
        self.starts = passes.shards.splits["train"]
        self.packed = len(passes.shards.member_ids)
        self.epoch_weight = float(passes.shards.observed_weight[self.starts].sum())
        self.steps_per_epoch = math.ceil(len(self.starts) / config.train.batch_size)
        # An ensemble transformer is validated at the size it is trained on, as in the paper.
        self.validated = model.spec.training_members if model.spec.model.traits.mixes_members else self.packed
        if config.train.compile:
            model.network.compile()
        self.engine = Engine(model, config.deepspeed, self.world)
        # This rank's part of each step's loss, left on the device until a checkpoint needs it.
        self.losses = torch.zeros(self.steps_per_epoch, device=self.world.device)
        self.saved_at = time.monotonic()
        learning_rate = config.train.first_learning_rate(model.spec.model.trunk)
        self.progress = resumed.progress if resumed else Progress(learning_rate=learning_rate)
        self.best = Selection(model, passes, self.validated, self.progress)
        if resumed:
            self.best.weights = dict(resumed.tensors["best"])
            for name, average in self.best.average.items():
                average.copy_(resumed.tensors["average"][name])
            self.engine.restore(resumed.tensors["moments"], self.progress.steps)
            if self.world.rank == 0:
                self.losses.copy_(resumed.tensors["epoch"]["losses"])

    def run(self, tracker: Tracker) -> None:
        settings, progress = self.config.train, self.progress
        raw = self.passes.validate(self.model, self.validated, self.model.raw)
        if progress.epochs:
            self._publish(tracker, new_best=True)
        while not self.best.is_finished(settings):
            speed = self._train_epoch(tracker)
            loss = self._checked_losses().sum().item()
            valid = self.best.validate()
            self._close_epoch(metrics.score_line(progress.epochs + 1, loss, valid, raw) | speed, valid)
            self._save()
            self._publish(tracker, progress.best_epoch == progress.epochs or progress.epochs == 1, (valid, raw))
            if not self.best.is_finished(settings) and (number := self.world.largest(signals.received())[0]):
                raise signals.Stopped(number)

    def step(self, number: int, step: Step, rounds: list[Round], feed: Feed) -> tuple[Tensor, list[Tensor]]:
        """The epoch's step of that `number`. Nothing here makes the host wait for the device.

        Returns this rank's parts of the batch's loss, in the target's units, and of the gradient.
        """
        shards = self.passes.shards
        # Gradients are those of the standardised loss, so that Adam behaves alike in any units.
        divisor = shards.schema.target_field.std * (float(shards.observed_weight[step.starts].sum()) or 1)
        loss, gradients = self.passes.gradients(self.model, rounds, feed, 1 / divisor)
        # A step that is not finite changes nothing, and the next checkpoint stops the run.
        finite = loss.isfinite() & torch.nn.utils.get_total_norm(gradients).isfinite()
        self.losses[number] = torch.where(finite, loss * (divisor / self.epoch_weight), torch.nan)
        self.engine.step([torch.where(finite, gradient, 0.0) for gradient in gradients], self.progress.learning_rate)
        self.progress.steps += 1
        self.best.after_step()
        return loss * shards.schema.target_field.std, gradients

    def _train_epoch(self, tracker: Tracker) -> dict[str, float]:
        settings, progress, shards = self.config.train, self.progress, self.passes.shards
        members = self.model.spec.training_members
        epoch = progress.epochs + 1
        steps = epoch_steps(self.starts, self.packed, members, settings.batch_size, settings.seed, epoch)
        done = progress.steps - progress.epochs * self.steps_per_epoch
        plans = [(step, self.passes.planner.rounds(step.starts, step.members)) for step in steps[done:]]
        jobs = ((round_, step.noise_seed) for step, rounds in plans for round_ in rounds)

        with Feed(shards, self.model, self.world.device, jobs, twice=True) as feed:
            meter = metrics.StepMeter(self.world, feed.prefetcher, tracker.log_step)
            for number, (step, rounds) in enumerate(track(plans, f"Epoch {epoch}", len(plans)), done):
                is_last = number + 1 == self.steps_per_epoch
                loss, gradients = self.step(number, step, rounds, feed)
                meter.add(progress, loss, gradients, members * len(step.starts), is_last)
                if not is_last:
                    self._save_if_due(meter)
        return {"train/learning_rate": progress.learning_rate} | meter.epoch_speed()

    def _save_if_due(self, meter: metrics.StepMeter) -> None:
        settings = self.config.train
        overdue = time.monotonic() - self.saved_at > 60 * settings.checkpoint_minutes
        number, overdue_anywhere = self.world.largest(signals.received(), overdue)
        if (
            number
            or overdue_anywhere
            or (settings.checkpoint_steps and self.progress.steps % settings.checkpoint_steps == 0)
        ):
            meter.flush()
            self._save()
        if number:
            raise signals.Stopped(number)

    def _diverged(self, what: str) -> UserError:
        return UserError(
            f"{what} is not finite in epoch {self.progress.epochs + 1}, so training stopped; the saved checkpoints and "
            "model are from before. Lower train.learning_rate or set deepspeed.gradient_clipping, in a new run_dir."
        )

    def _checked_losses(self) -> Tensor:
        losses = self.world.total(self.losses.clone())
        if not losses.isfinite().all():
            raise self._diverged(f"The loss or gradient of step {int(losses.isfinite().int().argmin()) + 1}")
        if not all(weight.isfinite().all() for weight in self.model.parameters()):
            raise self._diverged("A weight")
        return losses

    def _close_epoch(self, line: dict[str, Any], valid: Scores) -> None:
        settings = self.config.train
        progress = self.progress
        acrps = valid.metrics()["acrps"]
        if not math.isfinite(acrps):
            raise self._diverged("The validation score")
        progress.epochs += 1
        progress.history.append(line)
        self.losses.zero_()
        self.best.consider(valid)
        after_epoch(progress, acrps, self.engine.optimizer, settings)
        units = self.model.spec.data.target_field.units
        of_all = f"/{settings.epochs}" if settings.epochs else ""
        log.info("Epoch %d%s: %s", progress.epochs, of_all, metrics.describe(line, units))

    def _save(self) -> None:
        self.passes.confirm_reads()
        tensors = {
            "epoch": {"losses": self._checked_losses()},
            "model": self.model.state_dict(),
            "average": self.best.average,
            "best": self.best.weights,
            "moments": self.engine.moments(),
        }
        checkpoint = Checkpoint(self.model.spec, self.progress, tensors)
        self.world.on_first(lambda: write_checkpoint(self.config.run_dir / run_directory.CHECKPOINTS, checkpoint))
        signals.note_progress()
        self.saved_at = time.monotonic()

    def best_spec(self) -> ModelSpec:
        spec, progress = self.model.spec, self.progress
        best = spec.model_copy(
            update={"provenance": spec.provenance | {"epoch": progress.best_epoch, "valid_acrps": progress.best_acrps}}
        )
        return best.keeping({"network": progress.best_epoch > 0}) if spec.kept else best

    def _publish(self, tracker: Tracker, new_best: bool, scores: tuple[Scores, Scores] | None = None) -> None:
        """After the checkpoint, and from it alone: a run that is killed in between writes the same when it resumes."""
        if self.world.rank:
            return
        progress = self.progress
        if new_best:
            write_model(self.config.run_dir / FILE_NAME, self.best_spec(), self.model.state_dict() | self.best.weights)
        run_directory.write_metrics(self.config.run_dir, progress.history)
        tracker.mirror(progress.history, scores)
        if scores and metrics.has_drifted(progress.history):
            ratio = progress.history[-1]["valid/spread_error"]
            tracker.warn("Over-dispersion", f"validation spread/error is {ratio:.2f}; a reliable ensemble has 1.")
