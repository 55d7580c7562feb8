"""Events, such as a dry week or a month in the warmest third: their limits, and the scores of their chances."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.fields.units import conversion, is_total, per_second, range_in
from poet_hpc.scores.climate import MIN_YEARS, ROUNDING, ObservedYears, climatology_brier, other_years_quantile
from poet_hpc.scores.crps import ensemble_crps
from poet_hpc.scores.metrics import ratio, skill
from poet_hpc.scores.pairs import Pairing

TERCILES = (1 / 3, 2 / 3)
MOST_LIMITS = 9
TRACE_MM_A_DAY = 0.1  # less precipitation than this counts as none

# Between two bounds, a value within this share of the range from one of them is at it. Packed files are no finer.
BOUND_TOLERANCE = 1e-3
EVENT_STATISTICS = (
    *("weight", "chance", "happened", "squared_chance", "sampling_variance", "brier", "twcrps"),
    *("brier_in_climate", "climatology_brier"),
)


@dataclass(frozen=True)
class Threshold:
    text: str
    value: float  # in the field's units; for a total, the rate that would give it in one second
    is_total: bool

    def over(self, seconds: Any) -> Any:
        """In the field's units, for periods of these lengths."""
        return self.value / seconds if self.is_total else self.value


def read_quantile(written: float | str) -> float:
    """From 0.1 or "1/3"."""
    try:
        level = float(Fraction(str(written).strip()))
    except (ValueError, ZeroDivisionError):
        level = math.nan
    if not 0 < level < 1:
        raise UserError(f"--quantiles: '{written}' does not lie between 0 and 1. Write 0.1,0.9 or 1/3,2/3.")
    return level


def read_threshold(text: str, field: Description) -> Threshold:
    """From a number with its units, such as "25 degC", or "50 mm" for the total of a period."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(?![\d.,])\s*(.*?)\s*", text, re.IGNORECASE)
    if not match:
        raise UserError(f"--threshold '{text}' is not a number with units, such as '25 degC'. Repeat it for several.")
    number = float(match[1])
    units = match[2]
    if not units and field.units not in ("", "1"):
        total = f", or '{match[1]} mm' for the total of each period" * field.row.is_water
        raise UserError(
            f"--threshold '{text}' has no units, so it is in doubt. Write '{match[1]} {field.units}'{total}."
        )
    total_over_period = bool(units) and field.statistic == "mean" and is_total(field.row, units)
    factors = conversion(per_second(units) if total_over_period else units or field.units, field.units, field.name)
    if factors is None:
        raise UserError(f"--threshold '{text}': {field.name} is in '{field.units}', and '{units}' cannot be converted.")
    value = number * factors[0] + factors[1]
    low, high = (-math.inf, math.inf) if total_over_period else range_in(field.units, field.row, field.row.plausible)
    lower, upper = field.bounds
    is_impossible = (lower is not None and value < lower) or (upper is not None and value >= upper)
    if is_impossible or not (low <= value <= high and math.isfinite(value)):
        raise UserError(f"--threshold '{text}' is beyond what {field.name} can be or exceed. Check its units and sign.")
    return Threshold(f"{match[1]} {units}".strip(), value, total_over_period)


@dataclass(frozen=True)
class Event:
    """That a value lies above, or else at or below, a quantile of the climate or a fixed threshold."""

    name: str
    is_above: bool
    limit: float | Threshold  # a float is the quantile's level
    is_bound: bool = False

    @property
    def threshold(self) -> float:
        """In the field's units. It is NaN for a quantile or a total, whose limit differs from case to case."""
        return self.limit.value if isinstance(self.limit, Threshold) and not self.limit.is_total else math.nan

    @property
    def fewest_years(self) -> int:
        """Years of climate that it needs. Of fewer, the other years do not reach out to its quantile."""
        if isinstance(self.limit, Threshold):
            return 1
        return max(MIN_YEARS, math.ceil(1 / min(self.limit, 1 - self.limit) - 1e-6))


