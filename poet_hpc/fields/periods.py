"""The period that a lead verifies in, and which steps make up its mean. Times are whole seconds since 1970."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY, HOUR, parse_period

Years = Sequence[int | str]
"""Whole years, and runs of days as "2011-04-01/2011-05-31"."""

Span = tuple[int, int]
StepWeights = tuple[tuple[int, float], ...]  # (which step, its weight)


def to_seconds(dates: Any) -> np.ndarray:
    return np.asarray(dates).astype("datetime64[s]").astype(np.int64)


def to_dates(seconds: Any) -> np.ndarray:
    return np.asarray(seconds).astype("datetime64[s]").astype("datetime64[ns]")


def month_of(seconds: Any) -> np.ndarray:
    """Months since January 1970."""
    return np.asarray(seconds).astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def year_of(seconds: Any) -> np.ndarray:
    return month_of(seconds) // 12 + 1970


def month_start(months: Any) -> np.ndarray:
    return to_seconds(np.asarray(months).astype(np.int64).astype("datetime64[M]"))


def is_month_start(seconds: np.ndarray) -> np.ndarray:
    return month_start(month_of(seconds)) == seconds


def date_text(seconds: Any) -> str:
    return str(np.datetime64(int(seconds), "s"))[:16].removesuffix("T00:00")


@dataclass(frozen=True)
class Period:
    """A fixed length, a number of calendar months, or with neither an instant."""

    seconds: int = 0
    months: int = 0

    @classmethod
    def parse(cls, written: str) -> "Period":
        return cls(*parse_period(written))

    @classmethod
    def spanned(cls, begin: np.ndarray, end: np.ndarray) -> "Period | None":
        """The period that all these spans have, if they have the same."""
        months = np.unique(month_of(end) - month_of(begin))
        seconds = np.unique(end - begin)
        if len(months) == 1 and months[0] and is_month_start(begin).all() and is_month_start(end).all():
            return cls(months=int(months[0]))
        return cls(seconds=int(seconds[0])) if len(seconds) == 1 else None

    @property
    def is_instant(self) -> bool:
        return not (self.seconds or self.months)

    @property
    def lead_units(self) -> str:
        return "months" if self.months else "hours"

    def __str__(self) -> str:
        if not self.seconds:
            return {0: "instant", 1: "month"}.get(self.months, f"{self.months}month")
        size, unit = next(
            pair for pair in ((DAY, "d"), (HOUR, "h"), (60, "min"), (1, "s")) if self.seconds % pair[0] == 0
        )
        return f"{self.seconds // size}{unit}"

    def bounds(self, starts: np.ndarray, leads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The beginning and end of each (start, lead)."""
        if self.months:
            last = month_of(starts)[:, None] + leads
            return month_start(last - self.months), month_start(last)
        end = starts[:, None] + np.round(leads * HOUR).astype(np.int64)
        return end - self.seconds, end

    def leads_ending(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return month_of(ends) - month_of(starts) if self.months else (ends - starts) / HOUR

    def checked_leads(self, leads: Iterable[float]) -> np.ndarray:
        values = np.array(list(leads), dtype=float)
        is_whole = bool(np.all(values == np.round(values)))
        if self.months and not (is_whole and self.months <= values.min() <= values.max() <= 1200):
            raise UserError(f"data.leads: with the period {self}, leads are whole months; 1 is the start month.")
        if values.min() * HOUR < self.seconds:
            raise UserError(
                f"data.leads: a lead is the hours to the end of its period, so with the period {self} the first is "
                f"{self.seconds / HOUR:g}, not {values.min():g}."
            )
        return values.astype(np.int64) if is_whole else values


@lru_cache(maxsize=32)
def step_weights(
    steps: tuple[Span, ...], periods: tuple[Span, ...], subtract: bool = True
) -> tuple[StepWeights | None, ...]:
    """For each period, the weights that turn the means over `steps` into its own mean; None if they leave a hole.

    A step's weight is its length over the period's. With `subtract`, a part of the period may be the difference of
    two steps that began together, of which the shorter then has a negative weight. Extremes do not allow that.
    """
    beginning: dict[int, dict[int, int]] = {}
    ending: dict[int, dict[int, int]] = {}
    for index, (begin, end) in enumerate(steps):
        beginning.setdefault(begin, {})[end] = index
        ending.setdefault(end, {})[begin] = index

    def advance(reached: int, limit: int) -> tuple[int, list[tuple[int, int]]] | None:
        # A step that begins here, or the difference of two running totals that began together.
        for origin in [reached, *(ending.get(reached, {}) if subtract else ())]:
            end = max((end for end in beginning.get(origin, {}) if reached < end <= limit), default=None)
            if end is not None:
                earlier = [(ending[reached][origin], origin - reached)] if origin < reached else []
                return end, [*earlier, (beginning[origin][end], end - origin)]
        return None

    def weights_of(begin: int, end: int) -> StepWeights | None:
        if begin == end:
            if not (origins := ending.get(end)):
                return None
            if (origin := max(origins)) == end:
                return ((origins[end], 1.0),)
            # A rate has no instantaneous value: take its mean since the step before.
            begin = max((earlier for earlier in beginning[origin] if earlier < end), default=origin)
        terms = []
        reached = begin
        while reached < end:
            if (advanced := advance(reached, end)) is None:
                return None
            reached = advanced[0]
            terms += advanced[1]
        return tuple((index, seconds / (end - begin)) for index, seconds in terms)

    return tuple(weights_of(*period) for period in periods)


def spans_of(years: Years) -> np.ndarray:
    """Where each begins and ends, as (entry, 2) in seconds. The end is not included."""
    spans = []
    for entry in years:
        first, last = entry.split("/") if isinstance(entry, str) else (f"{entry:04d}-01-01", f"{entry:04d}-12-31")
        spans.append([np.datetime64(first), np.datetime64(last) + np.timedelta64(1, "D")])
    return np.array(spans, "datetime64[s]").astype(np.int64).reshape(-1, 2)


def in_years(seconds: np.ndarray, years: Years) -> np.ndarray:
    is_within = np.zeros(seconds.shape, bool)
    for begin, end in spans_of(years):
        is_within |= (begin <= seconds) & (seconds < end)
    return is_within


def calendar_years(years: Years) -> list[int]:
    """Those that they touch."""
    touched: set[int] = set()
    for entry in years:
        touched.update(range(int(entry[:4]), int(entry[-10:-6]) + 1) if isinstance(entry, str) else [entry])
    return sorted(touched)
