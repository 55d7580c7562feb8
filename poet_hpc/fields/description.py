"""One description of a field: decided once when its files are opened, and carried to shards and models."""

import math
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Literal

from pydantic import BaseModel

from poet_hpc.fields.durations import DAY, parse_period
from poet_hpc.fields.quantities import NO_BOUNDS, TABLE, UNKNOWN, Bounds, Quantity
from poet_hpc.fields.units import conversion

Statistic = Literal["instant", "mean", "maximum", "minimum", "mean_daily_maximum", "mean_daily_minimum"]
"""What a value is of its period. Totals are read as mean rates."""
StoredStatistic = Literal[Statistic, "total"]

DAILY_MEAN_OF: dict[StoredStatistic | None, StoredStatistic] = {
    "maximum": "mean_daily_maximum",
    "minimum": "mean_daily_minimum",
}

Variant = Literal["values", "anomalies", "a climatology", "a spread", "a measure of quality"]
"""What a field holds of the quantity whose name it bears."""
Direction = Literal["up", "down"]

Source = Literal["setting", "file", "training", "table", "guess"]
"""Where a fact comes from. Of two that disagree, the earlier in this list counts."""

WIDEST_FAIR_SAMPLING = 12  # hours; in the mean of two opposite times of day, most of the daily cycle cancels

CELL_METHODS: dict[Statistic, str] = {
    "instant": "{time}: point",
    "mean": "{time}: mean",
    "maximum": "{time}: maximum",
    "minimum": "{time}: minimum",
    "mean_daily_maximum": "{time}: maximum (interval: 1 day) {time}: mean",
    "mean_daily_minimum": "{time}: minimum (interval: 1 day) {time}: mean",
}


class Storage(BaseModel, frozen=True):
    """How files of one layout store a field."""

    variable: str
    from_grib: bool = False  # now or before a conversion
    has_bounds: bool = False  # the files say what span each step covers
    label: str = ""  # the units that the files declare
    lead_label: str = ""  # the same, of their leads
    other_quantity: str = ""  # their standard name, if it is not that of the field
    is_corrected: bool = False  # they are predictions of one of our models
    units: str = ""  # in which the values are
    statistic: StoredStatistic | None = None  # of one step; None if nothing says
    accumulation: str | None = None  # since_start, per_step, or the time after which a total starts again
    stamp: str | None = None  # which end of its step a time marks; None if the files give both
    fills: tuple[float, ...] = ()  # values that stand for a missing one, though the files do not declare them
    sources: dict[str, Source] = {}  # of the facts above


class Description(BaseModel, frozen=True):
    """What a field is, whichever files it came from; and in `storage`, how those held it."""

    name: str
    units: str
    quantity: str = ""  # its row in the table of quantities, if it has one
    variant: Variant | None = None  # None if that was never looked into, as for an older model
    positive: Direction | None = None  # the way that a vertical flux counts, if that is known
    statistic: Statistic = "mean"
    period: str = ""
    sample_hours: tuple[float, ...] = ()  # the steps of the values that periods were made from, if those are samples
    start_hours: tuple[float, ...] = ()  # the times of day, in UTC, at which its forecasts start
    bounds: Bounds = NO_BOUNDS
    may_be_missing: bool = False  # as sea temperature is over land, so that missing points are no news
    own_spacing: float = 0.0  # of its files' grid in degrees, if it was brought from that to the target's grid
    sources: dict[str, Source] = {}  # of the facts above
    storage: tuple[Storage, ...] = ()

    @property
    def row(self) -> Quantity:
        return next((row for row in TABLE if row.name == self.quantity), UNKNOWN)

    @property
    def widest_gap(self) -> float:
        """Between its samples, in hours. It is 0 if its steps cover the whole time."""
        hours = self.sample_hours
        return max((later - earlier for earlier, later in pairwise(hours)), default=hours[0] if hours else 0)

    @property
    def sees_whole_days(self) -> bool:
        """Whether its periods take in all times of day evenly, so that the hour of the start hardly matters."""
        seconds, months = parse_period(self.period)
        return bool(months or seconds) and seconds % DAY == 0 and self.widest_gap <= WIDEST_FAIR_SAMPLING

    @property
    def long_name(self) -> str:
        if self.variant == "anomalies":
            return f"{self.row.long_name or self.name} anomaly"
        return self.row.long_name

    @property
    def standard_name(self) -> str:
        """Of the CF conventions; empty if none is known that goes with the units."""
        if self.variant not in (None, "values") or self.positive not in (None, self.row.positive):
            return ""
        if self.row.name in ("z", "gh"):
            return "geopotential_height" if conversion(self.units, "m") else "geopotential"
        if self.row.name == "tp" and conversion(self.units, "kg m-2 s-1"):
            return "precipitation_flux"
        return self.row.standard_name if self.row.units and conversion(self.units, self.row.units) else ""


def declared_statistic(cell_methods: str) -> StoredStatistic | None:
    """What a CF `cell_methods` attribute says is done along time."""
    entries = re.findall(r"((?:\w+: *)+)(\w+)", re.sub(r"\(.*?\)", "", cell_methods))
    methods = [method for names, method in entries if re.search(r"time|lead|step|period|\b[TL]\b", names)]
    if methods[-2:] == ["maximum", "mean"]:
        return "mean_daily_maximum"
    if methods[-2:] == ["minimum", "mean"]:
        return "mean_daily_minimum"
    words: dict[str, StoredStatistic] = {"point": "instant", "sum": "total", "maximum": "maximum", "minimum": "minimum"}
    words |= {"max": "maximum", "min": "minimum"}
    return words.get(methods[-1], "mean") if methods else None


def declared_bounds(attributes: Mapping[str, Any]) -> Bounds | None:
    """The bounds that one of our own files gives for a field."""
    try:
        lower, upper = (float(bound) if math.isfinite(bound) else None for bound in attributes["physical_range"])
    except (KeyError, TypeError, ValueError):
        return None
    return lower, upper