OUTER_TERCILES = (Event("below normal", False, TERCILES[0]), Event("above normal", True, TERCILES[1]))


def choose_events(field: Description, quantiles: Sequence[float | str], thresholds: Sequence[str]) -> list[Event]:
    """The outer terciles, then the field's bounds, then what the user asks for.

    A quantile stands for its nearer tail. A threshold is to be exceeded, unless it starts with "<".
    """
    if max(len(quantiles), len(thresholds)) > MOST_LIMITS:
        raise UserError(f"At most {MOST_LIMITS} quantiles and {MOST_LIMITS} thresholds can be scored. Give fewer.")
    events = [*OUTER_TERCILES, *_at_bounds(field)]
    for level in sorted(set(map(read_quantile, quantiles)) - set(TERCILES)):
        name = f"in the highest {100 - 100 * level:.4g}%" if level >= 0.5 else f"in the lowest {100 * level:.4g}%"
        events.append(Event(name, level >= 0.5, level))
    for text in (str(text).strip() for text in thresholds):
        is_above = not text.startswith("<")
        threshold = read_threshold(text.removeprefix(">") if is_above else text[1:].removeprefix("="), field)
        events.append(Event(f"{'above' if is_above else 'at most'} {threshold.text}", is_above, threshold))
    return list({event.name: event for event in events}.values())


def _at_bounds(field: Description) -> list[Event]:
    lower, upper = field.bounds
    margin = 0.0 if lower is None or upper is None else BOUND_TOLERANCE * (upper - lower)
    events = []
    if lower == 0 and field.row.is_water and (factors := conversion("mm/day", field.units, field.name)):
        # A gauge's smallest reading is the trace itself, and is wet however a conversion has rounded it.
        events.append(Event("dry", False, Threshold("", TRACE_MM_A_DAY * factors[0] * (1 - 1e-5), False), True))
    elif lower is not None:
        events.append(Event("at the lower bound", False, Threshold("", lower + margin, False), True))
    if upper is not None:
        just_below = float(np.nextafter(np.float32(upper - margin), np.float32(-np.inf)))
        events.append(Event("at the upper bound", True, Threshold("", just_below, False), True))
    return events


