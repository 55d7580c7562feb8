"""How the work is cut. Each rank owns a band of latitudes, and scores it in tiles, a few start days at a time.

Files store and compress whole fields. So the ranks share out the reading by start and member, and then hand each other
their bands: no field is read twice, however many ranks and tiles there are.
"""

import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from poet_hpc.errors import UserError
from poet_hpc.parallel.mpi import VALUES_IN_MESSAGE, Team, share
from poet_hpc.scores.patterns import box_shape
from poet_hpc.scores.statistics import StartDays

# One read or tile holds about this many float32 values; a tile's temporaries take a few times as much.
TILE_VALUES = 1 << 23
# Statistics take as much room for each case as this many members.
STATISTICS_AS_MEMBERS = 60
CLIMATE_AS_MEMBERS = 10  # the same, for a year that is not scored
LARGEST_IN_MEMORY = 1 << 30  # bytes of one array


@dataclass(frozen=True)
class Tile:
    """Some leads and whole rows of a band, in all years of some start days. Its grid is one axis of points."""

    starts: np.ndarray  # their positions, as (year, day)
    blocks: np.ndarray  # of the bootstrap, for each year; its days all lie in the same one
    leads: slice
    points: slice  # of the band
    days: StartDays  # the observations
    seconds: np.ndarray  # the length of each period, as (year of the climate, day, lead)
    members: list[np.ndarray]  # of each forecast, (year, member, day, lead, point)
    errors: list[np.ndarray]  # the same minus the observations, (member, year, day, lead, point); zero where not valid


def zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """An array that may be too large for memory, and then lies in a temporary file."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= LARGEST_IN_MEMORY:
        return np.zeros(shape, dtype)
    try:
        with tempfile.TemporaryFile() as file:
            if hasattr(os, "posix_fallocate"):  # or else a full disk would end the process without a word
                os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    except OSError as error:
        raise UserError(
            f"Scoring needs a temporary file of {size / 1e9:.1f} GB in {tempfile.gettempdir()}: {error.strerror}. "
            "Set TMPDIR to a larger disk, or use more ranks."
        ) from None


def days_together(
    blocks: Sequence[np.ndarray], unscored: Sequence[int], sizes: np.ndarray, leads: int, points: int
) -> list[list[int]]:
    """Groups of start days that fit in a tile, and have the same `blocks` and as many `unscored` years."""
    alike: dict[tuple[tuple[int, ...], int], list[int]] = {}
    for day, (of_day, count) in enumerate(zip(blocks, unscored, strict=True)):
        alike.setdefault((tuple(of_day.tolist()), count), []).append(day)
    distances = 2 * int(np.sum((sizes + 1) ** 2))  # the energy score keeps them for each case, in float64
    groups = []
    for (shared, count), days in alike.items():
        years = len(shared)
        values = leads * (points * _values_at_point(years, count, sizes.sum()) + years * distances)
        groups += [days[part] for part in _cut(len(days), max(1, TILE_VALUES // values))]
    return groups


def _values_at_point(years: int, unscored: int, members: int) -> int:
    return years * (members + STATISTICS_AS_MEMBERS) + unscored * CLIMATE_AS_MEMBERS


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One after the other, however large they are."""
    return np.concatenate([first, second], out=zeros((len(first) + len(second), *first.shape[1:]), first.dtype))


