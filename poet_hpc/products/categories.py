"""The categories that an outlook gives chances for: between quantiles of the climate, or between fixed thresholds."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.fields.units import conversion, is_total, per_second, range_in

TERCILES = (1 / 3, 2 / 3)
MOST_LIMITS = 9
FEWEST_YEARS = 10


@dataclass(frozen=True)
class Threshold:
    text: str
    value: float  # in the field's units; for a total, the rate that would give it in one second
    is_total: bool

    def over(self, seconds: float) -> float:
        """In the field's units, for a period of this length."""
        return self.value / seconds if self.is_total else self.value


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
        levels = tuple(sorted(set(map(_quantile, quantiles))))
        return Categories(levels or TERCILES)
    limits = sorted((_threshold(str(text), field) for text in thresholds), key=lambda limit: limit.value)
    if len({limit.is_total for limit in limits}) > 1:
        raise UserError("--threshold: give all as totals or all as rates, since the order of a mixture is in doubt.")
    for lower, upper in pairwise(limits):
        if math.isclose(lower.value, upper.value):
            raise UserError(f"--threshold '{lower.text}' and '{upper.text}' are the same. Leave one out.")
    return Categories(thresholds=tuple(limits))


def _quantile(written: float | str) -> float:
    try:
        level = float(Fraction(str(written).strip()))
    except (ValueError, ZeroDivisionError):
        level = math.nan
    if not 0 < level < 1:
        raise UserError(f"--quantiles: '{written}' does not lie between 0 and 1. Write 0.1,0.9 or 1/3,2/3.")
    return level


def _threshold(text: str, field: Description) -> Threshold:
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(?![\d.,])\s*(.*?)\s*", text, re.IGNORECASE)
    if not match:
        raise UserError(f"--threshold '{text}' is not a number with units, such as '25 degC'. Repeat it for several.")
    number, units = float(match[1]), match[2]
    if not units and field.units not in ("", "1"):
        total = f", or '{match[1]} mm' for the total of each period" * field.row.is_water
        raise UserError(
            f"--threshold '{text}' has no units, so it is in doubt. Write '{match[1]} {field.units}'{total}."
        )
    total_over_period = bool(units) and field.statistic == "mean" and is_total(field.row, units)
    factors = conversion(per_second(units) if total_over_period else units or field.units, field.units, field.name)
    if factors is None:
        raise UserError(f"--threshold '{text}': {field.name} is in '{field.units}', and '{units}' cannot be converted.")
    value = number * factors[0] + factors[1]
    low, high = (-math.inf, math.inf) if total_over_period else range_in(field.units, field.row, field.row.plausible)
    lower, upper = field.bounds
    is_impossible = (lower is not None and value < lower) or (upper is not None and value >= upper)
    if is_impossible or not (low <= value <= high and math.isfinite(value)):
        raise UserError(f"--threshold '{text}' is beyond what {field.name} can be or exceed. Check its units and sign.")
    return Threshold(f"{match[1]} {units}".strip(), value, total_over_period)
