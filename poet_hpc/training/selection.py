"""Which weights the model file holds, and when training has gone on for long enough."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from poet_hpc.config.training import MOST_EPOCHS, TrainConfig
from poet_hpc.models import Evidence, Transformer
from poet_hpc.training.passes import Passes, Scores
from poet_hpc.training.run_directory import Progress

# Where no number of epochs is given, training ends once this long has brought less than this share of the loss.
PATIENT_STEPS = 200
LEAST_GAIN = 5e-4
PATIENT_EPOCHS = (5, 15)  # but at least and at most so many epochs
# One standard deviation. The statistics ask for more, since they make dozens of choices and this is one.
CONFIDENCE = 0.84
RECENCY = 3  # step t moves the average by (RECENCY + 1) / (RECENCY + t), as Shamir and Zhang (2013) advise


def copy_of_weights(model: Transformer) -> dict[str, Tensor]:
    return {name: weight.detach().clone() for name, weight in model.named_parameters()}


@contextmanager
def with_weights(model: Transformer, weights: Mapping[str, Tensor]) -> Iterator[None]:
    before = copy_of_weights(model)
    for name, weight in weights.items():
        model.get_parameter(name).detach().copy_(weight)
    yield
    for name, weight in before.items():
        model.get_parameter(name).detach().copy_(weight)


class Selection:
    """The best weights so far, judged on the validation starts by the training loss as a fair score.

    What is judged is an average over the latest steps, which is steadier than the last of them. A model with a
    statistical part is a forecast before any epoch, and keeps its network only if that clearly gains.
    """

    def __init__(self, model: Transformer, passes: Passes, members: int, progress: Progress) -> None:
        self._model = model
        self._passes = passes
        self._members = members
        self._progress = progress
        self.average = copy_of_weights(model) if model.is_averaged else {}
        self.weights = copy_of_weights(model)
        for name in model.corrections():
            self.weights[name].zero_()
        self._statistical = self._validate(self.weights) if model.spec.has_climatology else None
        if progress.best_loss is None:
            progress.best_loss = progress.best_acrps
        if self._statistical and not progress.steps:
            progress.best_loss = self._statistical.mean_loss
            progress.best_acrps = self._statistical.metrics()["acrps"]

    def _validate(self, weights: Mapping[str, Tensor]) -> Scores:
        with with_weights(self._model, weights):
            return self._passes.validate(self._model, self._members)

    def after_step(self) -> None:
        if self.average:
            update = get_ema_multi_avg_fn(1 - (RECENCY + 1) / (RECENCY + self._progress.steps))
            update(list(self.average.values()), list(self._model.parameters()), None)

    def validate(self) -> Scores:
        return self._validate(self.average)

    def _clearly_gains(self, scores: Scores) -> bool:
        if not self._statistical:
            return True
        # A gain at other scales must not be bought with the score of single places.
        if scores.metrics()["acrps"] > self._statistical.metrics()["acrps"]:
            return False
        # The gain is judged as a share of each start's loss, since a wet month has far more to gain than a dry one.
        shards, before = self._passes.shards, self._statistical.start_losses
        evidence = Evidence(shards.init_times[shards.splits["valid"]], before)
        return bool(self._progress.best_epoch) or evidence.clearly_gains(before - scores.start_losses, CONFIDENCE)

    def consider(self, scores: Scores) -> None:
        """Take the model as it is after an epoch, with its validation `scores`, if that is the best so far."""
        progress = self._progress
        if (progress.best_loss is None or scores.mean_loss < progress.best_loss) and self._clearly_gains(scores):
            self.weights = copy_of_weights(self._model) | {name: mean.clone() for name, mean in self.average.items()}
            progress.best_epoch = progress.epochs
            progress.best_loss = scores.mean_loss
            progress.best_acrps = scores.metrics()["acrps"]

    def is_finished(self, settings: TrainConfig) -> bool:
        progress = self._progress
        if settings.epochs or not 0 < progress.epochs < MOST_EPOCHS:
            return progress.epochs >= (settings.epochs or MOST_EPOCHS)
        # Weights that are not averaged need the learning rate to fall before they settle.
        patience = 2 * (settings.lr_patience + 1)
        if self.average:
            patience = int(np.clip(math.ceil(PATIENT_STEPS * progress.epochs / progress.steps), *PATIENT_EPOCHS))
        losses = [line.get("valid/loss", line["valid/acrps"]) for line in progress.history]
        return min(losses[-patience:]) > (1 - LEAST_GAIN) * min(losses[:-patience], default=math.inf)
