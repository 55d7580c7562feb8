"""The quantiles and thresholds that a user gives to `verify` and `outlook`."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.fields.units import conversion, is_total, per_second, range_in

TERCILES = (1 / 3, 2 / 3)
MOST_LIMITS = 9
TRACE_MM_A_DAY = 0.1  # less precipitation than this counts as none


@dataclass(frozen=True)
class Threshold:
    text: str
    value: float  # in the field's units; for a total, the rate that would give it in one second
    is_total: bool

    def over(self, seconds: Any) -> Any:
        """In the field's units, for periods of these lengths."""
        return self.value / seconds if self.is_total else self.value


def read_quantile(written: float | str) -> float:
    """From 0.1 or "1/3"."""
    try:
        level = float(Fraction(str(written).strip()))
    except (ValueError, ZeroDivisionError):
        level = math.nan
    if not 0 < level < 1:
        raise UserError(f"--quantiles: '{written}' does not lie between 0 and 1. Write 0.1,0.9 or 1/3,2/3.")
    return level


def read_threshold(text: str, field: Description) -> Threshold:
    """From a number with its units, such as "25 degC", or "50 mm" for the total of a period."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(?![\d.,])\s*(.*?)\s*", text, re.IGNORECASE)
    if not match:
        raise UserError(f"--threshold '{text}' is not a number with units, such as '25 degC'. Repeat it for several.")
    number = float(match[1])
    units = match[2]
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
