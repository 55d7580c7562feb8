"""Normal scores, which let a bounded or skewed variable be treated as a Gaussian anomaly.

The normal score of a value x is z = inverse_normal_cdf(F(x)), where F is the climate's distribution at that place,
lead and season (the meta-Gaussian model of Kelly and Krzysztofowicz, 1997). One place has too short a record to show
its F, so places and seasons with a like mean share the shape of theirs. A *table* holds, for each class of mean, the
quantiles at fixed normal scores. Where values pile up at a bound, the quantiles run on beyond it, and are cut off
after interpolation: so the share at the bound changes smoothly from class to class.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn import functional

from poet_hpc.models.statistics.bounds import Range

LARGEST_SCORE = 4.0
KNOTS = 81
SCORES = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, KNOTS)
ROW = 128  # a bisection halves rows of this length, in which NaN follows the knots
MOST_CLASSES = 16
CASES_IN_TAIL = 8
LEAST_SLOPE = 1e-4  # so that tied values, such as whole oktas, still have an order


def _class_quantiles(relative: np.ndarray, end: float, cases: int) -> np.ndarray:
    """The quantiles at SCORES, continued in a straight line beyond the scores that so many `cases` can show."""
    relative = np.sort(relative)
    reach = np.clip(-special.ndtri(min(CASES_IN_TAIL / cases, 0.5)), 1, 3.2)
    shown = SCORES.clip(-reach, reach)
    quantiles = relative[(special.ndtr(shown) * len(relative)).astype(int)].astype(np.float64)
    at_start, at_end = np.searchsorted(relative, 0, "right"), np.searchsorted(relative, end, "left")
    slope = relative[at_start:].mean() if at_start < len(relative) else 0.5
    first, last = special.ndtri(np.clip([at_start, at_end], 0.5, len(relative) - 0.5) / len(relative))
    if at_start:
        quantiles = np.where(shown <= first if at_start < len(relative) else True, slope * (shown - first), quantiles)
    if at_end < len(relative):
        quantiles = np.where(shown >= last if at_end else True, end + 0.5 * (shown - last), quantiles)
    lowest, low, high, highest = np.interp([-reach, 1 - reach, reach - 1, reach], SCORES, quantiles)
    tails = (SCORES - shown) * np.where(SCORES < 0, low - lowest, highest - high)
    return np.maximum.accumulate(quantiles + tails) + LEAST_SLOPE * SCORES


def _table(span: Range, positions: Tensor, means: Tensor, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each class's mean and quantiles, from `positions` (case, member) and their climatological `means` (case)."""
    relative = span.relative(positions, means[:, None]).cpu().numpy()
    parts = np.array_split(means.argsort().cpu().numpy(), classes)
    quantiles = [_class_quantiles(relative[part].ravel(), span.end, len(part)) for part in parts]
    return np.array([float(means[part].mean()) for part in parts]), np.array(quantiles)


class Tables(NamedTuple):
    """Both climates on one set of classes, so that equal tables give each value back as it was."""

    class_means: Tensor
    forecast_table: Tensor  # (class, knot)
    observed_table: Tensor

    @classmethod
    def fit(
        cls, span: Range, members: Tensor, means: Tensor, observed: Tensor, observed_means: Tensor, classes: int
    ) -> "Tables":
        """`members` are positions (case, member); the others are (case)."""
        classes = min(classes, len(observed))
        own = _table(span, members, means, classes), _table(span, observed[:, None], observed_means, classes)
        shared = np.sort(np.concatenate([class_means for class_means, _ in own]))
        shared = np.pad(shared, (0, 2 * MOST_CLASSES - len(shared)), "edge")
        tables = [np.stack([np.interp(shared, at, knot) for knot in quantiles.T], axis=1) for at, quantiles in own]
        return cls(*(members.new_tensor(values) for values in (shared, *tables)))

    def of_forecast_alone(self) -> "Tables":
        """These leave the distribution's shape as it is."""
        return self._replace(observed_table=self.forecast_table)


