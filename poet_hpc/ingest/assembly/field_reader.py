"""Reading one field: fetch the steps, check them, convert, regrid and average."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.grids import Grid, GridMap, Window, regridded
from poet_hpc.fields.periods import date_text
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.units import MEAN_MONTH, RAIN_RATE, conversion, is_per_month, per_second, range_in
from poet_hpc.ingest.assembly.series import Series, Steps
from poet_hpc.ingest.blocks import Block, Hints
from poet_hpc.ingest.meaning.totals import holds_totals

VALUES_AT_ONCE = 1 << 24
ROUNDING_MM = 1.0  # packing can make a total fall by a fraction of this; no more is taken for rounding


@dataclass
class Tally:
    clipped: int = 0


def rate_units(block: Block) -> str:
    """The block's units once its totals are divided by their seconds."""
    return per_second(block.units) if holds_totals(block) else block.units


def always_missing(blocks: list[Block]) -> np.ndarray:
    """The points at which fields sampled from the first, middle and last of these blocks all have no value."""
    masks = []
    for share in (0, 0.5, 1):
        block = blocks[round(share * (len(blocks) - 1))]
        row, column = round(share * (len(block.end) - 1)), round(share * (len(block.members) - 1))
        if block.present is not None and block.present.any():
            held = np.argwhere(block.present)
            row, column = held[round(share * (len(held) - 1))]
        masks.append(np.isnan(block.read(np.array([row]), np.array([column]), slice(None), slice(None))[0, 0]))
    common = np.all(masks, axis=0)
    return common & ~common.all()


