"""The dates that an otherwise regular sequence lacks. Times are whole seconds since 1970."""

from collections.abc import Iterator

import numpy as np

from poet_hpc.fields.durations import DAY
from poet_hpc.fields.periods import month_of, month_start

REGULAR_SHARE = 0.8
SPARSEST = 50  # a cycle that needs more slots than this for each date is not the dates' own


def _slots(times: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """For each cycle that the dates may follow, every date that it allows, as (turn, place); and if it is the year."""
    month = month_of(times)
    into_month = times - month_start(month)

    def by_months(length: int) -> Iterator[tuple[np.ndarray, bool]]:
        place, offset = np.divmod(np.unique(month % length * 31 * DAY + into_month), 31 * DAY)
        turns = np.arange(month[0] // length, month[-1] // length + 1)
        if len(turns) * len(place) <= SPARSEST * len(times):
            months = turns[:, None] * length + place
            dates = month_start(months) + offset
            yield np.where(month_of(dates) == months, dates, times[0] - 1), length == 12  # no 30 February

    yield from by_months(12)
    for length in (int(np.sort(np.diff(times))[(len(times) - 2) // 2]), 7 * DAY):
        offset = np.unique((times - times[0]) % length)
        count = (times[-1] - times[0]) // length + 1
        if count * len(offset) <= SPARSEST * len(times):
            yield times[0] + np.arange(count)[:, None] * length + offset, False
    yield from by_months(1)


def _off_season(times: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Whether each date lies in a long break over a calendar month that never has a date."""
    month = month_of(times)
    never = np.setdiff1d(np.arange(12), month % 12)
    spans_never = ((never - month[:-1, None]) % 12 < np.diff(month)[:, None]).any(axis=1)
    is_break = np.concatenate([[False], spans_never & (np.diff(times) > 93 * DAY), [False]])
    return is_break[np.searchsorted(times, dates)]


def missing_dates(times: np.ndarray) -> np.ndarray:
    """Holes in ascending dates that are evenly spaced, or on the same days of each year, week or month."""
    for slots, is_yearly in _slots(times) if len(times) >= 4 else ():
        held = np.isin(slots, times)
        due = (times[0] <= slots) & (slots <= times[-1])
        if not is_yearly:
            due &= held | ~_off_season(times, slots)
        count = held.sum(axis=0)
        possible = due.sum(axis=0)
        if count[(count > 1) & (2 * count > possible)].sum() >= REGULAR_SHARE * len(times):
            return np.sort(slots[due & ~held & (2 * count >= possible)])
    return times[:0]
