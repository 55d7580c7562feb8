"""An entry of the index: what one source holds of one field."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from poet_hpc.errors import some_of
from poet_hpc.fields.description import Direction, Source, StoredStatistic, Variant
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.quantities import UNKNOWN, Bounds, Quantity
from poet_hpc.fields.units import is_total

EVERYWHERE = slice(None), slice(None)
ENSEMBLE_MEAN = "the ensemble's mean"
ENSEMBLE_SPREAD = "the ensemble's spread"


@dataclass(eq=False)
class Block:
    """A table of two-dimensional fields, with a row for each time and a column for each member.

    A format fills in what the source declares. `meaning.facts` then weighs that against the hints and the table.
    """

    source: str
    variable: str  # as the source names it
    name: str
    units: str
    grid: Grid
    members: np.ndarray
    start: np.ndarray  # of the forecast
    begin: np.ndarray | None  # None if the source gives time stamps without bounds
    end: np.ndarray  # or the stamp
    statistic: StoredStatistic | None  # of one step; None if nothing says
    from_grib: bool  # now or before a conversion, so GRIB's conventions hold
    read: Callable[[np.ndarray, np.ndarray, slice, slice], np.ndarray]
    """(rows, columns, latitudes, longitudes) to values of shape (member, time, latitude, longitude)."""
    present: np.ndarray | None = None  # (row, column); None if all are
    is_indexed_by_field: bool = False  # so an absent field is left out, not padded with NaN
    timing: Literal["forecast", "valid times", "none"] = "forecast"  # how much the source says about time
    guesses: list[str] = field(default_factory=list)
    has_bounds: bool = False  # so `begin` is stated, not inferred from the leads
    is_reduced: bool = False  # a tool has averaged or added up shorter steps, and has left their units as they were
    is_own: bool = False  # from open_forecasts or a prediction
    is_corrected: bool = False  # by one of our models
    has_members: bool = True  # False if nothing numbers them, so that it is taken for the control
    draws: int = 1  # its members for each raw member, if it is a prediction
    derived: str = ""  # what it is, if it was computed from an ensemble and is no member
    perturbation: int | None = None  # GRIB's type of ensemble forecast, if it may share its numbers with another type
    variant: Variant = "values"
    variant_source: str = ""  # the attribute that declares it
    other_quantity: str = ""  # its standard name, if that belongs to another quantity than its name does
    positive: Direction | None = None
    masks_zero: bool = False  # its declared fill value is 0
    centre: str = ""
    standard_name: str = ""
    long_name: str = ""
    fills: tuple[float, ...] = ()  # that the user names
    categories: dict[float, str] = field(default_factory=dict)  # what each value means, if they are flags
    bounds: Bounds | None = None  # if the source gives them
    label: str = ""  # the units that the source declares, where `units` are the true ones
    lead_label: str = ""
    tables: tuple[str, ...] = ()  # the files that were joined, if it comes from text
    stamp: str | None = None  # if one was needed to count its leads
    quantity: Quantity = UNKNOWN
    sources: dict[str, Source] = field(default_factory=dict)  # of the facts that the source does not settle

    @property
    def files(self) -> tuple[str, ...]:
        return self.tables or (self.source,)

    @property
    def is_static(self) -> bool:
        return self.timing == "none" or self.name in ("lsm", "orog")

    @property
    def holds_totals(self) -> bool:
        """Whether its values are sums over time. For a flux the units tell, and files often mislabel the rest."""
        if self.quantity.total_units and self.units:
            return is_total(self.quantity, self.units)
        return self.statistic == "total"

    def columns(self, members: np.ndarray) -> np.ndarray:
        """The column of each member, or -1."""
        order = np.argsort(self.members)
        nearest = order[np.searchsorted(self.members[order], members) % len(order)]
        return np.where(self.members[nearest] == members, nearest, -1)

    def holds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self.present is None:
            return np.broadcast_to(columns >= 0, (len(rows), len(columns)))
        return self.present[rows][:, columns] & (columns >= 0)

    def keep_only(self, wanted: np.ndarray) -> None:
        """Count as absent what `wanted`, which broadcasts to (row, column), does not mark."""
        if not wanted.all():
            kept = wanted if self.present is None else self.present & wanted
            self.present = np.broadcast_to(kept, (len(self.end), len(self.members)))

    def field_at(self, row: int, column: int) -> np.ndarray:
        return self.read(np.array([row]), np.array([column]), *EVERYWHERE)[0, 0]


@dataclass
class Contents:
    """What sources hold. A variable that cannot be read matters only to a caller who wants it."""

    blocks: list[Block] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)  # field name to message
    sources: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # of the files that cannot be read at all
    years: set[int] = field(default_factory=set)  # that GRIB files hold, even if they were not indexed


def step_statistic(step_type: str, data_type: str) -> StoredStatistic | None:
    """What GRIB's stepType and dataType say of one step. A monthly product keeps the stepType of its parameter."""
    if step_type == "accum":
        return "total"
    if step_type.startswith("mean_daily"):
        return "mean_daily_maximum" if step_type.endswith("maximum") else "mean_daily_minimum"
    if step_type.startswith("avg") or (data_type == "fcmean" and step_type in ("max", "min")):
        return "mean"
    if step_type.startswith("max") or data_type == "fcmax":
        return "maximum"
    return "minimum" if step_type.startswith("min") or data_type == "fcmin" else None


def derived_product(data_type: str) -> str:
    """What a field of this MARS type is, if it is computed from an ensemble."""
    if data_type in ("em", "taem"):
        return ENSEMBLE_MEAN
    if data_type in ("es", "taes"):
        return ENSEMBLE_SPREAD
    others = ("ep", "efi", "sot", "pb", "pd", "cd", "cm", "cr", "cs", "hcmean", "fcstdev")
    return "a probability or another product of the ensemble" if data_type in others else ""


def _shares(count: int, step: float) -> np.ndarray:
    """0, 1 and then multiples of an irrational `step`, which fill the gaps evenly and fall in with no season."""
    return np.concatenate([[0, 1], np.arange(1, count - 1) * step % 1])[:count]


def sampled_places(blocks: Sequence[Block], count: int) -> Iterator[tuple[Block, int, int]]:
    """(block, row, column) of up to so many fields, from all over the sources, their times and their members."""
    blocks = [block for block in blocks if block.present is None or block.present.any()]
    places: dict[tuple[Block, int, int], None] = {}
    for of_blocks, share in (
        zip(_shares(count, 2**0.5), _shares(count, (5**0.5 - 1) / 2), strict=True) if blocks else ()
    ):
        block = blocks[round(of_blocks * (len(blocks) - 1))]
        row, column = round(share * (len(block.end) - 1)), round(share * (len(block.members) - 1))
        if block.present is not None:
            held = np.argwhere(block.present)
            row, column = held[round(share * (len(held) - 1))].tolist()
        places[block, row, column] = None
    yield from places


def sampled_fields(blocks: Sequence[Block], count: int) -> list[np.ndarray]:
    return [block.field_at(row, column) for block, row, column in sampled_places(blocks, count)]


def sources_of(blocks: Iterable[Block]) -> str:
    return some_of(list(dict.fromkeys(block.source for block in blocks)), 3)


class TeamLike(Protocol):
    """Processes that open the same files together."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def allgather(self, value: Any, /) -> list[Any]: ...
