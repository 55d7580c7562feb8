"""Taking fills and nonsense out of stored values, before a mean or a regridding can spread them to other points.

Values are (member, step, latitude, longitude) throughout, and `seconds` is the length of each step.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.quantities import typical_peak
from poet_hpc.fields.regridding import Window
from poet_hpc.fields.units import RAIN_RATE, conversion, heaviest_rain
from poet_hpc.ingest.assembly.repairs import Repairs
from poet_hpc.ingest.assembly.scaling import BEYOND_ANY_FLOAT, Range, Scale, UnitsMisfitError
from poet_hpc.ingest.assembly.series import StepSeries
from poet_hpc.ingest.blocks import Block, sampled_places
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.fills import (
    always_missing,
    dry_beside_wet,
    has_fractions,
    is_among,
    is_large_fill,
    lacks_dry_days,
    looks_like_fill,
    placeholder,
    usual_range,
)

FURTHEST_FALL = 100  # times the rounding of rain; the difference of totals from two grids can be so far below zero
WETTEST_AREA = 0.2  # of the world record, for the mean over an area and several dates: 64 mm/day for a month
LIGHTEST_PEAK = 0.2  # mm/day, which is what 200 mm come to when metres are labelled as millimetres
FAIR_SAMPLE = 50  # values
FIELDS_OF_ALL_SEASONS = 60
FEWEST_BLANK_POINTS = 6  # that do not all come to exactly 0 by chance

Describe = Callable[[int, int], str]  # the member and the step of a read, in words
Windows = tuple[Window, Window]
Finding = TypeVar("Finding")


def _cut(field: np.ndarray, windows: Windows) -> np.ndarray:
    y, x = windows
    return field[y.span, x.span][y.within][:, x.within]


def _ends(values: np.ndarray, least: np.ufunc = np.fmin, greatest: np.ufunc = np.fmax) -> np.ndarray:
    """The least and the greatest of each step, as two members on a grid of one point. By default, NaN aside."""
    return np.concatenate([end.reduce(values, axis=(0, 2, 3), keepdims=True) for end in (least, greatest)])


def _all_between(values: np.ndarray, low: float, high: float) -> bool:
    return bool(((low <= values) & (values <= high)).all())


class Screen:
    def __init__(
        self, series: StepSeries, wanted: Description, hints: Hints, repairs: Repairs, is_real_time: bool
    ) -> None:
        self.series = series
        self.wanted = wanted
        self.hints = hints
        self.repairs = repairs
        self.is_real_time = is_real_time
        self.quantity = series.quantity
        self.scale = Scale(series, wanted, hints)
        self._shown_by_samples: dict[object, object] = {}
        self._checked: set[str] = set()  # the checks that are made only once
        for block in series.blocks:
            if remark := self.scale.remark_on_sign(block):
                repairs.warn_once(remark, f"{block.source}: {block.name}: {remark}.")

    def __call__(
        self, block: Block, stored: np.ndarray, seconds: np.ndarray, windows: Windows, held: np.ndarray, say: Describe
    ) -> np.ndarray:
        """The values in the wanted units, with NaN for those that are none. `held` marks the fields that exist."""
        ends = _ends(stored, np.minimum, np.maximum)
        step_has_missing = np.isnan(ends[0])
        has_missing = step_has_missing.any()
        if has_missing and not (self.hints.observed or self.wanted.may_be_missing or block.grid.has_holes):
            self._note_missing(block, np.isnan(stored) & held[:, :, None, None], windows, say)
        if self.quantity.is_water and self.hints.observed and block.variant == "values":
            self._check_zeros(block, stored, seconds, step_has_missing)
        as_read = stored
        if self.hints.fills:
            stored = np.where(is_among(stored, self.hints.fills), np.nan, stored)
        stored = self._without_placeholder(block, stored, windows)
        stored = self._without_blank_fields(block, stored, ends, say)
        ends = _ends(stored) if has_missing or stored is not as_read else ends
        values = self.scale.converted(block, stored, seconds)
        lowest, highest = np.sort(self.scale.converted(block, ends, seconds), axis=0)  # a sign may be turned
        low, high = self._usual(block, seconds, ends)
        if (lowest < low).any() or (highest > high).any():
            cleaned = self._without_fills(values, stored, (values < low) | (values > high), say)
            values = self._without_nonsense(block, cleaned, stored, seconds, say)
        if block.variant != "values":
            return values
        if self.quantity.is_water and block.sources["units"] == "file" and not (self.is_real_time or block.is_own):
            self._check_rain_climate(block, highest, stored, seconds)
        elif block.sources["units"] == "file" and not (block.is_own or self.hints.is_for_version_1):
            self._check_size(block, highest)
        return values

    def _once(self, find: Callable[[list[Block]], Finding], block: Block) -> Finding:
        """What a sample shows of the blocks that are stored as this one is."""
        if (key := (find, block.grid, block.units)) not in self._shown_by_samples:
            self._shown_by_samples[key] = find([b for b in self.series.blocks if (b.grid, b.units) == key[1:]])
        return self._shown_by_samples[key]  # type: ignore[return-value]

    def _sampled(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For so many fields from all over the record: their values, fills aside, and whether each is absurd."""
        for block, row, column in sampled_places(self.series.blocks, count):
            stored = block.field_at(row, column)[None, None]
            seconds = self.series.seconds_of(block, row)
            values = self.scale.converted(block, stored, seconds)
            is_absurd = self.scale.is_absurd(values, seconds)
            is_fill = is_large_fill(stored) | is_among(stored, self.hints.fills) | (is_absurd & looks_like_fill(stored))
            yield values[np.isfinite(stored) & ~is_fill], is_absurd[np.isfinite(stored) & ~is_fill]

    @cached_property
    def _sample(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return list(self._sampled(5))

    def _is_never_above(self, limit: float) -> bool:
        """Only a large sample can miss no season. The search ends at the first field that is above."""
        return not any(np.any(values > limit) for values, _ in self._sampled(FIELDS_OF_ALL_SEASONS))

    @cached_property
    def _absurd_share(self) -> float:
        """Of a typical field's values. Wrong units spoil every field, and a fault only a few."""
        return float(np.median([is_absurd.sum() / max(1, is_absurd.size) for _, is_absurd in self._sample]))

    def _usual(self, block: Block, seconds: np.ndarray, stored_ends: np.ndarray) -> Range:
        """The table's usual range, narrowed to the field's bounds and, where it is too wide to tell, by a sample."""
        low, high = self.scale.usual(seconds)
        is_known = high.max() < BEYOND_ANY_FLOAT and (self.quantity.usual or self.quantity.is_water)
        is_fahrenheit = self.quantity.units == "K" and "f" in block.units.lower()  # in which -99 is possible
        if (is_fahrenheit or not is_known) and is_large_fill(stored_ends).any():
            sampled = np.reshape(self._once(usual_range, block), (2, 1, 1, 1)).clip(-BEYOND_ANY_FLOAT, BEYOND_ANY_FLOAT)
            sampled_low, sampled_high = self.scale.converted(block, sampled, seconds)
            low, high = np.maximum(low, sampled_low), np.minimum(high, sampled_high)
        lower, upper = self.wanted.bounds
        return low if lower is None else np.maximum(low, lower), high if upper is None else np.minimum(high, upper)

    @cached_property
    def _is_never_zero(self) -> bool:
        """Whether no point can stay at exactly 0 for long, as it can for rain, snow or ice."""
        if not self.quantity.name:
            return self.wanted.bounds[0] != 0
        return self.quantity.units == "K" or self.quantity.name in ("r2", "sh2", "swh", "swvl")

    def _without_placeholder(self, block: Block, stored: np.ndarray, windows: Windows) -> np.ndarray:
        may_have_one = self.quantity.name == "sst" or (self.hints.observed and self._is_never_zero and 0 in stored)
        if not (may_have_one and (constant := self._once(placeholder, block))):
            return stored
        value, points = constant
        text = f"{block.source}: {block.name} is a constant {value:g} at {points.sum()} points"
        where = "over land" if self.quantity.name == "sst" else "where nothing is observed"
        self.repairs.warn_once("placeholder", f"{text}, which is taken for a placeholder {where}, and left out.")
        return np.where((stored == value) & _cut(points, windows), np.nan, stored)

    def _without_blank_fields(self, block: Block, stored: np.ndarray, ends: np.ndarray, say: Describe) -> np.ndarray:
        """A field of nothing but 0 was never written, if the quantity varies from point to point and has no bound."""
        is_unbounded = bool(self.quantity.name) and self.quantity.bounds[0] is None and not self.quantity.total_units
        may_have_zeros = not ((ends[0] > 0) | (ends[1] < 0)).all()
        if not (is_unbounded and may_have_zeros) or stored[0, 0].size < FEWEST_BLANK_POINTS:
            return stored
        is_blank = stored[:, :, 0, 0] == 0
        is_blank[is_blank] = ~stored[is_blank].any(axis=(1, 2))
        if not (is_blank.any() and self._once(has_fractions, block)):
            return stored
        text = f"{say(*np.argwhere(is_blank)[0])} is exactly 0 at every point. Such fields count as missing."
        self.repairs.warn_once("blank", text)
        self.repairs.counts["fill"] += int(is_blank.sum()) * stored[0, 0].size
        return np.where(is_blank[:, :, None, None], np.nan, stored)

    def _check_zeros(self, block: Block, stored: np.ndarray, seconds: np.ndarray, step_has_missing: np.ndarray) -> None:
        """Of observed rain: whether dry days are stored as missing, or missing ones as dry."""
        if "zeros" in self._checked or 0 in self.hints.fills or block.from_grib:
            return
        has_zeros = 0 in stored
        has_missing = step_has_missing.any()
        may_have_mask = step_has_missing.all() or block.grid.has_holes
        if has_zeros and not may_have_mask and (points := self._once(dry_beside_wet, block)):
            text = f"{block.source}: {block.name} is always 0 at {points} points, beside others where it often rains."
            self.repairs.warn_once("never wet", f"{text} They count as dry. If they are not observed, make them NaN.")
        if has_missing and not has_zeros and seconds.max() <= DAY and self._once(lacks_dry_days, block):
            raise UserError(
                f"{block.source}: {block.name} is often missing and never 0, so its dry days seem to be stored as a "
                "fill value. Set those to 0, for example with `cdo setmisstoc,0` where there are observations. If they "
                "are missing indeed, say so with data.observation_fill_values: [0]."
            )
        if has_zeros or has_missing:
            self._checked.add("zeros")

    def _without_fills(self, values: np.ndarray, stored: np.ndarray, is_odd: np.ndarray, say: Describe) -> np.ndarray:
        is_fill = np.zeros(values.shape, bool)
        odd = stored[is_odd]
        if self.quantity.total_units == "J m-2":  # packing leaves -1 J m-2 at night
            is_fill[is_odd] = is_large_fill(odd)
        else:
            is_fill[is_odd] = looks_like_fill(odd)
        if not is_fill.any():
            return values
        at = np.unravel_index(is_fill.argmax(), is_fill.shape)
        text = f"{say(int(at[0]), int(at[1]))} holds {stored[at]:g}, which is taken for an undeclared fill value."
        self.repairs.warn_once(float(stored[at]), f"{text} Such points count as missing.")
        self.repairs.counts["fill"] += int(is_fill.sum())
        return np.where(is_fill, np.float32(np.nan), values)

    def _without_nonsense(
        self, block: Block, values: np.ndarray, stored: np.ndarray, seconds: np.ndarray, say: Describe
    ) -> np.ndarray:
        """An impossible value is missing in a real-time forecast. Elsewhere there is time to ask what it means."""
        low, high = self.scale.plausible(seconds)
        is_absurd = (values < low) | (values > high)
        if self.quantity.is_water and self.wanted.bounds[0] == 0 and is_absurd.any() and self._absurd_share <= 0.05:
            # Whoever cut running totals into steps passed their falls on.
            is_fall = is_absurd & (FURTHEST_FALL * low < values) & (values < 0)
            if is_fall.any():
                text = f"{block.source}: {block.name} is below zero here and there, by more than rounding explains."
                self.repairs.warn_once("falls", f"{text} Periods that come to less than zero are taken to be dry.")
            is_absurd &= ~is_fall
        if not is_absurd.any():
            return values
        at = np.unravel_index(is_absurd.argmax(), is_absurd.shape)
        finding = (
            f"{say(int(at[0]), int(at[1]))} has the absurd value {values[at]:g} {self.wanted.units} "
            f"(plausible: {low[at[1], 0, 0]:.4g} to {high[at[1], 0, 0]:.4g})."
        )
        may_be_flags = len(np.unique(stored[is_absurd])) <= 3
        if self._absurd_share > (0.3 if may_be_flags else 0.01):
            raise self.scale.misfit(block, finding, np.where(np.isnan(values), np.nan, stored), seconds)
        if not self.is_real_time:
            named = np.array([*self.hints.fills, *np.unique(stored[is_absurd])[:6]], np.float32)
            flags = ", ".join(np.format_float_positional(flag, trim="-") for flag in named)
            raise UserError(
                f"{finding} If it stands for a missing value, set {self.hints.key('fill_values')}: [{flags}]. "
                f"If '{block.units}' are not the true units, set {self.hints.key('units')}: {{{block.name}: UNITS}}."
            )
        self.repairs.warn_once("nonsense", f"{finding} Such points count as missing.")
        self.repairs.counts["nonsense"] += int(is_absurd.sum())
        return np.where(is_absurd, np.float32(np.nan), values)

    def _check_rain_climate(self, block: Block, highest: np.ndarray, stored: np.ndarray, seconds: np.ndarray) -> None:
        """Wrong units can leave each value possible, and still make a whole area wetter or drier than any on earth."""
        to_rate = conversion(self.wanted.units, RAIN_RATE, self.quantity.name)
        wettest = WETTEST_AREA * heaviest_rain(seconds.max(keepdims=True) * (not self.series.sample_hours))[0]
        if (
            to_rate is None
            or "climate" in self._checked
            or _all_between(highest * np.float64(to_rate[0]), LIGHTEST_PEAK, wettest)
        ):
            return
        rates = np.concatenate([values for values, _ in self._sample]) * to_rate[0]
        if rates.size >= FAIR_SAMPLE and rates.mean() > wettest:
            finding = f"{block.source}: {block.name} averages {rates.mean():.0f} mm/day, which no area does."
            misfit = self.scale.misfit(block, finding, np.where(is_large_fill(stored), np.nan, stored), seconds)
            setting = f"{self.hints.key('units')}: {{{block.name}: {block.units}}}"
            raise UnitsMisfitError(f"{misfit} If they are right after all, say so with {setting}.", misfit.candidates)
        self._checked.add("climate")
        if len(np.unique(rates)) >= FAIR_SAMPLE and self._is_never_above(LIGHTEST_PEAK / to_rate[0]):
            text = f"{block.source}: {block.name} is under {LIGHTEST_PEAK} mm/day in all the fields that were sampled."
            self.repairs.warn_once("dry", f"{text} If it is not in '{block.units}', set {self.hints.key('units')}.")

    def _check_size(self, block: Block, highest: np.ndarray) -> None:
        """Wrong units can also leave each value possible, and all of them too small or too large."""
        peaks = typical_peak(block.name, self.quantity)
        factors = peaks and conversion(self.wanted.units, self.quantity.units, self.quantity.name)
        if not (peaks and factors) or "size" in self._checked or _all_between(highest * np.float64(factors[0]), *peaks):
            return
        self._checked.add("size")
        sample = np.concatenate([values for values, _ in self._sample]) * factors[0]
        trained = self.hints.storage_of(block.name)
        is_vouched = any(s.label == block.label and s.sources.get("units") != "file" for s in trained)
        if is_vouched or len(np.unique(sample)) < FAIR_SAMPLE or peaks[0] < sample.max() < peaks[1]:
            return
        key = self.hints.key("units")
        finding = (
            f"{block.source}: {block.name} reaches {sample.max():.4g} {self.quantity.units} in a sample of fields."
        )
        # A little ice or snow is weather. Cloud that comes close to 1% and never passes it is not.
        if self.quantity.units == "%" and not self.quantity.is_masked and sample.max() > 0.5:
            raise UnitsMisfitError(
                f"{finding} Its values do not fit their units, '{block.units}', and seem to run from 0 to 1. Say so "
                f"with {key}: {{{block.name}: fraction}}; or, if they are right, with {{{block.name}: percent}}.",
                ["fraction"],
            )
        self.repairs.warn_once("size", f"{finding} That is unusual. If it is not in '{block.units}', set {key}.")

    def _note_missing(self, block: Block, missing: np.ndarray, windows: Windows, say: Describe) -> None:
        unusual = missing & ~_cut(self._once(always_missing, block), windows)
        if unusual.any():
            member, step = np.argwhere(unusual.any(axis=(2, 3)))[0]
            self.repairs.warn_once("missing", f"{say(member, step)} is missing (NaN) at points, which stay missing.")
            self.repairs.counts["missing"] += int(unusual.sum())
