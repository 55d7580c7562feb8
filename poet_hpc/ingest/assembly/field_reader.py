"""Reading one field on demand: fetch its steps, screen and regrid them, and combine them into periods."""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description, Statistic
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.forecast_arrays import DIMS
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.periods import date_text
from poet_hpc.fields.regridding import GridMap, Window, regridded
from poet_hpc.fields.wording import reading_in_words
from poet_hpc.ingest.assembly.repairs import Repairs
from poet_hpc.ingest.assembly.screening import Screen
from poet_hpc.ingest.assembly.series import Steps, StepSeries, are_distinct
from poet_hpc.ingest.blocks import Block, sources_of
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.members import clash_advice
from poet_hpc.ingest.meaning.totals import TotalsEvidence, judge_totals

VALUES_AT_ONCE = 1 << 24
# Starts are read together up to this size. Beyond it the cost of a call is nothing, and that of leaving the cache is.
VALUES_OF_STARTS = 1 << 19


@dataclass(frozen=True)
class _Selection:
    """The members and points of one read."""

    members: np.ndarray
    shape: tuple[int, int]
    windows: dict[Grid, tuple[Window, Window]]

    @property
    def values_of_step(self) -> int:
        """As stored or as wanted, whichever is more."""
        stored = ((y.span.stop - y.span.start) * (x.span.stop - x.span.start) for y, x in self.windows.values())
        return len(self.members) * max(self.shape[0] * self.shape[1], *stored)


@dataclass(frozen=True)
class _Piece:
    """The fields of one block that a read needs. Each row has its start, and its span from there."""

    block: Block
    rows: np.ndarray
    members: np.ndarray
    starts: np.ndarray
    spans: np.ndarray
    name: str
    is_observed: bool

    @cached_property
    def columns(self) -> np.ndarray:
        return self.block.columns(self.members)

    @cached_property
    def held(self) -> np.ndarray:
        """Whether each (member, row) exists."""
        return self.block.holds(self.rows, self.columns).T

    def describe(self, member: int, row: int) -> str:
        field = f"{self.block.source}: {self.name}"
        if self.is_observed:
            return f"{field} at {' to '.join(dict.fromkeys(map(date_text, self.starts[row] + self.spans[row])))}"
        hours = self.spans[row, 1] / HOUR
        return f"{field} of start {date_text(self.starts[row])}, member {self.members[member]}, step {hours:g} h"

    def refuse_empty_fields(self, stored: np.ndarray) -> None:
        """Those that are NaN all over the grid, and not just where they were read."""
        for member, row in np.argwhere(np.isnan(stored[:, :, 0, 0]) & self.held).tolist():
            if not np.isnan(stored[member, row]).all():
                continue
            if np.isnan(self.block.field_at(self.rows[row], self.columns[member])).all():
                raise UserError(
                    f"{self.describe(member, row)} is missing (NaN) at every point. Replace the file, or set "
                    "data.skip_incomplete: true. If the ensemble grows over the record, take the members that all "
                    "starts have, with data.members or --members. A lagged ensemble needs a nominal start."
                )


