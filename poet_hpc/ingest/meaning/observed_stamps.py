"""What span each observation covers, where its source gives a time stamp and no bounds."""

from collections.abc import Sequence

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.periods import Period, month_of, month_start
from poet_hpc.ingest.blocks import Block, sources_of
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.stamps import Spans, is_monthly, months_at
from poet_hpc.ingest.meaning.totals import restarts_at_midnight

# The days on which the parts of a month begin. The last part runs to the month's end, however long that makes it.
PARTS_OF_A_MONTH = {"half month": (1, 16), "dekad": (1, 11, 21), "pentad": (1, 6, 11, 16, 21, 26)}
LONGEST_SEASON = 62 * DAY  # observations further apart are those of one forecast period each, and not a series


class AmbiguousStampsError(UserError):
    """The caller may try each reading."""


def _per_hour(block: Block) -> str:
    return f"data.observation_units: {{{block.name}: {block.units}/hour}}"


def _spans_of_length(blocks: Sequence[Block], stamps: np.ndarray, length: Period, stamp: str | None, why: str) -> Spans:
    if stamp is None and (length.months > 1 or length.seconds > DAY):
        raise AmbiguousStampsError(
            f"{sources_of(blocks)}: {why} and have no bounds. Say whether each time marks the start, the middle or "
            "the end of what it covers with data.observation_stamp."
        )
    if length.months:
        return months_at(stamps, stamp, length.months)
    if stamp is None and length.seconds == DAY:
        begin = stamps - stamps % DAY
    else:
        begin = stamps - {"start": 0, "middle": length.seconds // 2}.get(stamp or "end", length.seconds)
    return begin, begin + length.seconds


def _monthly_spans(block: Block, stamps: np.ndarray, hints: Hints, guesses: list[str]) -> Spans:
    if not hints.stamp and block.statistic in (None, "total"):
        guesses.append("each value is taken to be of the month that it is dated in (data.observation_period)")
    if block.holds_totals and not block.from_grib and block.statistic != "total":
        guesses.append(
            "each total is taken to be that of the whole month "
            f"(if it is per day, as ERA5's are, data.observation_units: {{{block.name}: {block.units}/day}})"
        )
    return months_at(stamps, hints.stamp)


def _parts_holding(moments: np.ndarray, first_days: tuple[int, ...]) -> Spans:
    first, last = month_start(month_of(moments)), month_start(month_of(moments) + 1)
    offsets = (np.array(first_days) - 1) * DAY
    part = np.searchsorted(offsets, moments - first, "right") - 1
    is_last = part == len(offsets) - 1
    return first + offsets[part], np.where(is_last, last, first + offsets[(part + 1) % len(offsets)])


def _parts_of_months(stamps: np.ndarray, stamp: str | None, guesses: list[str]) -> Spans | None:
    """The dekads or the like, if there is a stamp at the same place in each."""
    for name, first_days in PARTS_OF_A_MONTH.items():
        begin, end = _parts_holding(stamps - (stamp == "end"), first_days)
        since, until = stamps - begin, end - stamps
        is_alike = np.all(since < DAY) or np.all(until <= DAY) or np.all(np.abs(since - until) <= 3 * DAY)
        has_every_part = len(np.unique(begin - month_start(month_of(begin)))) == len(first_days)
        is_uneven = len(np.unique(np.diff(np.unique(stamps)))) > 1
        if is_alike and has_every_part and is_uneven and len(np.unique(begin)) == len(np.unique(stamps)):
            if not stamp:
                guesses.append(f"each value is taken to be of the {name} that it is dated in (data.observation_stamp)")
            return begin, end
    return None


def observed_spans(
    blocks: Sequence[Block], stamps: np.ndarray, period: Period | None, hints: Hints, guesses: list[str]
) -> Spans:
    """The span of each stamp. `period` is the forecasts': it decides whether an instant stands for a span."""
    block = blocks[0]
    stamp = hints.stamp
    stated = Period.parse(hints.period) if hints.period else None
    is_nominal = stated is not None and stated.seconds in (5 * DAY, 10 * DAY, 15 * DAY)  # as a dekad's ten days are
    if is_nominal and (parts := _parts_of_months(stamps, stamp, guesses)):
        return parts
    if stated and not stated.is_instant:
        return _spans_of_length(blocks, stamps, stated, stamp, f"its values each cover {stated}")
    if period is None:
        return stamps, stamps
    gaps = np.diff(np.unique(stamps))
    spacing = int(gaps.min()) if len(gaps) else period.seconds
    is_instant = bool(stated) or block.statistic == "instant"
    is_declared_mean = not is_instant and block.statistic and block.sources.get("statistic") == "file"
    if period.is_instant and not block.holds_totals and not (is_declared_mean and spacing):
        if spacing >= DAY and not is_instant:
            guesses.append("its values are taken to be instantaneous, as the forecasts are (data.observation_period)")
        return stamps, stamps
    is_sparse_monthly = period.months and (not len(gaps) or spacing > 31 * DAY)
    if not is_instant and (is_monthly(stamps, gaps) or is_sparse_monthly):
        return _monthly_spans(block, stamps, hints, guesses)
    if spacing > DAY and is_instant:
        return stamps, stamps
    why = f"its times are {Period(spacing)} apart"
    if spacing > DAY:
        if parts := _parts_of_months(stamps, stamp, guesses):
            return parts
        if not stamp:
            return _spans_of_length(blocks, stamps, Period(spacing), stamp, why)
        # The rain of ten days, taken for that of a week, would be half as heavy again.
        if 0 < period.seconds < spacing and (spacing > LONGEST_SEASON or not block.holds_totals):
            guesses.append(f"{why}, and each value is taken to cover {period} (data.observation_period)")
            spacing = period.seconds

    if spacing == DAY and block.holds_totals:
        guesses.append(f"each total is taken to be that of a whole day (if of an hour, {_per_hour(block)})")
    if spacing == DAY and is_instant:
        guesses.append("its values are instantaneous, and each has to stand for the day before it")
        stamp = stamp or "end"
    elif spacing == DAY and not stamp and block.grid.has_holes and block.holds_totals and np.all(stamps % DAY):
        guesses.append("each total is taken to end at its time, when the gauge was read (data.observation_stamp)")
        stamp = "end"
    elif spacing == DAY and not stamp:
        guesses.append("each daily value is taken to cover the day that it is dated (data.observation_stamp)")
    elif spacing < DAY and block.holds_totals and stamp in (None, "end") and restarts_at_midnight(blocks):
        guesses.append("its totals never fall within a day, so they are taken to run from 00 UTC")
        return (stamps - 1) // DAY * DAY, stamps
    elif HOUR < spacing < DAY and block.holds_totals and block.from_grib and not stamp:
        raise UserError(
            f"{sources_of(blocks)}: the totals of {block.name} are {Period(spacing)} apart, and ERA5's cover only one "
            f"hour each. If these do, set {_per_hour(block)}. If each covers the time since the one before, "
            f"set data.observation_period: {Period(spacing)}."
        )
    elif 0 < spacing <= 3 * HOUR and not stamp and np.all(stamps % spacing * 2 == spacing):
        stamp = "middle"  # such as 00:30, 01:30
    return _spans_of_length(blocks, stamps, Period(spacing), stamp, why)
