"""From stored values to the wanted units, with fills and nonsense taken out before they can reach another point."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.regridding import Window
from poet_hpc.fields.units import (
    MEAN_MONTH,
    conversion,
    heaviest_rain,
    is_celsius,
    is_per_month,
    is_total,
    per_second,
    range_in,
)
from poet_hpc.ingest.assembly.repairs import Repairs
from poet_hpc.ingest.assembly.series import Series
from poet_hpc.ingest.blocks import Block, sampled_places
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.fills import (
    always_missing,
    is_among,
    is_large_fill,
    looks_like_fill,
    placeholder,
    usual_range,
)

ROUNDING_MM = 1.0  # packing can take rain below zero by a fraction of this
FURTHEST_FALL = 100  # times that; the difference of two totals on different grids can be so far below zero
BEYOND_ANY_FLOAT = 1e19  # whose square float32 cannot hold
# As multiples of the world record for the step's length: the most rain that is plausible, and that is usual.
PLAUSIBLE_RAIN, USUAL_RAIN = 1.5, 0.4

Describe = Callable[[int, int], str]  # the member and the step of a read, in words
Found = TypeVar("Found")


class UnitsMisfitError(UserError):
    """`candidates` are units that the values would fit."""

    def __init__(self, text: str, candidates: list[str] | None = None) -> None:
        super().__init__(text)
        self.candidates = candidates or []


def _cut(field: np.ndarray, windows: tuple[Window, Window]) -> np.ndarray:
    y, x = windows
    return field[y.span, x.span][y.within][:, x.within]


def _ends(values: np.ndarray) -> np.ndarray:
    """The least and the greatest, NaN aside."""
    return np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])


class Screen:
    """Values are (member, step, latitude, longitude) throughout, and `seconds` is the length of each step."""

    def __init__(self, series: Series, wanted: Description, hints: Hints, repairs: Repairs, is_real_time: bool) -> None:
        self.series, self.wanted, self.hints, self.repairs = series, wanted, hints, repairs
        self.is_real_time, self.quantity = is_real_time, series.quantity
        self._found: dict[object, object] = {}
        for block in series.blocks:
            if self._factors(block, block.units) is None:
                raise self._inconvertible(block)

    def __call__(
        self,
        block: Block,
        stored: np.ndarray,
        seconds: np.ndarray,
        windows: tuple[Window, Window],
        held: np.ndarray,
        describe: Describe,
    ) -> np.ndarray:
        if not self.hints.observed and np.isnan(stored.min()):
            self._note_missing(block, np.isnan(stored) & held[:, :, None, None], windows, describe)
        if self.hints.fills:
            stored = np.where(is_among(stored, self.hints.fills), np.nan, stored)
        stored = self._without_placeholder(block, stored, windows)
        values = self._converted(block, block.units, stored, seconds)
        lowest, highest = ends = _ends(values)
        low, high = self._usual(block, seconds, ends if values is stored else _ends(stored))
        if lowest < np.max(low) or highest > np.min(high):
            is_odd = (values < low) | (values > high)
            values = self._without_fills(values, stored, is_odd, describe)
            values = self._without_nonsense(block, values, stored, seconds, describe)
        return values

    def _once(self, find: Callable[[list[Block]], Found], block: Block) -> Found:
        """What a sample shows of the blocks that are stored as this one is."""
        if (key := (find, block.grid, block.units)) not in self._found:
            self._found[key] = find([b for b in self.series.blocks if (b.grid, b.units) == key[1:]])
        return self._found[key]  # type: ignore[return-value]

    def _is_total(self, block: Block, units: str) -> bool:
        return block.holds_totals if units == block.units else is_total(self.quantity, units)

    def _factors(self, block: Block, units: str) -> tuple[float, float] | None:
        rate = per_second(units) if self._is_total(block, units) else units
        return conversion(rate, self.wanted.units, self.quantity.name)

    def _converted(self, block: Block, units: str, stored: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """In the wanted units, if they are stored in these. A total becomes the mean rate of its step."""
        scale, offset = self._factors(block, units) or (math.nan, 0)
        values = stored
        if is_per_month(self.quantity, units):
            months = np.round(seconds / MEAN_MONTH)
            is_of_months = (months >= 1) & (np.abs(seconds - months * MEAN_MONTH) <= 3 * DAY)
            values = stored * (scale * np.where(is_of_months, months * MEAN_MONTH / seconds.clip(1), 1))[:, None, None]
        elif self._is_total(block, units):
            if block.from_grib and block.statistic != "total" and self.hints.observed:
                seconds = np.where(seconds >= 28 * DAY, DAY, seconds)  # ERA5's monthly totals are per day
            values = stored * (scale / seconds.clip(1))[:, None, None]
        elif (scale, offset) != (1, 0):
            values = stored * np.float64(scale) + offset
        with np.errstate(over="ignore"):
            return values.astype(np.float32, copy=False)

    def _range(self, limits: tuple[float, float], rain: float, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A range of the table for each step, in the wanted units. For rain it follows from the step's length."""
        low, high = (np.full(len(seconds), limit, float) for limit in limits)
        if self.quantity.is_water:
            high = np.minimum(high, rain * heaviest_rain(seconds * (not self.series.sample_hours)))
            low = -ROUNDING_MM * DAY / seconds.clip(HOUR, DAY)
        if self.quantity.bounds[0] == 0 and self.wanted.bounds[0] != 0:  # the user allows anomalies
            low = -high
        low, high = range_in(self.wanted.units, self.quantity, (low, high))
        return np.maximum(low, -BEYOND_ANY_FLOAT)[:, None, None], np.minimum(high, BEYOND_ANY_FLOAT)[:, None, None]

    def _usual(self, block: Block, seconds: np.ndarray, stored_ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range outside which a value that looks like a fill is one."""
        low, high = self._range(self.quantity.usual or self.quantity.plausible, USUAL_RAIN, seconds)
        is_known = high.max() < BEYOND_ANY_FLOAT and (self.quantity.usual or self.quantity.is_water)
        if not is_known and is_large_fill(stored_ends).any():
            sampled = np.reshape(self._once(usual_range, block), (2, 1, 1, 1)).clip(-1e19, 1e19)
            sampled_low, sampled_high = self._converted(block, block.units, sampled, seconds)
            low, high = np.maximum(low, sampled_low), np.minimum(high, sampled_high)
        lower, upper = self.wanted.bounds
        return low.clip(-np.inf if lower is None else lower), high.clip(max=np.inf if upper is None else upper)

    def _without_placeholder(self, block: Block, stored: np.ndarray, windows: tuple[Window, Window]) -> np.ndarray:
        may_have_one = self.quantity.name == "sst" or (self.hints.observed and is_celsius(block.units) and 0 in stored)
        if not (may_have_one and (found := self._once(placeholder, block))):
            return stored
        value, points = found
        text = f"{block.source}: {block.name} is a constant {value:g} at {points.sum()} points"
        where = "over land" if self.quantity.name == "sst" else "where nothing is observed"
        self.repairs.warn_once("placeholder", f"{text}, which is taken for a placeholder {where}, and left out.")
        return np.where((stored == value) & _cut(points, windows), np.nan, stored)

    def _without_fills(self, values: np.ndarray, stored: np.ndarray, is_odd: np.ndarray, say: Describe) -> np.ndarray:
        is_fill = np.zeros(values.shape, bool)
        is_fill[is_odd] = looks_like_fill(stored[is_odd])
        if self.quantity.total_units == "J m-2":
            is_fill &= is_large_fill(stored)  # packing leaves -1 J m-2 at night
        if not is_fill.any():
            return values
        at = np.unravel_index(is_fill.argmax(), is_fill.shape)
        text = f"{say(int(at[0]), int(at[1]))} holds {stored[at]:g}, which is taken for an undeclared fill value."
        self.repairs.warn_once(float(stored[at]), f"{text} Such points count as missing.")
        self.repairs.counts["fill"] += int(is_fill.sum())
        return np.where(is_fill, np.float32(np.nan), values)

    def _is_absurd(self, values: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        low, high = self._range(self.quantity.plausible, PLAUSIBLE_RAIN, seconds)
        return (values < low) | (values > high)

    @cached_property
    def _absurd_share(self) -> float:
        """Of a typical field's values. Wrong units spoil every field, and a fault only a few."""
        shares = []
        for block, row, column in sampled_places(self.series.blocks, 5):
            stored, seconds = block.field_at(row, column)[None, None], self.series.seconds_of(block, row)
            is_absurd = self._is_absurd(self._converted(block, block.units, stored, seconds), seconds)
            shares.append(np.sum(is_absurd & ~looks_like_fill(stored)) / max(1, np.isfinite(stored).sum()))
        return float(np.median(shares))

    def _without_nonsense(
        self, block: Block, values: np.ndarray, stored: np.ndarray, seconds: np.ndarray, describe: Describe
    ) -> np.ndarray:
        is_absurd = self._is_absurd(values, seconds)
        if self.quantity.is_water and is_absurd.any() and self._absurd_share <= 0.05:
            # Whoever cut running totals into steps passed their falls on. They are set to dry later.
            rounding, _ = self._range(self.quantity.plausible, PLAUSIBLE_RAIN, seconds)
            is_fall = is_absurd & (FURTHEST_FALL * rounding < values) & (values < 0)
            if is_fall.any() and self.wanted.bounds[0] == 0:
                text = f"{block.source}: {block.name} is below zero here and there, by more than rounding explains."
                self.repairs.warn_once("falls", f"{text} Periods that come to less than zero are taken to be dry.")
                is_absurd &= ~is_fall
        if not is_absurd.any():
            return values
        at = np.unravel_index(is_absurd.argmax(), is_absurd.shape)
        low, high = (limit[at[1], 0, 0] for limit in self._range(self.quantity.plausible, PLAUSIBLE_RAIN, seconds))
        found = (
            f"{describe(int(at[0]), int(at[1]))} has the absurd value {values[at]:g} {self.wanted.units} "
            f"(plausible: {low:.4g} to {high:.4g})."
        )
        is_one_number = len(np.unique(stored[is_absurd])) <= 3
        if self._absurd_share > (0.3 if is_one_number else 0.01):
            raise self._misfit(block, found, np.where(np.isnan(values), np.nan, stored), seconds)
        if not self.is_real_time:
            raise UserError(
                f"{found} If it stands for a missing value, set {self.hints.key('fill_values')}: [{stored[at]:.9g}]. "
                f"If '{block.units}' are not the true units, set {self.hints.key('units')}: {{{block.name}: UNITS}}."
            )
        self.repairs.warn_once("nonsense", f"{found} Such points count as missing.")
        self.repairs.counts["nonsense"] += int(is_absurd.sum())
        return np.where(is_absurd, np.float32(np.nan), values)

    def _misfit(self, block: Block, found: str, stored: np.ndarray, seconds: np.ndarray) -> UnitsMisfitError:
        candidates = [
            units
            for units in self.quantity.other_units
            if self._factors(block, units)
            and not self._is_absurd(self._converted(block, units, stored, seconds), seconds).any()
        ]
        key, other_key = "data.units", "data.observation_units"
        key, other_key = (other_key, key) if self.hints.observed else (key, other_key)
        meanings = {"mm": f" (the total of {seconds.max() / DAY:g} days)", "degC": " (which suits anomalies too)"}
        fitting = " or ".join(f"{{{block.name}: {units}}}{meanings.get(units, '')}" for units in candidates)
        text = (
            f"{found} Its values do not fit their units, '{block.units}'. Give the true ones with "
            f"{key}: {fitting or f'{{{block.name}: UNITS}}'}; and with {other_key}, if the "
            f"{'forecasts' if self.hints.observed else 'observations'} have the same fault."
        )
        if self.quantity.bounds[0] == 0 and np.nanmin(stored) < 0:
            text += f" If they are anomalies, set data.bounds: {{{block.name}: [null, null]}}."
        if not candidates:
            text += f" A value that stands for a missing one belongs in {self.hints.key('fill_values')}."
        return UnitsMisfitError(text, candidates)

    def _inconvertible(self, block: Block) -> UserError:
        name, units, where = self.wanted.name, self.wanted.units, f"{block.source}: '{block.variable}'"
        if not units:
            return UserError(
                f"{where} is in '{block.units}', and the forecasts of {name} have no units to compare with. "
                f"Give theirs with data.units: {{{name}: UNITS}}."
            )
        given = f"is in '{block.units}', which cannot be converted" if block.units else "has no units to convert"
        return UserError(
            f"{where} {given} to '{units}'. Give its true units with {self.hints.key('units')}: {{{name}: UNITS}}."
        )

    def _note_missing(self, block: Block, missing: np.ndarray, windows: tuple[Window, Window], say: Describe) -> None:
        unusual = missing & ~_cut(self._once(always_missing, block), windows)
        if not self.wanted.may_be_missing and unusual.any():
            member, step = np.argwhere(unusual.any(axis=(2, 3)))[0]
            self.repairs.warn_once("missing", f"{say(member, step)} is missing (NaN) at points, which stay missing.")
            self.repairs.counts["missing"] += int(unusual.sum())
