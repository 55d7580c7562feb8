"""From stored values to the wanted units, and the values that a field can take in those.

Values are (member, step, latitude, longitude) throughout, and `seconds` is the length of each step.
"""

import math

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.units import MEAN_MONTH, conversion, heaviest_rain, is_per_month, is_total, per_second, range_in
from poet_hpc.ingest.assembly.series import StepSeries
from poet_hpc.ingest.blocks import Block
from poet_hpc.ingest.hints import Hints

ROUNDING_MM = 1.0  # packing can take rain below zero by a fraction of this
BEYOND_ANY_FLOAT = 1e19  # whose square float32 cannot hold
# As multiples of the world record for the step's length: the most rain that is plausible, and that is usual.
PLAUSIBLE_RAIN = 1.5
USUAL_RAIN = 0.4

Range = tuple[np.ndarray, np.ndarray]  # the least and the greatest value, each as (step, 1, 1)


class UnitsMisfitError(UserError):
    """`candidates` are units that the values would fit."""

    def __init__(self, text: str, candidates: list[str] | None = None) -> None:
        super().__init__(text)
        self.candidates = candidates or []


class Scale:
    def __init__(self, series: StepSeries, wanted: Description, hints: Hints) -> None:
        self.wanted = wanted
        self.hints = hints
        self.quantity = series.quantity
        self._are_samples = bool(series.sample_hours)
        self._usual: dict[bytes, Range] = {}  # for the steps of the last read
        for block in series.blocks:
            if self._factors(block, block.units) is None:
                raise self._inconvertible(block)
        longest = int(np.max(series.table["end"] - series.table["begin"], initial=0))
        for block in series.blocks:
            self._refuse_units_of_shorter_steps(block, longest)

    def _refuse_units_of_shorter_steps(self, block: Block, seconds: int) -> None:
        """Tools keep the label: a month's mean of daily totals still says mm, and its sum of daily rates mm/day."""
        was_trained_so = any(storage.label == block.label for storage in self.hints.storage_of(block.name))
        is_settled = block.sources["units"] != "file" or block.is_own or was_trained_so or self.hints.is_for_version_1
        if is_settled or not self.quantity.total_units or block.sources["statistic"] != "file":
            return
        if block.holds_totals:
            # Many files call a day's total a mean, and ERA5's monthly means are known to be per day.
            is_in_doubt = block.statistic == "mean" and (block.is_reduced or (seconds > DAY and not block.from_grib))
            finding = f"is a mean of totals in '{block.units}', and nothing says what time each of those covered"
            candidates = [f"{block.units}/{'day' if seconds > DAY else 'hour'}", block.units]
        else:
            is_own_total = is_per_month(self.quantity, block.units) or (seconds == DAY and "day" in block.units)
            is_in_doubt = block.statistic == "total" and block.is_reduced and not is_own_total
            finding = f"is a sum over time, but is labelled as a rate, '{block.units}'"
            candidates = [self.quantity.total_units, block.units]
        if is_in_doubt:
            likely, as_labelled = (f"{{{block.name}: {units}}}" for units in candidates)
            raise UnitsMisfitError(
                f"{block.source}: '{block.variable}' {finding}. Give its true units, such as {self.hints.key('units')}:"
                f" {likely}; or if the label is right for its whole step, say so with {as_labelled}.",
                candidates,
            )

    def _is_reversed(self, block: Block) -> bool:
        return {block.positive, self.wanted.positive} == {"up", "down"}

    def remark_on_sign(self, block: Block) -> str:
        """What is done about a flux that may count the other way, in words. Raises UserError if that is in doubt."""
        if self._is_reversed(block) and "guess" in (block.sources.get("positive"), self.wanted.sources.get("positive")):
            raise UserError(
                f"{block.source}: the sign of {block.name} is in doubt. One side of the comparison has ECMWF's name "
                "for a downward flux, but a standard_name that says upward. If it counts downward, set "
                "data.ignore_attributes: [standard_name]. If upward, give it the attribute positive = 'up'."
            )
        if self._is_reversed(block):
            return f"it counts {block.positive}ward, and its sign is turned to count {self.wanted.positive}ward"
        if {block.positive, self.wanted.positive} == {"up", None} and not block.is_own:
            return "it is taken to count upward, though only one side of the comparison has an attribute that says so"
        return ""

    def _is_total(self, block: Block, units: str) -> bool:
        return block.holds_totals if units == block.units else is_total(self.quantity, units)

    def _factors(self, block: Block, units: str) -> tuple[float, float] | None:
        rate = per_second(units) if self._is_total(block, units) else units
        if (factors := conversion(rate, self.wanted.units, self.quantity.name)) is None:
            return None
        scale, offset = factors
        return -scale if self._is_reversed(block) else scale, 0 if self.wanted.variant == "anomalies" else offset

    def converted(self, block: Block, stored: np.ndarray, seconds: np.ndarray, units: str = "") -> np.ndarray:
        """In the wanted units, from the block's or from those given. A total becomes the mean rate of its step."""
        units = units or block.units
        scale, offset = self._factors(block, units) or (math.nan, 0)
        values = stored
        if is_per_month(self.quantity, units):  # of its own month, which is seldom as long as the mean one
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

    def _range(self, limits: tuple[float, float], rain: float, seconds: np.ndarray) -> Range:
        """A range of the table for each step, in the wanted units. For rain it follows from the step's length."""
        low, high = (np.full(len(seconds), limit, float) for limit in limits)
        if self.quantity.is_water:
            high = np.minimum(high, rain * heaviest_rain(seconds * (not self._are_samples)))
            low = -ROUNDING_MM * DAY / seconds.clip(HOUR, DAY)
        if self.quantity.bounds[0] == 0 and self.wanted.bounds[0] != 0:  # the user allows anomalies
            low = -high
        low, high = range_in(self.wanted.units, self.quantity, (low, high))
        if self.wanted.variant == "anomalies":
            low, high = low - high, high - low
        return np.maximum(low, -BEYOND_ANY_FLOAT)[:, None, None], np.minimum(high, BEYOND_ANY_FLOAT)[:, None, None]

    def usual(self, seconds: np.ndarray) -> Range:
        """Outside it, a value that looks like a fill is one."""
        if (key := seconds.tobytes()) not in self._usual:
            self._usual = {key: self._range(self.quantity.usual or self.quantity.plausible, USUAL_RAIN, seconds)}
        return self._usual[key]

    def plausible(self, seconds: np.ndarray) -> Range:
        """Outside it, any value is nonsense."""
        return self._range(self.quantity.plausible, PLAUSIBLE_RAIN, seconds)

    def is_absurd(self, values: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        low, high = self.plausible(seconds)
        return (values < low) | (values > high)

    def misfit(self, block: Block, finding: str, stored: np.ndarray, seconds: np.ndarray) -> UnitsMisfitError:
        """The refusal of values that do not fit their units, with the units that they would fit."""
        candidates = [
            units
            for units in self.quantity.other_units
            if self._factors(block, units) not in (None, self._factors(block, block.units))
            and not self.is_absurd(self.converted(block, stored, seconds, units), seconds).any()
        ]
        key, other_key = "data.units", "data.observation_units"
        key, other_key = (other_key, key) if self.hints.observed else (key, other_key)
        span = f"{seconds.max() / DAY:g} days" if seconds.max() > DAY else f"{seconds.max() / HOUR:g} h"
        meanings = {"mm": f" (the total of {span})", "degC": " (which suits anomalies too)"}
        fitting = " or ".join(f"{{{block.name}: {units}}}{meanings.get(units, '')}" for units in candidates)
        text = (
            f"{finding} Its values do not fit their units, '{block.units}'. Give the true ones with "
            f"{key}: {fitting or f'{{{block.name}: UNITS}}'}; and with {other_key}, if the "
            f"{'forecasts' if self.hints.observed else 'observations'} have the same fault."
        )
        if self.quantity.bounds[0] == 0 and np.nanmin(stored) < 0:
            text += f" If they are anomalies, set data.bounds: {{{block.name}: [null, null]}}."
        if not candidates:
            text += f" A value that stands for a missing one belongs in {self.hints.key('fill_values')}."
        return UnitsMisfitError(text, candidates)

    def _inconvertible(self, block: Block) -> UserError:
        name = self.wanted.name
        units = self.wanted.units
        where = f"{block.source}: '{block.variable}'"
        if not units:
            return UserError(
                f"{where} is in '{block.units}', and the forecasts of {name} have no units to compare with. "
                f"Give theirs with data.units: {{{name}: UNITS}}."
            )
        given = f"is in '{block.units}', which cannot be converted" if block.units else "has no units to convert"
        return UserError(
            f"{where} {given} to '{units}'. Give its true units with {self.hints.key('units')}: {{{name}: UNITS}}."
        )