class FieldReader:
    def __init__(
        self, name: str, series: Series, units: str, maps: dict[Grid, GridMap], hints: Hints, tally: Tally
    ) -> None:
        self.name, self.series, self.units, self.maps, self.hints, self.tally = name, series, units, maps, hints, tally
        self.is_precipitation = quantity_of(series.name).is_water
        self._masks: dict[Grid, np.ndarray] = {}
        self._factors = {}
        for block in series.blocks:
            if (factors := conversion(rate_units(block), units, series.name)) is None:
                if not units:
                    raise UserError(
                        f"{block.source}: '{block.variable}' is in '{block.units}', and the forecasts of {name} have "
                        f"no units to compare with. Give theirs with data.units: {{{name}: UNITS}}."
                    )
                given = (
                    f"is in '{block.units}', which cannot be converted" if block.units else "has no units to convert"
                )
                raise UserError(
                    f"{block.source}: '{block.variable}' {given} to '{units}'. "
                    f"Give its true units with {hints.key('units')}: {{{name}: UNITS}}."
                )
            self._factors[block] = factors
        self._low, self._high = range_in(units, quantity_of(series.name), quantity_of(series.name).plausible)

    def read(
        self, start: int, begin: np.ndarray, end: np.ndarray, members: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """The means over the given periods, of shape (member, period, latitude, longitude)."""
        steps = self.series.steps(start, begin, end)
        terms: dict[int, list[tuple[int, float]]] = {}
        for period, recipe in enumerate(steps.recipes(begin, end)):
            assert recipe is not None, "gaps are refused when the sources are opened"
            for step, weight in recipe:
                terms.setdefault(step, []).append((period, weight))
        needed = np.array(sorted(terms))
        windows = {grid: grid_map.windows(rows, columns) for grid, grid_map in self.maps.items()}
        points = max((y.span.stop - y.span.start) * (x.span.stop - x.span.start) for y, x in windows.values())
        batch = max(1, VALUES_AT_ONCE // (points * len(members)))
        shape = len(members), len(begin), len(rows), len(columns)
        if len(needed) <= batch and [terms[step] for step in needed] == [[(p, 1.0)] for p in range(len(begin))]:
            means = self._gather(steps, needed, members, windows, shape[2:])
        else:
            sums = np.zeros(shape)
            for first in range(0, len(needed), batch):
                values = self._gather(steps, needed[first : first + batch], members, windows, shape[2:])
                for place, step in enumerate(needed[first : first + batch]):
                    for period, weight in terms[step]:
                        sums[:, period] += values[:, place] * np.float64(weight)
            means = sums.astype(np.float32)
        return self._clipped(means, steps, members, end - begin) if self.is_precipitation else means

    def _gather(
        self,
        steps: Steps,
        wanted: np.ndarray,
        members: np.ndarray,
        windows: dict[Grid, tuple[Window, Window]],
        shape: tuple[int, int],
    ) -> np.ndarray:
        gathered = np.empty((len(members), len(wanted), *shape), np.float32)
        origin = np.full(gathered.shape[:2], None)
        for block, rows, places in steps.pieces(wanted):
            columns = block.columns(members)
            if not len(theirs := np.flatnonzero(columns >= 0)):
                continue
            held = block.holds(rows, columns[theirs]).T
            spans = steps.spans[wanted[places]]

            def describe(
                member: int, step: int, b: Block = block, m: np.ndarray = theirs, s: np.ndarray = spans
            ) -> str:
                return self._describe(b.source, steps.origin, members[m[member]], s[step])

            values = self._fetch(block, rows, columns[theirs], spans, windows[block.grid], held, describe)
            is_first = not origin[np.ix_(theirs, places)].any() and len(set(places.tolist())) == len(places)
            if is_first and held.all():
                if held.shape == origin.shape and len(steps.entries) == len(steps.spans):
                    return values
                gathered[np.ix_(theirs, places)], origin[np.ix_(theirs, places)] = values, block.source
                continue
            for member, step in np.argwhere(held):
                at = theirs[member], places[step]
                if origin[at] is None or np.isnan(gathered[at]).all():
                    gathered[at], origin[at] = values[member, step], block.source
                elif not _agree(gathered[at], values[member, step]):
                    raise UserError(
                        f"{describe(member, step)} is also in {origin[at]}, with other values. Remove one of them. "
                        "If they are different members or levels, the files need a coordinate that says so."
                    )
        return gathered

    def _describe(self, source: str, start: int, member: int, span: np.ndarray) -> str:
        if self.hints.observed:
            return f"{source}: {self.name} at {' to '.join(dict.fromkeys(date_text(start + s) for s in span))}"
        return f"{source}: {self.name} of start {date_text(start)}, member {member}, step {span[1] / HOUR:g} h"

    def _fetch(
        self,
        block: Block,
        rows: np.ndarray,
        columns: np.ndarray,
        spans: np.ndarray,
        windows: tuple[Window, Window],
        held: np.ndarray,
        describe: Callable[[int, int], str],
    ) -> np.ndarray:
        y, x = windows
        values = block.read(rows, columns, y.span, x.span)[:, :, y.within][..., x.within]
        scale, offset = self._factors[block]
        seconds = spans[:, 1] - spans[:, 0]
        if is_per_month(quantity_of(block.name), block.units):
            is_month = (seconds >= 28 * DAY) & (seconds <= 31 * DAY)
            values = values * (scale * MEAN_MONTH / np.where(is_month, seconds, MEAN_MONTH))[:, None, None]
        elif holds_totals(block):
            if block.from_grib and block.method != "sum" and self.hints.observed:
                seconds = np.where(seconds >= 28 * DAY, DAY, seconds)  # ERA5's monthly totals are per day
            values = values * (scale / seconds)[:, None, None]
        elif (scale, offset) != (1, 0):
            values = values * np.float64(scale) + offset
        with np.errstate(over="ignore"):
            values = values.astype(np.float32, copy=False)
        lowest, highest = values.min(), values.max()
        if not self.hints.observed:
            self._check_missing(block, values, bool(np.isnan(lowest)), windows, held, describe)
        if not (self._low <= lowest and highest <= self._high):
            absurd = (values < self._low) | (values > self._high)
            if absurd.any():
                at = np.unravel_index(absurd.argmax(), absurd.shape)
                is_celsius = block.units == "K" == self.units and abs(values[at]) < 100
                remedy = "degC}, which suits anomalies too" if is_celsius else "UNITS}"
                raise UserError(
                    f"{describe(int(at[0]), int(at[1]))} has the absurd value {values[at]:g} {self.units} (plausible: "
                    f"{self._low:g} to {self._high:g}). Declare it as the file's _FillValue, or if '{block.units}' are "
                    f"not the true units, set {self.hints.key('units')}: {{{self.name}: {remedy}."
                )
        return regridded(values, y, x)

    def _check_missing(
        self,
        block: Block,
        values: np.ndarray,
        has_nan: bool,
        windows: tuple[Window, Window],
        held: np.ndarray,
        describe: Callable[[int, int], str],
    ) -> None:
        if block.grid not in self._masks:
            self._masks[block.grid] = always_missing([b for b in self.series.blocks if b.grid is block.grid])
        y, x = windows
        usual = self._masks[block.grid][y.span, x.span][y.within][:, x.within]
        if not has_nan and not usual.any():
            return
        missing = np.isnan(values)
        if (odd := (missing != usual).any(axis=(2, 3)) & held).any():
            member, step = np.argwhere(odd)[0]
            count = int(missing[member, step].sum())
            remedy = "Replace the file, or leave this start out."
            if count == usual.size:
                remedy = "Replace the file, or set data.skip_incomplete: true. A lagged ensemble needs a nominal start."
            raise UserError(
                f"{describe(member, step)} is missing (NaN) at {count} of {usual.size} points, where the field usually "
                f"is at {int(usual.sum())}; this read has {int(odd.sum())} such. {remedy}"
            )

    def _clipped(self, means: np.ndarray, steps: Steps, members: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        if not (negative := means < 0).any():
            return means
        if factors := conversion(RAIN_RATE, self.units, self.series.name):
            allowed = ROUNDING_MM * factors[0] * DAY / np.clip(seconds, HOUR, DAY)
            if (too_low := means < -allowed[:, None, None]).any():
                at = np.unravel_index(too_low.argmax(), too_low.shape)
                sources = ", ".join(list({steps.blocks[i].source: 0 for i in steps.entries["block"]})[:3])
                raise UserError(
                    f"{sources}: {self.name} of start {date_text(steps.origin)}, member {members[at[0]]} comes to "
                    f"{means[at]:g} {self.units}, which is too negative for rounding. If its totals do not run from "
                    "the start, set data.accumulation: per_step."
                )
        self.tally.clipped += int(negative.sum())
        return np.where(negative, np.float32(0), means)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Equal but for packing. A copy with no values at all is padding."""
    if np.isnan(second).all():
        return True
    tolerance = 1e-4 * (np.nanmax(first) - np.nanmin(first))
    return bool(np.allclose(first, second, rtol=1e-5, atol=tolerance, equal_nan=True))
