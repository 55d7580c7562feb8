"""What span each step covers, where a source gives a time stamp and no bounds."""

from collections.abc import Sequence

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.periods import Period, is_month_start, month_of, month_start
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.ingest.blocks import Block, Hints, sources_of
from poet_hpc.ingest.meaning.totals import holds_totals, restarts_at_midnight, runs_from_start

Spans = tuple[np.ndarray, np.ndarray]


def _never_instantaneous(block: Block) -> bool:
    return block.method in ("mean", "sum") or (quantity_of(block.name).is_water and block.method != "point")


def _widths(steps: np.ndarray, lone_width: int) -> np.ndarray:
    """The spacing at each step. It may widen with lead, for two steps or more; any other jump is a hole."""
    if len(steps) == 1:
        return np.array([lone_width])
    gaps = np.diff(steps)
    gaps[-1] = gaps[-2:].min()
    gaps = np.minimum.accumulate(gaps[::-1])[::-1]
    return np.concatenate([gaps[:1], gaps])


def _is_monthly(stamps: np.ndarray, gaps: np.ndarray) -> bool:
    """Stamps a month apart, at the same place in their months; not every 28 or 30 days."""
    if not len(gaps) or not 28 * DAY <= gaps.min() <= 31 * DAY:
        return False
    since, until = stamps - month_start(month_of(stamps)), month_start(month_of(stamps) + 1) - stamps
    is_middle = np.all(np.abs(since - until) <= 3 * DAY) and not np.all(gaps == 28 * DAY)
    return bool(np.all(since < DAY) or np.all(until <= DAY) or is_middle)


def _months(stamps: np.ndarray, at_end: bool) -> Spans:
    month = month_of(stamps) - (at_end & is_month_start(stamps))
    return month_start(month), month_start(month + 1)


def forecast_spans(
    blocks: Sequence[Block],
    start: np.ndarray,
    stamps: np.ndarray,
    period: Period | None,
    hints: Hints,
    guesses: list[str],
) -> Spans:
    """The span of each stamp. It is empty for an instantaneous value that is not to be averaged."""
    block, steps = blocks[0], np.unique(stamps - start)
    if holds_totals(block) and (not steps.any() or runs_from_start(blocks, hints, guesses)):
        return start, stamps
    is_mean = _never_instantaneous(block)
    if period is not None and period.is_instant and not holds_totals(block):
        return stamps, stamps
    one_forecast = np.unique(stamps[start == start[0]])
    is_lone_month = len(one_forecast) == 1 and period == Period(months=1) and steps.max() <= 31 * DAY
    if block.method != "point" and (is_lone_month or _is_monthly(stamps, np.diff(one_forecast))):
        at_end = hints.stamp == "end" if hints.stamp else steps[0] > 0
        if not hints.stamp:
            guesses.append(f"its steps are taken to be monthly means, stamped at their {_side(at_end)} (data.stamp)")
        return _months(stamps, at_end)
    widths = _widths(steps, period.seconds if period else 0)
    is_weekly = widths[0] >= 7 * DAY and not np.any(np.diff(steps) % widths[0]) and block.method != "point"
    if period is None and not is_mean and not is_weekly:
        return stamps, stamps
    if block.method == "point" and widths.max() > DAY:
        guesses.append(f"its values are instantaneous, and each has to stand for up to {Period(int(widths.max()))}")
    if is_weekly and not is_mean:
        guesses.append(f"each step is taken to be a mean over {Period(int(widths[0]))} (if not, data.period: instant)")
    # GRIB stamps the end. Elsewhere a daily mean that is not the first day's usually bears the date that it covers.
    is_dated = not block.from_grib and (is_mean or is_weekly) and (steps[0] == 0 or DAY == widths[0] < steps[0])
    at_end = hints.stamp == "end" if hints.stamp else not is_dated
    if not hints.stamp and not block.from_grib and (is_mean or widths[0] >= DAY):
        guesses.append(f"each step is taken to mark the {_side(at_end)} of the time that it covers (data.stamp)")
    if not at_end:
        widths = np.append(widths[1:], widths[-1])
    width = widths[np.searchsorted(steps, stamps - start)]
    return (stamps - width, stamps) if at_end else (stamps, stamps + width)


def _side(at_end: bool) -> str:
    return "end" if at_end else "start"


class AmbiguousStampsError(UserError):
    """The caller may try both readings."""


def _per_hour(block: Block, hints: Hints) -> str:
    return f"{hints.key('units')}: {{{block.name}: {block.units}/hour}}"


def observed_spans(
    blocks: Sequence[Block], stamps: np.ndarray, period: Period | None, hints: Hints, guesses: list[str]
) -> Spans:
    block = blocks[0]
    if period is None:
        return stamps, stamps
    gaps = np.diff(np.unique(stamps))
    spacing = int(gaps.min()) if len(gaps) else period.seconds
    if period.is_instant and not holds_totals(block) and not (block.method == "mean" and spacing):
        if spacing >= DAY and block.method != "point":
            guesses.append("its values are taken to be instantaneous, as the forecasts are (if not, set data.period)")
        return stamps, stamps
    is_sparse_monthly = period.months and (not len(gaps) or spacing > 31 * DAY)
    if block.method != "point" and (_is_monthly(stamps, gaps) or is_sparse_monthly):
        if not hints.stamp and block.method != "mean":
            guesses.append("each value is taken to be the mean of the month that it is dated in")
        if holds_totals(block) and not block.from_grib and block.method != "sum":
            guesses.append(
                "each total is taken to be that of the whole month "
                f"(if it is per day, as ERA5's are, {hints.key('units')}: {{{block.name}: {block.units}/day}})"
            )
        return _months(stamps, hints.stamp == "end")
    if spacing > DAY:
        if block.method == "point":
            return stamps, stamps
        if not hints.stamp:
            raise AmbiguousStampsError(
                f"{sources_of(blocks)}: its times are {Period(spacing)} apart and have no bounds. Say whether each "
                f"marks the start or the end of its mean with {hints.key('stamp')}."
            )
        spacing = min(spacing, period.seconds or spacing)
    if spacing == DAY and holds_totals(block):
        guesses.append(f"each total is taken to be that of a whole day (if of an hour, {_per_hour(block, hints)})")
    if spacing == DAY and block.method != "point" and not hints.stamp:
        guesses.append(f"each daily value is taken to cover the day that it is dated ({hints.key('stamp')})")
        return stamps - stamps % DAY, stamps - stamps % DAY + DAY
    if spacing < DAY and holds_totals(block) and hints.stamp != "start" and restarts_at_midnight(blocks):
        guesses.append("its totals never fall within a day, so they are taken to run from 00 UTC")
        return (stamps - 1) // DAY * DAY, stamps
    if HOUR < spacing < DAY and holds_totals(block) and block.from_grib and not hints.stamp:
        raise UserError(
            f"{sources_of(blocks)}: the totals of {block.name} are {Period(spacing)} apart, and ERA5's cover only one "
            f"hour each. If these do, set {_per_hour(block, hints)}. If each covers the time since the one before, "
            f"set {hints.key('stamp')}: end."
        )
    if spacing < DAY and not hints.stamp and np.all(stamps % spacing * 2 == spacing) and spacing <= 3 * HOUR:
        return stamps - spacing // 2, stamps + spacing // 2  # centred, such as 00:30, 01:30
    return (stamps, stamps + spacing) if hints.stamp == "start" else (stamps - spacing, stamps)