class Band:
    """This rank's rows of the grid. It is made of whole boxes, so a rank of a large team may have none."""

    def __init__(self, grid: tuple[int, int], team: Team) -> None:
        self.grid = grid
        self.team = team
        self.box = box_shape(*grid)
        height = self.box[0]
        strips = [share(math.ceil(grid[0] / height), rank, team.size) for rank in range(team.size)]
        self._rows_of = [slice(min(part.start * height, grid[0]), min(part.stop * height, grid[0])) for part in strips]
        self.rows = self._rows_of[team.rank]
        self.first_point = self.rows.start * grid[1]
        self.points = (self.rows.stop - self.rows.start) * grid[1]

    def of(self, fields: np.ndarray, rank: int | None = None) -> np.ndarray:
        """(..., latitude, longitude) to a band's (..., point)."""
        part = fields[..., self.rows if rank is None else self._rows_of[rank], :]
        return part.reshape(*part.shape[:-2], math.prod(part.shape[-2:]))

    def read(self, source: xr.Variable, starts: np.ndarray) -> np.ndarray:
        """Starts (year, day) as (year, member, day, lead, point), observations being one member. All ranks call it."""
        values = self._read_starts(source, starts.ravel())
        return np.ascontiguousarray(values.reshape(*starts.shape, *values.shape[1:]).swapaxes(1, 2))

    def _read_starts(self, source: xr.Variable, starts: np.ndarray) -> np.ndarray:
        size = source.sizes.get("member", 1)
        leads = source.sizes["lead"]
        pieces = _pieces(len(starts), size, leads * math.prod(self.grid), self.team.size)

        def fetch(some: slice, members: slice) -> np.ndarray:
            fields = source.isel({"init_time": starts[some], "member": members}, missing_dims="ignore").values
            return fields.astype(np.float32, copy=False).reshape(len(fields), -1, leads, *self.grid)

        if len(pieces) == self.team.size == 1:
            return self.of(fetch(*pieces[0]))
        values = zeros((len(starts), size, leads, self.points), np.float32)
        mine = [pieces[position] for position in self.team.share(len(pieces))]
        for turn in range(math.ceil(len(pieces) / self.team.size)):
            outgoing: list[tuple[tuple[slice, slice], np.ndarray] | None] = [None] * self.team.size
            if turn < len(mine):
                fields = fetch(*mine[turn])
                outgoing = [(mine[turn], self.of(fields, rank)) for rank in range(self.team.size)]
            for piece, part in filter(None, self.team.exchange(outgoing)):
                values[piece] = part
        return values

    def tiles(
        self,
        starts: np.ndarray,
        blocks: np.ndarray,
        observed: np.ndarray,
        seconds: np.ndarray,
        ensembles: list[np.ndarray],
    ) -> Iterator[Tile]:
        """Cut what `read` gave. The leads of the same rows follow each other, in order.

        `observed` (year, day, lead, point) and `seconds` have the years of the `starts`, then the rest of the climate.
        """
        years, days = starts.shape
        leads = observed.shape[2]
        strip = self.box[0] * self.grid[1]
        per_point = days * _values_at_point(years, len(observed) - years, sum(one.shape[1] for one in ensembles))
        fitting = max(1, TILE_VALUES // (strip * per_point))  # strips of one lead
        for points, some_leads in product(_cut(self.points, strip * max(1, fitting // leads)), _cut(leads, fitting)):
            part = [members[..., some_leads, points] for members in ensembles]
            valid = np.isfinite(observed[:years, :, some_leads, points])
            for members in part:
                valid &= np.isfinite(members).all(axis=1)
            start_days = StartDays(observed[..., some_leads, points], valid)
            errors = [start_days.errors(members) for members in part]
            yield Tile(starts, blocks, some_leads, points, start_days, seconds[..., some_leads], part, errors)

    def join(self, values: np.ndarray, everywhere: bool) -> np.ndarray | None:
        """Each band's (..., point) as (..., latitude, longitude), on the first rank or on all."""
        if self.team.size == 1:
            return values.reshape(*values.shape[:-1], *self.grid)
        count = math.prod(values.shape[:-1])
        points = math.prod(self.grid)
        whole = zeros((count, points), values.dtype) if everywhere or self.team.rank == 0 else None
        collect = self.team.allgather if everywhere else self.team.gather
        for some in _cut(count, max(1, VALUES_IN_MESSAGE // points)):
            bands = collect(values.reshape(count, self.points)[some])
            if whole is not None:
                whole[some] = np.concatenate(bands, axis=1)
        return None if whole is None else whole.reshape(*values.shape[:-1], *self.grid)


def _cut(count: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def _pieces(starts: int, members: int, values_of_member: int, ranks: int) -> list[tuple[slice, slice]]:
    """The starts and members of each read: whole starts where those fit, and are enough to go round."""
    at_once = max(1, min(TILE_VALUES // values_of_member, math.ceil(starts * members / ranks)))
    even_part = math.ceil(members / math.ceil(members / at_once))
    return list(product(_cut(starts, max(1, at_once // members)), _cut(members, even_part)))