class Outcomes:
    """Whether an event happened in each year of some start days, and the statistics of forecasts of it.

    `seconds` is the length of each period, as (year of the climate, day, lead). A year's quantile is that of the other
    years. A value equal to it, as 0 mm is in a dry climate, is in the event in part.
    """

    def __init__(self, event: Event, climate: ObservedYears, seconds: np.ndarray) -> None:
        years = climate.years
        scored = slice(climate.scored)
        self.event = event
        self.observed = climate.observed[scored]
        self.valid = climate.valid[scored] & (years >= event.fewest_years)
        self.in_climate = self.valid & climate.cases
        if isinstance(event.limit, Threshold):
            limits = np.full(seconds.shape, event.limit.over(seconds), np.float32)[..., None]
            happened = ((climate.observed > limits) == event.is_above) & climate.valid
            self.limit = limits[scored]
            self.tie = np.full(limits[scored].shape, not event.is_above, np.float32)
            self.happened = happened[scored].astype(np.float32)
            self.climatology_brier = climatology_brier(happened, climate)
            return
        self.limit, tie_below = other_years_quantile(climate.observed, climate.valid, event.limit, climate.scored)
        self.tie = 1 - tie_below if event.is_above else tie_below
        self.happened = self._share(self.observed[:, None])[0] * self.valid
        # A forecast that knows the climate, and nothing else, also knows by how much a quantile of M - 1 years
        # misses its level q. That is a variance of q (1 - q) / (M + 1), which must not count as skill.
        miss = (1 - event.limit if event.is_above else event.limit) - self.happened
        is_counted = self.in_climate & climate.varies & (np.abs(miss) > 1e-5)  # beyond the rounding of a tie's part
        self.climatology_brier = miss**2 * (years / (years + 1)) * is_counted

    def statistics(self, members: np.ndarray, errors: np.ndarray, pairing: Pairing) -> dict[str, np.ndarray]:
        """EVENT_STATISTICS as (year, day, lead, point), zero where the case does not count.

        `members` are (year, member, ...), and `errors` are `StartDays.errors` of them. With p the share of N
        members in the event and o the observation's, the fair Brier score is (p - o)^2 - s (Ferro 2014), where s
        estimates the sampling variance of p. For independent members without ties, s = p (1 - p) / (N - 1).
        """
        chance, scatter = self._share(members)
        sampling_variance = pairing.shortfall(scatter, lambda family: self._share(members[:, family])[1]) * self.valid
        chance *= self.valid
        brier = (chance - self.happened) ** 2 - sampling_variance
        tail_crps = self._tail_crps(errors, pairing)
        values = (self.valid, chance, self.happened, chance**2, sampling_variance, brier, tail_crps)
        return dict(zip(EVENT_STATISTICS, (*values, brier * self.in_climate, self.climatology_brier), strict=True))

    def _share(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance over members of how much each is in the event: 1, 0 or the tie's part."""
        limit = self.limit[:, None]
        size = np.float32(members.shape[1])
        inside = (members > limit if self.event.is_above else members < limit).sum(axis=1, dtype=np.int16)
        tied = (members == limit).sum(axis=1, dtype=np.int16) * self.tie
        share = (inside + tied) / size
        return share, (inside + tied * self.tie) / size - share**2

    def _tail_crps(self, errors: np.ndarray, pairing: Pairing) -> np.ndarray:
        """The aCRPS of max(x, limit), or of min for a lower tail: the threshold-weighted CRPS (Allen et al. 2023)."""
        if self.event.is_bound:  # there is nothing beyond it to weigh
            return np.full(self.valid.shape, np.nan, np.float32)
        clamp = np.maximum if self.event.is_above else np.minimum
        limit_error = np.where(self.valid, self.limit - self.observed, 0)
        return ensemble_crps(clamp(errors, limit_error), clamp(limit_error, 0), pairing)[0] * self.valid


def event_metrics(sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Scores from sums of EVENT_STATISTICS."""
    mean = {name: ratio(sums[name], sums["weight"]) for name in EVENT_STATISTICS[1:7]}
    variance = mean["squared_chance"] - mean["chance"] ** 2
    return {
        "brier": mean["brier"],
        "brier_skill": skill(sums["brier_in_climate"], sums["climatology_brier"]),
        "twcrps": mean["twcrps"],
        "forecast_share": mean["chance"],
        "observed_share": mean["happened"],
        "share_error": mean["chance"] - mean["happened"],
        # A share of few members is a noisy chance, and noise in a predictor flattens its regression line.
        # Members that depend on each other can seem noisier than their share is, but no reliable line falls.
        "reliable_slope": skill(mean["sampling_variance"], variance * (variance > ROUNDING)).clip(min=0),
    }


def roc_curve(cases: np.ndarray, happened: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """False alarm rates and hit rates, from the cases and events in bins of rising chance along `axis`.

    Entry k is for a warning that is given whenever the chance is in bin k or a higher one.
    """

    def share_from_here_up(counts: np.ndarray) -> np.ndarray:
        return ratio(np.flip(np.flip(counts, axis).cumsum(axis), axis), counts.sum(axis, keepdims=True))

    return share_from_here_up(cases - happened), share_from_here_up(happened)


def roc_area(cases: np.ndarray, happened: np.ndarray, axis: int) -> np.ndarray:
    """The area under `roc_curve`: how often an event got a higher chance than a non-event, ties counting half."""
    quiet = cases - happened
    quiet_below = quiet.cumsum(axis) - quiet / 2
    return ratio((happened * quiet_below).sum(axis), happened.sum(axis) * quiet.sum(axis))
