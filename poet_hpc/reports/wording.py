"""Numbers, fields and periods as they appear in sentences, tables and figures."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from poet_hpc.fields.description import Description
from poet_hpc.fields.units import conversion

RAW = "raw"  # the label of the uncorrected forecast

DAY = pd.Timedelta(days=1)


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


@dataclass(frozen=True)
class Shown:
    """A field as the public reads it: temperature in degrees Celsius, rain in mm/day and pressure in hPa."""

    name: str
    units: str
    scale: float
    offset: float
    is_wet: bool  # more of it is drawn green, and less brown

    @classmethod
    def of(cls, field: Description) -> "Shown":
        public = {"K": "°C", "Pa": "hPa", "mm/day": "mm/day"}.get(field.row.units, field.units)
        factors = conversion(field.units, public, field.name)
        name = field.long_name or field.name
        name = f"{name} ({field.name})" if field.row.has_levels else name
        is_wet = field.row.is_water or any(word in name for word in ("humidity", "cloud", "snow"))
        return cls(name, public if factors else field.units, *(factors or (1.0, 0.0)), is_wet)

    def __call__(self, values: Any) -> Any:
        return values * self.scale + self.offset


def moment_name(moment: Any, year: bool = True) -> str:
    at = pd.Timestamp(moment)
    return f"{at.day} {at:%b}" + f" {at.year}" * year + f", {at:%H:%M} UTC" * (at != at.normalize())


def period_name(begin: Any, end: Any, year: bool = True) -> str:
    """March 2024, Jun to Aug 2024, or 8 to 14 Jan 2024. `end` is the first moment after the period."""
    begin, end = pd.Timestamp(begin), pd.Timestamp(end)
    if begin == end:
        return moment_name(begin, year)
    if (begin, end) != (begin.normalize(), end.normalize()):
        return f"{moment_name(begin, False)} to {moment_name(end, year)}"
    last = end - DAY
    first_year = f" {begin.year}" * (year and begin.year != last.year)
    if begin.day == end.day == 1:
        if last - begin < 31 * DAY:
            return f"{begin:%B %Y}" if year else f"{begin:%b}"
        return f"{begin:%b}{first_year} to {last:%b}" + f" {last.year}" * year
    if begin == last:
        return moment_name(begin, year)
    return f"{begin.day}" + f" {begin:%b}" * (begin.month != last.month) + f"{first_year} to {moment_name(last, year)}"


def tick_name(begin: Any, end: Any) -> str:
    """`period_name` without the year, and only by its end if it has hours that would crowd an axis."""
    name = period_name(begin, end, year=False)
    return f"until {moment_name(end, year=False)}" if name.count("UTC") == 2 else name


def lead_name(lead: float, units: str, begin: Any, end: Any) -> str:
    """Week 3, day 5 or month 2, where 1 is the first; otherwise the time from the start to the period's end."""
    hours = (pd.Timestamp(end) - pd.Timestamp(begin)) / pd.Timedelta(hours=1)
    if units == "months":
        months = round(hours / 24 / 30.4375)
        return f"month {lead:g}" if months == 1 else f"months {lead - months + 1:g} to {lead:g}"
    if hours == 168 and lead % 168 == 0:
        return f"week {lead / 168:g}"
    if hours and hours % 24 == lead % 24 == 0:
        return f"day {lead / 24:g}" if hours == 24 else f"days {(lead - hours) / 24 + 1:g} to {lead / 24:g}"
    return f"+{lead:g} h"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