class Distribution:
    """A climate's distribution at each cell. This one knows only its mean, from which an anomaly is the difference."""

    def __init__(self, mean: Tensor) -> None:
        self.mean = mean

    @staticmethod
    def pair(
        span: Range, tables: Tables | None, mean: Tensor, observed_mean: Tensor
    ) -> "tuple[Distribution, Distribution]":
        """The forecast's and the observed."""
        if tables is None:
            return Distribution(mean), Distribution(observed_mean)
        forecast = NormalScores(mean, span, tables.class_means, tables.forecast_table)
        return forecast, NormalScores(observed_mean, span, tables.class_means, tables.observed_table)

    def anomalies(self, positions: Tensor, ties: Tensor) -> tuple[Tensor, Tensor]:
        """The anomalies, and the excess of any position beyond what they can express."""
        return positions - self.mean, positions.new_zeros(()).expand_as(positions)

    def positions(self, anomalies: Tensor) -> Tensor:
        return self.mean + anomalies


def _looked_up(table: Tensor, entries: Tensor) -> Tensor:
    """table[entries], several times as fast on a CPU."""
    return table.index_select(0, entries.flatten()).view(entries.shape)


class NormalScores(Distribution):
    def __init__(self, mean: Tensor, span: Range, class_means: Tensor, table: Tensor) -> None:
        super().__init__(mean)
        self._span = span
        self._table = functional.pad(table, (0, ROW - KNOTS), value=torch.nan).flatten()
        below = torch.searchsorted(class_means[1:-1], mean.contiguous(), out_int32=True)
        self._row = below * ROW
        gaps = class_means.diff().clamp(min=1e-12)
        self._blend = ((mean - _looked_up(class_means, below)) / _looked_up(gaps, below)).clamp(0, 1)

    def _at(self, entry: Tensor, further: int = 0) -> Tensor:
        """The quantile so many knots `further` than an `entry`, which is a cell's row plus a knot."""
        lower = _looked_up(self._table[further:], entry)
        upper = _looked_up(self._table[further + ROW :], entry)
        return torch.lerp(lower, upper, self._blend)

    def positions(self, anomalies: Tensor) -> Tensor:
        """It is differentiable, and never beyond a bound."""
        along = (anomalies + LARGEST_SCORE) * ((KNOTS - 1) / (2 * LARGEST_SCORE))
        knot = along.detach().nan_to_num().clamp_(0, KNOTS - 2).floor_()
        below = self._row + knot.int()
        return self._span.absolute(torch.lerp(self._at(below), self._at(below, 1), along - knot), self.mean)

    def anomalies(self, positions: Tensor, ties: Tensor) -> tuple[Tensor, Tensor]:
        """All the values at a bound are tied, so each gets a score at random from that share of the distribution.

        `ties` are the standard normal numbers that decide where.
        """
        relative = self._span.relative(positions, self.mean)
        # Each cell has a table of its own, which torch.searchsorted would need written out.
        entry = self._row.expand_as(relative).contiguous().clone()
        for step in (2**power for power in reversed(range(ROW.bit_length() - 1))):
            entry.add_(self._at(entry, step) <= relative, alpha=step)
        knot = (entry - self._row).clamp_(max=KNOTS - 2)
        below, above = (self._at(self._row + knot, further) for further in (0, 1))
        share = (relative - below) / (above - below).clamp(min=1e-12)
        scores = (knot + share.clamp(0, 1)) * (2 * LARGEST_SCORE / (KNOTS - 1)) - LARGEST_SCORE
        nearest = self._span.absolute(relative.clamp(below, above), self.mean)
        excess = torch.where((share < 0) | (share > 1), positions - nearest, 0.0)

        side = (positions >= self._span.end).float() - (positions <= 0).float()
        beyond = torch.special.ndtr(-side * scores) * torch.special.ndtr(-side * ties)
        tied = -side * torch.special.ndtri(beyond.clamp(1e-9, 1 - 1e-6))
        return torch.where(side == 0, scores, tied), excess
