"""The one rule for what is kept: cross-validation by years, with the one-standard-error rule.

A part of the model is kept only if, on years that it was not fitted to, it improves the score by more than the standard
error of that gain. Otherwise the simpler model stands (Breiman et al., 1984; Hastie et al., 2009, section 7.10).
Starts of one year share their weather, and so do neighbouring places, so the standard error is taken between years.
A short record tells little of it, so it is widened to the upper end of a confidence interval, with a degree of freedom
for each month that has a start.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from scipy import special

Choice = TypeVar("Choice")

FOLDS = 10  # as those sources advise
FEWEST_YEARS = 5  # that are counted as years
CONFIDENCE = 0.975
LEAST_GAIN = 5e-4  # of the score; a part that gains less only adds its risk


def years_of(init_times: np.ndarray) -> np.ndarray:
    """Each start's year, counted from 0. In a short record it is the month, or failing that the start itself."""
    for unit in ("Y", "M", "s"):
        labels, years = np.unique(init_times.astype(f"datetime64[{unit}]"), return_inverse=True)
        if len(labels) >= FEWEST_YEARS:
            break
    return years


class Evidence:
    """Judges scores that are sums over each start's cases, whose `weights` are (start). Lower is better."""

    def __init__(self, init_times: np.ndarray, weights: np.ndarray) -> None:
        self.weights = weights
        self.years = years_of(init_times)
        self._months = len(np.unique(init_times[weights > 0].astype("datetime64[M]")))
        # Runs of years, so that a trend must also hold at the record's ends, and no neighbour gives a year away.
        self.folds = self.years * min(FOLDS, self.years.max() + 1) // (self.years.max() + 1)
        self.in_fold = [self.folds == number for number in range(self.folds.max() + 1)]

    def clearly_gains(self, gains: np.ndarray, confidence: float | None = None) -> bool:
        weights = np.bincount(self.years, self.weights)
        by_year = np.bincount(self.years, gains * (self.weights > 0))[weights > 0]
        gain = by_year.sum()
        count = len(by_year)
        if count < 2:
            return bool(gain > 0)
        standard_error = np.sqrt(count) * np.std(by_year - gain * weights[weights > 0] / weights.sum(), ddof=1)
        freedom = max(self._months - 1, count - 1, 2)  # with one, not even a gross bias would pass
        return bool(gain > standard_error * np.sqrt(freedom / special.chdtri(freedom, confidence or CONFIDENCE)))

    def choose(
        self, part: str, simplest: Choice, others: Iterable[Choice], scores: Callable[[Choice], np.ndarray]
    ) -> Choice:
        """The best of the `others` if it clearly gains over the `simplest`. An ablation knows it by its `part`."""
        scored = [(scores(other), other) for other in others]
        lowest, best = min(scored, key=lambda pair: pair[0][self.weights > 0].sum())
        before = scores(simplest)
        matters = (before - lowest)[self.weights > 0].sum() > LEAST_GAIN * abs(before[self.weights > 0].sum())
        return best if matters and self.clearly_gains(before - lowest) else simplest
