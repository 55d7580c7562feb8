"""Reading one field: fetch its steps, screen and regrid them, and combine them into periods."""

from copy import copy
from functools import cached_property

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description, Statistic
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.periods import date_text
from poet_hpc.fields.regridding import GridMap, Window, regridded
from poet_hpc.fields.wording import reading_in_words
from poet_hpc.ingest.assembly.repairs import Repairs
from poet_hpc.ingest.assembly.screening import Screen
from poet_hpc.ingest.assembly.series import Series, Steps
from poet_hpc.ingest.blocks import Block, sources_of
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.members import clash_advice
from poet_hpc.ingest.meaning.totals import Evidence, judge_totals

VALUES_AT_ONCE = 1 << 24

Windows = dict[Grid, tuple[Window, Window]]


class FieldReader:
    def __init__(
        self, series: Series, wanted: Description, maps: dict[Grid, GridMap], hints: Hints, is_real_time: bool = False
    ) -> None:
        """In real time a refusal costs a forecast, so nonsense and empty fields are passed on as missing."""
        self.series, self.wanted, self.maps, self.hints, self.is_real_time = series, wanted, maps, hints, is_real_time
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
        self, start: int, begin: np.ndarray, end: np.ndarray, members: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """The wanted statistic of each period from `begin` to `end`, as (member, period, latitude, longitude)."""
        steps = self.series.steps(start, begin, end)
        statistic = self.wanted.statistic
        windows = {grid: grid_map.windows(rows, columns) for grid, grid_map in self.maps.items()}
        shape = len(rows), len(columns)
        if not statistic.startswith("mean_daily") or statistic == self.series.statistic:
            return self._combined(steps, begin, end, statistic, members, windows, shape)
        extreme: Statistic = "maximum" if statistic == "mean_daily_maximum" else "minimum"
        means = np.empty((len(members), len(begin), *shape), np.float32)
        for period, (first, last) in enumerate(zip(begin, end, strict=True)):
            days = np.arange(first, last, DAY)
            daily = self._combined(steps, days, np.minimum(days + DAY, last), extreme, members, windows, shape)
            means[:, period] = daily.mean(axis=1, dtype=float)
        return means

    def _combined(
        self,
        steps: Steps,
        begin: np.ndarray,
        end: np.ndarray,
        statistic: Statistic,
        members: np.ndarray,
        windows: Windows,
        shape: tuple[int, int],
    ) -> np.ndarray:
        """A mean is the sum of its steps times their weights; an extreme is that of its steps. NaN in one is NaN."""
        terms: dict[int, list[tuple[int, float]]] = {}
        for period, weights in enumerate(steps.weights(begin, end)):
            if weights is None:  # gaps in whole periods are refused when the sources are opened
                raise UserError(
                    f"{sources_of(steps.blocks)}: the steps of {self.name} make no whole days, so they have no daily "
                    f"{statistic}. Set data.statistic: {{{self.name}: {statistic}}}."
                )
            for step, weight in weights:
                terms.setdefault(step, []).append((period, weight))
        needed = np.array(sorted(terms))
        points = max((y.span.stop - y.span.start) * (x.span.stop - x.span.start) for y, x in windows.values())
        batch = max(1, VALUES_AT_ONCE // (points * len(members)))
        if len(needed) <= batch and [terms[step] for step in needed] == [[(p, 1.0)] for p in range(len(begin))]:
            return self._never_negative(self._gather(steps, needed, members, windows, shape), is_difference=False)
        extreme, first_value = {"maximum": (np.maximum, -np.inf), "minimum": (np.minimum, np.inf)}.get(
            statistic, (None, 0)
        )
        combined = np.full((len(members), len(begin), *shape), first_value, float)
        for first in range(0, len(needed), batch):
            values = self._gather(steps, needed[first : first + batch], members, windows, shape)
            for place, step in enumerate(needed[first : first + batch]):
                for period, weight in terms[step]:
                    if extreme:
                        extreme(combined[:, period], values[:, place], out=combined[:, period])
                    else:
                        combined[:, period] += values[:, place] * np.float64(weight)
        is_difference = any(weight < 0 for step_terms in terms.values() for _, weight in step_terms)
        return self._never_negative(combined.astype(np.float32), is_difference)

    def _gather(
        self, steps: Steps, wanted: np.ndarray, members: np.ndarray, windows: Windows, shape: tuple[int, int]
    ) -> np.ndarray:
        """These steps, as (member, step, latitude, longitude). What several sources hold must agree."""
        gathered = np.empty((len(members), len(wanted), *shape), np.float32)
        origin = np.full(gathered.shape[:2], None)
        for block, rows, places in steps.pieces(wanted):
            columns = block.columns(members)
            if not len(member_places := np.flatnonzero(columns >= 0)):
                continue
            held = block.holds(rows, columns[member_places]).T
            spans = steps.spans[wanted[places]]

            def describe(
                member: int, step: int, b: Block = block, m: np.ndarray = member_places, s: np.ndarray = spans
            ) -> str:
                return self._describe(b.source, steps.origin, members[m[member]], s[step])

            y, x = windows[block.grid]
            stored = block.read(rows, columns[member_places], y.span, x.span)[:, :, y.within][..., x.within]
            if empty := self._empty_field(
                block, rows, columns[member_places], np.isnan(stored[:, :, 0, 0]) & held, stored
            ):
                raise UserError(
                    f"{describe(*empty)} is missing (NaN) at every point. Replace the file, or set "
                    "data.skip_incomplete: true. If the ensemble grows over the record, take the members that all "
                    "starts have, with data.members or --members. A lagged ensemble needs a nominal start."
                )
            values = regridded(self.screen(block, stored, spans[:, 1] - spans[:, 0], (y, x), held, describe), y, x)
            is_first = not origin[np.ix_(member_places, places)].any() and len(set(places.tolist())) == len(places)
            if is_first and held.all():
                if held.shape == origin.shape and len(steps.entries) == len(steps.spans):
                    return values
                gathered[np.ix_(member_places, places)] = values
                origin[np.ix_(member_places, places)] = block
                continue
            for member, step in np.argwhere(held):
                at = member_places[member], places[step]
                if origin[at] is None or np.isnan(gathered[at]).all():
                    gathered[at] = values[member, step]
                    origin[at] = block
                    continue
                other = values[member, step]
                if block.grid.has_holes:  # each source may have some of the stations
                    gathered[at] = np.where(np.isnan(gathered[at]), other, gathered[at])
                    other = np.where(np.isnan(other), gathered[at], other)
                if not _agree(gathered[at], other):
                    raise UserError(
                        f"{describe(member, step)} is also in {origin[at].source}, with other values. "
                        + clash_advice(origin[at], block, self.hints.observed)
                    )
        return gathered

    def _empty_field(
        self, block: Block, rows: np.ndarray, columns: np.ndarray, suspects: np.ndarray, stored: np.ndarray
    ) -> tuple[int, int] | None:
        """The (member, step) of a forecast field that is NaN all over the grid, and not just where it was read."""
        may_be_empty = self.hints.observed or self.is_real_time or block.grid.has_holes
        for member, step in () if may_be_empty else np.argwhere(suspects).tolist():
            if np.isnan(stored[member, step]).all() and np.isnan(block.field_at(rows[step], columns[member])).all():
                return member, step
        return None

    def _describe(self, source: str, start: int, member: int, span: np.ndarray) -> str:
        if self.hints.observed:
            return f"{source}: {self.name} at {' to '.join(dict.fromkeys(date_text(start + s) for s in span))}"
        return f"{source}: {self.name} of start {date_text(start)}, member {member}, step {span[1] / HOUR:g} h"

    @cached_property
    def _evidence(self) -> Evidence:
        return judge_totals([block for block in self.series.blocks if block.holds_totals])

    def _never_negative(self, means: np.ndarray, is_difference: bool) -> np.ndarray:
        """Packing and interpolation make running totals fall here and there. That time is taken to be dry."""
        is_flux = self.series.quantity.total_units or self.series.blocks[0].holds_totals
        if not (is_flux and self.wanted.bounds[0] == 0 and (negative := means < 0).any()):
            return means
        assumed = self.series.accumulation
        is_common = negative.mean() > 0.05  # far more than interpolation explains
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
