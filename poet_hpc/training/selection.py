"""Which epoch the model file holds, and how much of what that epoch had learned."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from poet_hpc.models import AnomalyTransformer, Transformer
from poet_hpc.training.checkpoints import Progress
from poet_hpc.training.passes import Passes, Scores

# A gain at other scales may cost single points no more than this share of their aCRPS.
POINTS_TOLERANCE = 1e-3
NEARLY = 0.02
LEAST_SUPPORT = 0.25


def copy_of_weights(model: Transformer) -> dict[str, Tensor]:
    return {name: weight.detach().clone() for name, weight in model.named_parameters()}


@contextmanager
def shrunk(model: Transformer, weight: float) -> Iterator[None]:
    """For a while, the model keeps only a share of what it has learned beyond its linear start."""
    departures = list(model.departures().values()) if isinstance(model, AnomalyTransformer) else []
    before = [departure.detach().clone() for departure in departures]
    with torch.no_grad():
        for departure in departures:
            departure.mul_(weight)
        yield
        for departure, value in zip(departures, before, strict=True):
            departure.copy_(value)


class Selection:
    """The best weights so far, judged on the validation starts by the training loss as a fair score.

    A model with a linear start is a forecast before any epoch. What an epoch has learned beyond that start is kept
    only as far as the validation starts give confidence in its gain.
    """

    def __init__(self, model: Transformer, passes: Passes, members: int, progress: Progress) -> None:
        self._model, self._passes, self._members, self._progress = model, passes, members, progress
        with shrunk(model, 0.0):
            self.weights = copy_of_weights(model)
            self._start = self._validate() if model.spec.has_climatology else None
        if progress.best_loss is None:
            progress.best_loss = progress.best_acrps
        if self._start and not progress.steps:
            progress.best_loss, progress.best_acrps = self._start.starts.mean_loss, self._start.metrics()["acrps"]

    def _validate(self) -> Scores:
        return self._passes.validate(self._model, self._members)

    def _is_best(self, scores: Scores) -> bool:
        harms_points = self._start and scores.metrics()["acrps"] > self._start.metrics()["acrps"] * (
            1 + POINTS_TOLERANCE
        )
        return not harms_points and (
            self._progress.best_loss is None or scores.starts.mean_loss < self._progress.best_loss
        )

    def _support(self, scores: Scores) -> float:
        if not (self._start and isinstance(self._model, AnomalyTransformer)):
            return 1.0
        shards, gains = self._passes.shards, scores.starts.gains_over(self._start.starts)
        times, cells = shards.init_times[shards.splits["valid"]], float(self._model.independent_cells)
        support = gains.support(times, cells, len(shards.splits["train"]))
        return 0.0 if support < LEAST_SUPPORT else 1.0 if support > 1 - NEARLY else support

    def consider(self, scores: Scores) -> None:
        """Take the model as it is after an epoch, with its validation `scores`, if that is the best so far."""
        if not (self._is_best(scores) and (weight := self._support(scores))):
            return
        with shrunk(self._model, weight):
            scores = scores if weight == 1 else self._validate()
            if self._is_best(scores):
                progress, self.weights = self._progress, copy_of_weights(self._model)
                progress.best_epoch, progress.network_weight = progress.epochs, weight
                progress.best_loss, progress.best_acrps = scores.starts.mean_loss, scores.metrics()["acrps"]
