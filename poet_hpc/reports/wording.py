"""Numbers and names as they appear in sentences and tables."""

import math
import re
from collections.abc import Sequence

import numpy as np

RAW = "raw"  # the label of the uncorrected forecast


def number(value: float | None, sign: str = "") -> str:
    """Three significant digits, with no exponent for ordinary magnitudes."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:{sign}.2e}"
    return f"{value:{sign}.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def amount(value: float | None, units: str, sign: str = "") -> str:
    return number(value, sign) + (f" {units}" if units not in ("", "1") else "")


def span(bounds: Sequence[float] | np.ndarray, sign: str = "") -> str:
    return f"{number(bounds[0], sign)} to {number(bounds[1], sign)}"


def share(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.1%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def file_stem(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:40].strip("-") or "forecast"
