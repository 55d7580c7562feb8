"""The categories that an outlook gives chances for: between quantiles of the climate, or between fixed thresholds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.scores.limits import MOST_LIMITS, TERCILES, Threshold, read_quantile, read_threshold

FEWEST_YEARS = 10


@dataclass(frozen=True)
class Categories:
    """N rising limits, either `quantiles` or `thresholds`, make N + 1 categories."""

    quantiles: tuple[float, ...] = ()
    thresholds: tuple[Threshold, ...] = ()

    @property
    def are_terciles(self) -> bool:
        return self.quantiles == TERCILES

    @property
    def names(self) -> list[str]:
        if self.are_terciles:
            return ["below normal", "near normal", "above normal"]
        if self.thresholds:
            limits = [threshold.text for threshold in self.thresholds]
            return [f"at most {limits[0]}", *(f"{a} to {b}" for a, b in pairwise(limits)), f"above {limits[-1]}"]
        shares = [100 * level for level in self.quantiles]
        middle = (f"between {a:.3g}% and {b:.3g}% of the climate" for a, b in pairwise(shares))
        return [f"in the lowest {shares[0]:.3g}%", *middle, f"in the highest {100 - shares[-1]:.3g}%"]

    @property
    def fewest_years(self) -> int:
        """The shortest climate that will do. Even the narrowest category must have happened once."""
        return max(FEWEST_YEARS, math.ceil(1 / np.diff([0, *self.quantiles, 1]).min() - 1e-6))


def choose_categories(quantiles: Sequence[float | str], thresholds: Sequence[str], field: Description) -> Categories:
    """Terciles, unless the user gives quantiles (0.1, "1/3") or thresholds with their units ("25 degC")."""
    if quantiles and thresholds:
        raise UserError("Give --quantiles or --threshold, not both. Make an outlook for each.")
    if max(len(quantiles), len(thresholds)) > MOST_LIMITS:
        raise UserError(f"An outlook has at most {MOST_LIMITS} quantiles or thresholds. Give fewer.")
    if not thresholds:
        levels = tuple(sorted(set(map(read_quantile, quantiles))))
        return Categories(levels or TERCILES)
    limits = sorted((read_threshold(str(text), field) for text in thresholds), key=lambda limit: limit.value)
    if len({limit.is_total for limit in limits}) > 1:
        raise UserError("--threshold: give all as totals or all as rates, since the order of a mixture is in doubt.")
    for lower, upper in pairwise(limits):
        if math.isclose(lower.value, upper.value):
            raise UserError(f"--threshold '{lower.text}' and '{upper.text}' are the same. Leave one out.")
    return Categories(thresholds=tuple(limits))
