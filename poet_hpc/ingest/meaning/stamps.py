"""What span each step of a forecast covers, where its source gives a time stamp and no bounds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Source
from poet_hpc.fields.durations import DAY, HOUR, parse_period
from poet_hpc.fields.names import window_in_name
from poet_hpc.fields.periods import Period, is_month_start, month_of, month_start
from poet_hpc.ingest.blocks import Block, sources_of
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.fills import is_large_fill
from poet_hpc.ingest.meaning.totals import BUCKET_HOURS, accumulation_of

Spans = tuple[np.ndarray, np.ndarray]


@dataclass
class Reading:
    """How the times of some blocks were understood."""

    guesses: list[str]
    stamp: str | None = None
    accumulation: str | None = None
    is_sampled: bool = False  # each value is of an instant, and stands for the time around it
    sources: dict[str, Source] = field(default_factory=dict)

    def settle_stamp(self, block: Block, hints: Hints, likely: str, guess: str = "") -> bool:
        """Whether stamps mark the ends of their steps. The `guess` is noted if nothing else says."""
        known = hints.with_stamp_for(block.name, block.variable, block.from_grib).stamp
        self.stamp = known or likely
        self.sources["stamp"] = "setting" if hints.stamp else "training" if known else "guess" if guess else "file"
        if guess and not known:
            self.guesses.append(f"{guess} ({hints.key('stamp')})")
        return self.stamp == "end"


def _never_instantaneous(block: Block) -> bool:
    return block.statistic != "instant" and (block.statistic is not None or block.quantity.is_water)


def _widths(steps: np.ndarray, lone_width: int) -> np.ndarray:
    """The spacing at each step. It may widen with lead, for two steps or more; any other jump is a hole."""
    if len(steps) == 1:
        return np.array([lone_width])
    gaps = np.diff(steps)
    gaps[-1] = gaps[-2:].min()
    gaps = np.minimum.accumulate(gaps[::-1])[::-1]
    return np.concatenate([gaps[:1], gaps])


def are_placed_alike_in_months(stamps: np.ndarray) -> bool:
    """Whether all lie on the first day of their months, all in the middle, or all on the last."""
    since, until = stamps - month_start(month_of(stamps)), month_start(month_of(stamps) + 1) - stamps
    return bool(np.all(since < DAY) or np.all(until <= DAY) or np.all(np.abs(since - until) <= 3 * DAY))


def is_monthly(stamps: np.ndarray, gaps: np.ndarray) -> bool:
    """Stamps a month apart, at the same place in their months; not every 28 or 30 days."""
    if not len(gaps) or not 28 * DAY <= gaps.min() <= 31 * DAY:
        return False
    is_four_weekly = np.all(gaps == 28 * DAY) and 10 * DAY < stamps[0] - month_start(month_of(stamps[0])) < 20 * DAY
    return are_placed_alike_in_months(stamps) and not is_four_weekly


def months_at(stamps: np.ndarray, stamp: str | None, count: int = 1) -> Spans:
    """The calendar months that begin with, are centred on, or end with each stamp."""
    first = month_of(stamps) - (count // 2 if stamp == "middle" else 0)
    if stamp == "end":
        first = first - is_month_start(stamps) - count + 1
    return month_start(first), month_start(first + count)


def _bucket_begins(start: np.ndarray, end: np.ndarray, accumulation: str) -> np.ndarray:
    if accumulation == "since_start":
        return start
    length = parse_period(accumulation)[0]
    return np.maximum(start, start + (end - start - 1) // length * length)


def _is_empty_at_start(blocks: Sequence[Block]) -> bool:
    """Whether step 0 is a placeholder, all zeros or NaN, as it is where steps are stamped with their ends."""

    def largest(is_first: bool) -> float:
        places = [(b, row) for b in blocks for row in np.flatnonzero((b.end == b.start) == is_first)[:4]]
        fields = (block.field_at(row, 0) for block, row in places[:4])
        return max((np.abs(f[np.isfinite(f) & ~is_large_fill(f)]).max(initial=0) for f in fields), default=0)

    at_start = largest(is_first=True)
    return not at_start or at_start < 0.01 * largest(is_first=False)  # packing leaves a zero inexact


def _running_spans(
    blocks: Sequence[Block], start: np.ndarray, stamps: np.ndarray, hints: Hints, reading: Reading
) -> Spans:
    """Of totals that run on over several steps. Their stamps are their ends, unless step 0 already holds a total."""
    block = blocks[0]
    steps = np.unique(stamps - start)
    accumulation = str(reading.accumulation)
    was_dated = any(s.stamp == "start" and s.accumulation == accumulation for s in hints.storage_of(block.name))
    may_be_dated = steps[0] == 0 and not (block.from_grib or hints.is_for_version_1 or hints.stamp == "end")
    if may_be_dated and (was_dated or not _is_empty_at_start(blocks)):
        if not (hints.stamp or was_dated):
            raise UserError(
                f"{sources_of(blocks)}: {block.name} is a running total, but it is not zero at step 0. If each step is "
                "dated with its beginning, set data.stamp: start. If the total began before the forecast, subtract "
                "step 0 from all steps."
            )
        reading.stamp = "start"
        reading.sources["stamp"] = "setting" if hints.stamp else "training"
        stamps = _ends_of(steps, start, stamps, _widths(steps, 0))
    return _bucket_begins(start, stamps, accumulation), stamps


def _ends_of(steps: np.ndarray, start: np.ndarray, begins: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return begins + np.append(widths[1:], widths[-1])[np.searchsorted(steps, begins - start)]


def forecast_spans(
    blocks: Sequence[Block],
    start: np.ndarray,
    stamps: np.ndarray,
    period: Period | None,
    hints: Hints,
    reading: Reading,
) -> Spans:
    """The span of each stamp. It is empty for an instantaneous value that is not to be averaged."""
    block = blocks[0]
    steps = np.unique(stamps - start)
    if block.holds_totals and not steps.any():
        return start, stamps
    if block.holds_totals:
        reading.accumulation, reading.sources["accumulation"] = accumulation_of(blocks, hints, reading.guesses)
        if reading.accumulation != "per_step":
            return _running_spans(blocks, start, stamps, hints, reading)
    elif period is not None and period.is_instant:
        return stamps, stamps
    one_forecast = np.unique(stamps[start == start[0]])
    is_lone_month = len(one_forecast) == 1 and period == Period(months=1) and steps.max() <= 31 * DAY
    if block.statistic != "instant" and (is_lone_month or is_monthly(stamps, np.diff(one_forecast))):
        likely = "end" if steps[0] > 0 else "start"
        guess = f"its steps are taken to be monthly means, stamped at their {likely}"
        reading.settle_stamp(block, hints, likely, guess)
        return months_at(stamps, reading.stamp)
    return _spans_between_steps(blocks, start, stamps, period, hints, reading)


def _doubts_about_widths(block: Block, widths: np.ndarray, is_taken_for_mean: bool) -> Iterator[str]:
    longest = Period(int(widths.max()))
    if (window := window_in_name(block.variable)) and window < longest.seconds:
        yield (
            f"its name says that a value covers {Period(window)}, but its steps are up to {longest} apart, so it "
            "misses the time between them (retrieve all steps)"
        )
    if block.statistic == "instant" and longest.seconds > DAY:
        yield f"its values are instantaneous, and each has to stand for up to {longest}"
    if is_taken_for_mean:
        yield f"each step is taken to be a mean over {Period(int(widths[0]))} (if not, data.period: instant)"


def _likely_stamp(blocks: Sequence[Block], steps: np.ndarray, width: int, hints: Hints) -> str:
    """Of means. GRIB stamps the end. Elsewhere a daily mean after the first day usually bears the date it covers."""
    if blocks[0].from_grib:
        return "end"
    if steps[0] == 0:
        return "end" if _is_empty_at_start(blocks) else "start"
    return "start" if DAY == width < steps[0] and not hints.was_stamped_at_end(blocks[0].name) else "end"


def _spans_between_steps(
    blocks: Sequence[Block],
    start: np.ndarray,
    stamps: np.ndarray,
    period: Period | None,
    hints: Hints,
    reading: Reading,
) -> Spans:
    """Each value covers the time from the step before to its own, or from its own to the next."""
    block = blocks[0]
    steps = np.unique(stamps - start)
    widths = _widths(steps, period.seconds if period else 0)
    is_mean = _never_instantaneous(block)
    is_weekly = widths[0] >= 7 * DAY and not np.any(np.diff(steps) % widths[0]) and block.statistic != "instant"
    if period is None and not is_mean and not is_weekly:
        return stamps, stamps
    reading.is_sampled = not (is_mean or is_weekly)
    reading.guesses += _doubts_about_widths(block, widths, is_taken_for_mean=is_weekly and not is_mean)
    is_from_ncep = block.centre == "kwbc" and block.statistic in ("mean", "maximum", "minimum")
    if is_from_ncep and widths[0] < 6 * HOUR and not hints.stamp:
        reading.guesses.append("as is NCEP's custom, its steps are taken to cover 0-3, 0-6, 6-9 h ... (data.stamp)")
        return _bucket_begins(start, stamps, "6h"), stamps
    if block.centre == "edzw" and block.statistic == "mean" and not hints.stamp:
        reading.guesses.append("as is DWD's custom, each step is taken to be the mean since the start (data.stamp)")
        return start, stamps

    likely = "end" if reading.is_sampled else _likely_stamp(blocks, steps, widths[0], hints)
    is_doubtful = not block.from_grib and (is_mean or widths[0] >= DAY)
    guess = f"each step is taken to mark the {likely} of the time that it covers" if is_doubtful else ""
    if reading.settle_stamp(block, hints, likely, guess):
        return stamps - widths[np.searchsorted(steps, stamps - start)], stamps
    return stamps, _ends_of(steps, start, stamps, widths)


def _accumulation_in_bounds(start: np.ndarray, begin: np.ndarray, end: np.ndarray) -> str | None:
    steps = np.unique(end - start)
    if len(steps) < 2:
        return None
    if len(np.unique(begin - start)) == len(steps):
        return "per_step"
    readings = ["since_start", *(f"{hours}h" for hours in BUCKET_HOURS)]
    return next((reading for reading in readings if np.array_equal(begin, _bucket_begins(start, end, reading))), None)


def total_begins(
    block: Block, start: np.ndarray, begin: np.ndarray, end: np.ndarray, hints: Hints, reading: Reading
) -> np.ndarray:
    """Where totals begin whose source gives their spans. A setting overrules those, as tools leave them outdated."""
    stated = _accumulation_in_bounds(start, begin, end)
    told = None if hints.is_for_version_1 and block.has_bounds else hints.accumulation
    source: Source = "setting" if told else "file"
    for storage in () if told else hints.storage_of(block.name):
        is_alike = (storage.variable, storage.has_bounds) == (block.variable, block.has_bounds)
        if is_alike and storage.sources.get("accumulation") == "setting":
            told = storage.accumulation
            source = "training"
    reading.accumulation = told or stated
    reading.sources["accumulation"] = source
    if told == "since_start":
        return np.minimum(start, begin)
    if told == "per_step" and stated == "since_start":
        steps = np.unique(end - start)
        return np.maximum(start, end - _widths(steps, 0)[np.searchsorted(steps, end - start)])
    return begin if told in (None, "per_step") else _bucket_begins(start, end, str(told))
