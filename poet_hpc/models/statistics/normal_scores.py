"""Normal scores, which let a bounded or skewed variable be treated as a Gaussian anomaly.

The normal score of a value x is z = inverse_normal_cdf(F(x)), where F is the climate's distribution at that place,
lead and season (the meta-Gaussian model of Kelly and Krzysztofowicz, 1997). One place has too short a record to show
its F, so places and seasons with a like mean share the shape of theirs. A *table* holds, for each class of mean, the
quantiles at fixed normal scores. Where values pile up at a bound, the quantiles run on beyond it, and are cut off
after interpolation: so the share at the bound changes smoothly from class to class.
"""

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn import functional

from poet_hpc.models.statistics.bounds import Range
from poet_hpc.models.statistics.lookup import interval, looked_up

LARGEST_SCORE = 4.0
KNOTS = 81
SCORES = np.linspace(-LARGEST_SCORE, LARGEST_SCORE, KNOTS)
ROW = 128  # a bisection halves rows of this length, in which NaN follows the knots
MOST_CLASSES = 16
CASES_IN_CLASS = 600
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


def _table(span: Range, positions: Tensor, normals: Tensor, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each class's mean and quantiles, from `positions` (case, member) and their `normals` (case)."""
    relative, means = span.relative(positions, normals[:, None]).numpy(), normals.numpy()
    parts = np.array_split(np.argsort(means), classes)
    quantiles = [_class_quantiles(relative[part].ravel(), span.end, len(part)) for part in parts]
    return np.array([means[part].mean() for part in parts]), np.array(quantiles)


def fit_tables(
    span: Range, members: Tensor, forecast_normals: Tensor, observed: Tensor, observed_normals: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The classes' means, and the forecast's and the observed table on those same classes.

    `members` are positions (case, member); the others are (case). With one set of classes the tables can be blended,
    and equal tables give each value back as it was.
    """
    classes = int(np.clip(len(observed) // CASES_IN_CLASS, 1, MOST_CLASSES))
    tables = (
        _table(span, members, forecast_normals, classes),
        _table(span, observed[:, None], observed_normals, classes),
    )
    means = np.sort(np.concatenate([its_means for its_means, _ in tables]))
    means = np.pad(means, (0, 2 * MOST_CLASSES - len(means)), "edge")
    forecast, truth = (
        np.stack([np.interp(means, its_means, knot) for knot in quantiles.T], axis=1) for its_means, quantiles in tables
    )
    return torch.tensor(means).float(), torch.tensor(forecast).float(), torch.tensor(truth).float()


class Distribution:
    """The climate's distribution at each cell, given its mean position there."""

    def __init__(self, span: Range, means: Tensor, table: Tensor, normal: Tensor) -> None:
        self._span, self._normal = span, normal
        self._table = functional.pad(table, (0, ROW - KNOTS), value=torch.nan).flatten()
        below = interval(means, normal)
        self._row = below * ROW
        self._blend = ((normal - looked_up(means, below)) / looked_up(means.diff().clamp(min=1e-12), below)).clamp(0, 1)

    def _at(self, place: Tensor, further: int = 0) -> Tensor:
        """The quantile so many knots `further` than a `place`, which is a cell's row plus a knot."""
        lower, upper = (looked_up(self._table[first:], place) for first in (further, further + ROW))
        return lower.lerp_(upper, self._blend)

    def position(self, scores: Tensor) -> Tensor:
        """The position whose normal score is given. It is differentiable, and never beyond a bound."""
        place = (scores + LARGEST_SCORE) * ((KNOTS - 1) / (2 * LARGEST_SCORE))
        knot = place.detach().nan_to_num().clamp_(0, KNOTS - 2).floor_()
        below = self._row + knot.int()
        return self._span.absolute(torch.lerp(self._at(below), self._at(below, 1), place - knot), self._normal)

    def scores(self, positions: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Normal scores, and the excess of any position beyond the table's ends.

        All the values at a bound are tied, so each gets a score at random from that share of the distribution. `draws`
        are the standard normal numbers that decide where.
        """
        relative = self._span.relative(positions, self._normal)
        is_below = torch.zeros_like(relative, dtype=torch.int32, memory_format=torch.contiguous_format)
        place = is_below + self._row
        for step in (2**power for power in reversed(range(ROW.bit_length() - 1))):
            place.add_(torch.le(self._at(place, step), relative, out=is_below), alpha=step)
        knot = (place - self._row).clamp_(max=KNOTS - 2)
        below, above = (self._at(self._row + knot, further) for further in (0, 1))
        share = (relative - below) / (above - below).clamp(min=1e-12)
        scores = (knot + share.clamp(0, 1)) * (2 * LARGEST_SCORE / (KNOTS - 1)) - LARGEST_SCORE
        nearest = self._span.absolute(torch.minimum(torch.maximum(relative, below), above), self._normal)
        excess = torch.where((share < 0) | (share > 1), positions - nearest, 0.0)

        side = (positions >= self._span.end).float() - (positions <= 0).float()
        beyond = torch.special.ndtr(-side * scores) * torch.special.ndtr(-side * draws)
        tied = -side * torch.special.ndtri(beyond.clamp(1e-9, 1 - 1e-6))
        return torch.where(side == 0, scores, tied), excess
