"""Wind speed from its components, at each step and point: the speed of a mean wind is less than the mean speed."""

from dataclasses import dataclass, replace

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.names import canonical
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.units import conversion
from poet_hpc.ingest.blocks import Block
from poet_hpc.ingest.meaning.fills import is_large_fill


def components_of(field: str) -> list[str]:
    """The fields from which this one can be computed: u10 and v10 for si10, u850 and v850 for ws850."""
    quantity = quantity_of(field)
    level = field.lower().removeprefix(quantity.name) if quantity.has_levels else ""
    return [canonical(name + level) for name in quantity.components or ()]


@dataclass(frozen=True)
class _Speed:
    parts: list[tuple[Block, np.ndarray, np.ndarray]]  # each component, with its row and column for each of ours
    scale: float  # from the units of the second to those of the first
    is_near_ground: bool

    def __call__(self, rows: np.ndarray, columns: np.ndarray, latitudes: slice, longitudes: slice) -> np.ndarray:
        east, north = (block.read(r[rows], c[columns], latitudes, longitudes) for block, r, c in self.parts)
        speed = np.hypot(east, self.scale * north)
        # No wind is so strong: it is a fill, which must keep its value to be known as one.
        for component in (east, north) if np.fmax.reduce(speed, axis=None) >= 99 else ():
            is_fill = (np.abs(component) > 400) | (is_large_fill(component) & self.is_near_ground)
            speed = np.where(is_fill, component, speed)
        return speed


def _times(block: Block, observed: bool) -> list[tuple[int, ...]]:
    begin = block.end if block.begin is None else block.begin
    return list(zip((block.start * (not observed)).tolist(), begin.tolist(), block.end.tolist(), strict=True))


def _speed(field: str, east: Block, north: Block, pairs: np.ndarray) -> Block | None:
    members = np.intersect1d(east.members, north.members)
    if not len(members):
        return None
    factors = conversion(north.units, east.units)
    if factors is None or east.grid is not north.grid:
        raise UserError(
            f"{east.source}, {north.source}: {east.name} and {north.name} differ in their grids or their units, so "
            f"{field} cannot be computed from them. Give both on one grid, and their units with data.units."
        )
    parts = [(block, rows, block.columns(members)) for block, rows in zip((east, north), pairs.T, strict=True)]
    present = np.logical_and(*(block.holds(rows, columns) for block, rows, columns in parts))
    rows = pairs[:, 0]
    guesses = east.guesses
    if east.begin is not None or east.statistic == "mean":
        guesses = [*guesses, f"it is computed from means of {east.name} and {north.name}, which makes it too low"]
    return replace(
        east,
        variable=f"{east.variable} and {north.variable}",
        name=canonical(field),
        quantity=quantity_of(field),
        members=members,
        start=east.start[rows],
        begin=None if east.begin is None else east.begin[rows],
        end=east.end[rows],
        read=_Speed(parts, factors[0], not east.quantity.has_levels),
        present=None if present.all() else present,
        guesses=guesses,
        bounds=None,
    )


def speed_blocks(field: str, eastward: list[Block], northward: list[Block], observed: bool) -> list[Block]:
    """The speed, sqrt(u^2 + v^2), wherever both components are there. They may be split over files differently."""
    holders: dict[tuple[int, ...], list[tuple[Block, int]]] = {}
    for north in northward:
        for row, time in enumerate(_times(north, observed)):
            holders.setdefault(time, []).append((north, row))
    speeds = []
    for east in eastward:
        shared: dict[Block, list[tuple[int, int]]] = {}
        for row, time in enumerate(_times(east, observed)):
            for north, north_row in holders.get(time, ()):
                shared.setdefault(north, []).append((row, north_row))
        speeds += [_speed(field, east, north, np.array(pairs)) for north, pairs in shared.items()]
    return [speed for speed in speeds if speed]
