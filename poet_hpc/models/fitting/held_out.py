"""Judging departures from the raw forecast on held-out years, one after another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.fitting.moments import pooled_moments, statistics_of
from poet_hpc.models.losses import kernel_crps
from poet_hpc.models.statistics.calibration import Moments
from poet_hpc.models.statistics.evidence import Gains

LEAST_GAIN = 3e-4  # of the score; a departure that gains less is not worth its risk


@dataclass(frozen=True)
class Trial:
    """A sample's members (start, member, lead, 1, point) and observations, and the starts that count as evidence."""

    init_times: np.ndarray
    folds: np.ndarray
    members: Tensor
    observed: Tensor  # (start, 1, lead, 1, point)
    area: Tensor  # (1, point)
    cells: float  # independent ones in a start
    judged: np.ndarray  # (start) of bool

    def crps(self, members: Tensor) -> Tensor:
        """The aCRPS of each case, as (start, lead, 1, point); zero where there is no observation."""
        return kernel_crps((members - self.observed).nan_to_num_().transpose(0, 1).contiguous(), fairness=1.0)

    @cached_property
    def weights(self) -> Tensor:
        """By area; but a cell with wild errors counts for less, so that it cannot decide for the others."""
        usual = (self.members.mean(1) - self.observed[:, 0]).abs().nanmean(0)
        limit = 5 * usual.nanquantile(0.8).clamp(min=1e-12)
        tame = (limit / usual.nan_to_num().clamp(min=limit)) ** 2
        return ~self.observed[:, 0].isnan() * self.area * tame * torch.tensor(self.judged)[:, None, None, None]

    def mean(self, scores: Tensor) -> float:
        return float((scores * self.weights).sum(dtype=torch.float64) / self.weights.sum().clamp(min=1e-30))

    def support(self, gains: Tensor) -> float:
        sums = ((self.weights * gains**power).flatten(1).sum(1, dtype=torch.float64).numpy() for power in range(3))
        return Gains(*sums).support(self.init_times, self.cells, len(self.init_times))

    def weight_of(self, scores_at: Callable[[float], Tensor], shares: Sequence[float] = (1.0, 0.5)) -> float:
        """How much of a departure to keep: the best of the `shares`, times the confidence that this gains.

        `scores_at` gives each case's score with a share of the departure, from 0 to 1.
        """
        scores = {share: scores_at(share) for share in (0.0, *shares)}
        best = min(shares, key=lambda share: self.mean(scores[share]))
        weight = best * self.support(scores[0.0] - scores[best])
        matters = self.mean(scores[0.0] - scores[best]) > LEAST_GAIN * abs(self.mean(scores[0.0]))
        return weight if matters and weight > 0.05 else 0.0

    @cached_property
    def _sums_by_fold(self) -> Tensor:
        each = statistics_of(self.members.mean(1), self.members.var(1), self.observed[:, 0])
        return torch.stack(
            [each[:, self.folds == fold].sum(1, dtype=torch.float64) for fold in range(self.folds.max() + 1)]
        )

    def moments(self, pooling: float) -> Moments:
        """Each start's moments from the other folds, as (start, 1, lead, 1, point)."""
        others = self._sums_by_fold.sum(0) - self._sums_by_fold
        by_fold = [
            torch.stack(pooled_moments(sums, self.members.shape[1], self.area, pooling, self.cells)) for sums in others
        ]
        return Moments(*torch.stack(by_fold)[self.folds, :, None].unbind(1))
