"""The unit of the index: what one source holds of one field."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

import numpy as np

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import some_of
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.names import identity

Method = Literal["point", "mean", "sum", "unknown"]
Value = TypeVar("Value")


@dataclass(eq=False)
class Block:
    """A table of two-dimensional fields, with a row for each time and a column for each member."""

    source: str
    variable: str  # as the source names it
    name: str
    units: str
    grid: Grid
    members: np.ndarray
    start: np.ndarray  # of the forecast
    begin: np.ndarray | None  # None if the source gives time stamps without bounds
    end: np.ndarray  # or the stamp
    method: Method
    from_grib: bool  # now or before a conversion, so GRIB's conventions hold
    read: Callable[[np.ndarray, np.ndarray, slice, slice], np.ndarray]
    """(rows, columns, latitudes, longitudes) to values of shape (member, time, latitude, longitude)."""
    present: np.ndarray | None = None  # (row, column); None if all are
    is_indexed_by_field: bool = False  # so an absent field is left out, not padded with NaN
    timing: Literal["forecast", "valid times", "none"] = "forecast"  # how much the source says about time
    guesses: list[str] = field(default_factory=list)
    is_own: bool = False  # from open_forecasts or a prediction

    @property
    def is_static(self) -> bool:
        return self.timing == "none" or self.name in ("lsm", "orog")

    def columns(self, members: np.ndarray) -> np.ndarray:
        """The column of each member, or -1."""
        order = np.argsort(self.members)
        found = order[np.searchsorted(self.members[order], members) % len(order)]
        return np.where(self.members[found] == members, found, -1)

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.present is None:
            return np.broadcast_to(columns >= 0, (len(rows), len(columns)))
        return self.present[rows][:, columns] & (columns >= 0)


@dataclass
class Contents:
    """What sources hold. A variable that cannot be read matters only to a caller who wants it."""

    blocks: list[Block] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)  # field name to message
    sources: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Hints:
    """The options that apply to one kind of file."""

    names: Mapping[str, str]
    units: Mapping[str, str]
    stamp: str | None
    first_step: float | Mapping[str, float] | None = None
    accumulation: str | None = None
    observed: bool = False

    @classmethod
    def for_forecasts(cls, options: ReadOptions) -> "Hints":
        return cls(options.names, options.units, options.stamp, options.first_step, options.accumulation)

    @classmethod
    def for_observations(cls, options: ReadOptions) -> "Hints":
        return cls(options.observation_names, options.observation_units, options.observation_stamp, observed=True)

    def for_own_form(self, variables: Collection[str], unitless: Collection[str]) -> "Hints":
        """The hints that have not been applied yet to data that were read once already."""
        settled = {identity(name) for name in variables}
        meant = {identity(name) for name in self.names}
        names = {
            ours: theirs
            for ours, theirs in self.names.items()
            if identity(ours) not in settled and identity(theirs) not in meant
        }
        lacking = {identity(name) for name in unitless}
        lacking |= {identity(ours) for ours, theirs in names.items() if identity(theirs) in lacking}
        units = {name: given for name, given in self.units.items() if identity(name) in lacking}
        return replace(self, names=names, units=units, stamp=None, first_step=None, accumulation=None)

    def key(self, name: str) -> str:
        return f"data.observation_{name}" if self.observed else f"data.{name}"

    def first_step_of(self, *names: str) -> float | None:
        if not isinstance(self.first_step, Mapping):
            return self.first_step
        return _for_field(self.first_step, names)

    def units_of(self, *names: str) -> str | None:
        return _for_field(self.units, names)


def _for_field(settings: Mapping[str, Value], names: tuple[str, ...]) -> Value | None:
    given = {identity(name): value for name, value in settings.items()}
    return next((given[identity(name)] for name in names if identity(name) in given), None)


def sources_of(blocks: Iterable[Block]) -> str:
    return some_of(list(dict.fromkeys(block.source for block in blocks)), 3)