class FieldReader:
    def __init__(
        self,
        series: StepSeries,
        wanted: Description,
        maps: dict[Grid, GridMap],
        hints: Hints,
        is_real_time: bool = False,
    ) -> None:
        """In real time a refusal costs a forecast, so nonsense and empty fields are passed on as missing."""
        self.series = series
        self.wanted = wanted
        self.maps = maps
        self.hints = hints
        self.is_real_time = is_real_time
        self.name = wanted.name
        self.repairs = Repairs(f"observed {self.name}" if hints.observed else self.name, wanted.units)
        series.require_quantity(wanted, hints, self.repairs)
        self.screen = Screen(series, wanted, hints, self.repairs, is_real_time)
        series.require_statistic(wanted)

    def forgiving(self) -> "FieldReader":
        """A reader of the same field that takes nonsense for missing, and adds to the same count of repairs."""
        other = copy(self)
        other.screen = copy(self.screen)
        other.is_real_time = other.screen.is_real_time = True
        return other

    def read(
        self,
        starts: np.ndarray,
        begin: np.ndarray,
        end: np.ndarray,
        members: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
    ) -> np.ndarray:
        """The wanted statistic of the periods (start, period), as (start, member, period, latitude, longitude)."""
        windows = {grid: grid_map.windows(rows, columns) for grid, grid_map in self.maps.items()}
        selection = _Selection(members, (len(rows), len(columns)), windows)
        values = np.empty((len(starts), len(members), begin.shape[1], *selection.shape), np.float32)
        for alike in self.series.steps(starts, begin, end):
            at_once = max(1, VALUES_OF_STARTS // (selection.values_of_step * max(1, len(alike.spans))))
            for first in range(0, len(alike.starts), at_once):
                steps = alike.of_starts(slice(first, first + at_once))
                part = self._statistic(steps, selection).swapaxes(0, 1)
                if len(part) == len(values):
                    return np.ascontiguousarray(part)
                values[steps.positions] = part
        return values

    def _statistic(self, steps: Steps, selection: _Selection) -> np.ndarray:
        """As (member, start, period, latitude, longitude)."""
        statistic = self.wanted.statistic
        if not statistic.startswith("mean_daily") or statistic == self.series.statistic:
            return self._combined(steps, statistic, selection)
        extreme: Statistic = "maximum" if statistic == "mean_daily_maximum" else "minimum"
        means = []
        for begin, end in steps.periods:
            days = np.arange(begin, end, DAY)
            by_day = replace(steps, periods=np.column_stack([days, np.minimum(days + DAY, end)]))
            means.append(self._combined(by_day, extreme, selection).mean(axis=2, dtype=float).astype(np.float32))
        return np.stack(means, axis=2)

    def _combined(self, steps: Steps, statistic: Statistic, selection: _Selection) -> np.ndarray:
        """A mean is the sum of its steps times their weights; an extreme is that of its steps. NaN in one is NaN."""
        uses: dict[int, list[tuple[int, float]]] = {}  # of each step: the period, and its weight there
        for period, weights in enumerate(steps.weights()):
            if weights is None:  # gaps in whole periods are refused when the sources are opened
                raise UserError(
                    f"{sources_of(steps.blocks)}: the steps of {self.name} make no whole days, so they have no daily "
                    f"{statistic}. Set data.statistic: {{{self.name}: {statistic}}}."
                )
            for step, weight in weights:
                uses.setdefault(step, []).append((period, weight))
        needed = np.array(sorted(uses))
        periods = len(steps.periods)
        batch = max(1, VALUES_AT_ONCE // (selection.values_of_step * len(steps.starts)))
        if len(needed) <= batch and [uses[step] for step in needed] == [[(p, 1.0)] for p in range(periods)]:
            return self._never_negative(self._gather(steps, needed, selection), is_difference=False)
        extreme, first_value = {"maximum": (np.maximum, -np.inf), "minimum": (np.minimum, np.inf)}.get(
            statistic, (None, 0)
        )
        combined = np.full((len(selection.members), len(steps.starts), periods, *selection.shape), first_value, float)
        for first in range(0, len(needed), batch):
            values = self._gather(steps, needed[first : first + batch], selection)
            for place, step in enumerate(needed[first : first + batch]):
                for period, weight in uses[step]:
                    if extreme:
                        extreme(combined[:, :, period], values[:, :, place], out=combined[:, :, period])
                    else:
                        combined[:, :, period] += values[:, :, place] * np.float64(weight)
        is_difference = any(weight < 0 for of_step in uses.values() for _, weight in of_step)
        return self._never_negative(combined.astype(np.float32), is_difference)

    def _gather(self, steps: Steps, wanted: np.ndarray, selection: _Selection) -> np.ndarray:
        """These steps, as (member, start, step, latitude, longitude). What several sources hold must agree."""
        members = selection.members
        starts = steps.starts.repeat(len(wanted))
        spans = np.tile(steps.spans[wanted], (len(steps.starts), 1))
        shape = (len(members), len(steps.starts), len(wanted), *selection.shape)
        gathered = np.empty((len(members), len(starts), *selection.shape), np.float32)
        origin = np.full(gathered.shape[:2], -1, np.int32)  # the number of the block that each field came from
        for number, rows, places in steps.pieces(wanted):
            block = steps.blocks[number]
            if not len(member_places := np.flatnonzero(block.columns(members) >= 0)):
                continue
            piece = _Piece(
                block, rows, members[member_places], starts[places], spans[places], self.name, self.hints.observed
            )
            values = self._screened(piece, selection.windows[block.grid])
            held = piece.held
            if held.shape == origin.shape and len(steps.step_of_entry) == len(steps.spans) and held.all():
                return values.reshape(shape)
            cells = np.ix_(member_places, places)
            if held.all() and are_distinct(places) and (origin[cells] < 0).all():
                gathered[cells] = values
                origin[cells] = number
                continue
            for member, step in np.argwhere(held):
                at = member_places[member], places[step]
                if origin[at] < 0 or np.isnan(gathered[at]).all():
                    gathered[at] = values[member, step]
                    origin[at] = number
                    continue
                other = values[member, step]
                if block.grid.has_holes:  # each source may have some of the stations
                    gathered[at] = np.where(np.isnan(gathered[at]), other, gathered[at])
                    other = np.where(np.isnan(other), gathered[at], other)
                if not _agree(gathered[at], other):
                    earlier = steps.blocks[origin[at]]
                    raise UserError(
                        f"{piece.describe(member, step)} is also in {earlier.source}, with other values. "
                        + clash_advice(earlier, block, self.hints.observed)
                    )
        return gathered.reshape(shape)

    def _screened(self, piece: _Piece, windows: tuple[Window, Window]) -> np.ndarray:
        """In the wanted units and on the wanted grid, as (member, row, latitude, longitude)."""
        y, x = windows
        stored = piece.block.read(piece.rows, piece.columns, y.span, x.span)[:, :, y.within][..., x.within]
        if not (self.hints.observed or self.is_real_time or piece.block.grid.has_holes):
            piece.refuse_empty_fields(stored)
        seconds = piece.spans[:, 1] - piece.spans[:, 0]
        return regridded(self.screen(piece.block, stored, seconds, windows, piece.held, piece.describe), y, x)

    @cached_property
    def _evidence(self) -> TotalsEvidence:
        return judge_totals([block for block in self.series.blocks if block.holds_totals])

    def _never_negative(self, means: np.ndarray, is_difference: bool) -> np.ndarray:
        """Packing and interpolation make running totals fall here and there. That time is taken to be dry."""
        is_flux = self.series.quantity.total_units or self.series.blocks[0].holds_totals
        if not (is_flux and self.wanted.bounds[0] == 0 and (negative := means < 0).any()):
            return means
        assumed = self.series.accumulation
        is_common = negative.mean(axis=(0, 2, 3, 4)).max() > 0.05  # of a start: far more than interpolation explains
        if is_difference and is_common and assumed and self._evidence.is_strong:
            seen = self._evidence.accumulation
            if seen not in (None, "since_start", assumed):
                raise UserError(
                    f"{sources_of(self.series.blocks)}: the totals of {self.name} are taken {reading_in_words(assumed)}"
                    f", but all over the grid they lose as much as they gain. They seem {reading_in_words(str(seen))}: "
                    f"if so, set data.accumulation: {seen}."
                )
        self.repairs.counts["falling" if is_difference else "negative"] += int(negative.sum())
        self.repairs.lowest = min(self.repairs.lowest, float(np.nanmin(means)))
        return np.where(negative, np.float32(0), means)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Equal but for packing. A copy with no values at all is padding."""
    if np.isnan(second).all():
        return True
    tolerance = 1e-4 * (np.nanmax(first) - np.nanmin(first))
    return bool(np.allclose(first, second, rtol=1e-5, atol=tolerance, equal_nan=True))


class _LazyField(BackendArray):
    def __init__(
        self,
        reader: FieldReader,
        starts: np.ndarray,
        members: np.ndarray,
        begin: np.ndarray,
        end: np.ndarray,
        grid: Grid,
    ) -> None:
        self.reader = reader
        self.starts = starts
        self.members = members
        self.begin = begin
        self.end = end
        self.shape = (len(starts), len(members), begin.shape[1], *grid.shape)
        self.dtype = np.dtype(np.float32)

    def __deepcopy__(self, memo: Any) -> "_LazyField":
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        starts, members, leads, rows, columns = indices = [np.atleast_1d(index) for index in chosen]
        shape = [len(index) for index in indices]
        require_within_limit("values in one read", math.prod(shape), self.reader.name, "Read a few starts at a time.")
        if all(shape):
            begin, end = (times[np.ix_(starts, leads)] for times in (self.begin, self.end))
            values = self.reader.read(self.starts[starts], begin, end, self.members[members], rows, columns)
        else:
            values = np.empty(shape, np.float32)
        return values.reshape([len(index) for index in chosen if index.ndim])


def lazy_variable(
    reader: FieldReader, starts: np.ndarray, members: np.ndarray, begin: np.ndarray, end: np.ndarray, grid: Grid
) -> xr.Variable:
    wanted = reader.wanted
    is_skewed = reader.series.quantity.is_water and wanted.bounds[0] == 0
    attrs = {"units": wanted.units} | ({"nonnegative": 1} if is_skewed else {})
    values = indexing.LazilyIndexedArray(_LazyField(reader, starts, members, begin, end, grid))
    # In the encoding they follow a selection, and are not written to files.
    return xr.Variable(DIMS, values, attrs, {"description": wanted, "repairs": reader.repairs})
