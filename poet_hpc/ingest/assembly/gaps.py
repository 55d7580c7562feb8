"""Which leads the forecasts can give, what each start lacks, and which starts a regular schedule lacks."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.periods import Period, Years, date_text, in_years, month_of, month_start
from poet_hpc.ingest.assembly.field_reader import VALUES_AT_ONCE
from poet_hpc.ingest.assembly.series import StepSeries
from poet_hpc.ingest.blocks import Block, sources_of
from poet_hpc.ingest.meaning.fills import always_missing, is_no_value

log = logging.getLogger(__name__)

REGULAR_SHARE = 0.8
SPARSEST = 50  # a cycle that needs more slots than this for each date is not the dates' own


class _Gap(NamedTuple):
    position: int  # of its start
    kind: str  # in words
    blocks: list[Block]


def numbers(values: np.ndarray) -> str:
    return some_of([f"{value:g}" for value in values], 12)


def what_it_holds(name: str, series: StepSeries) -> str:
    start, _, end = series.own_spans()
    period = series.own_period()
    counted_in = period if period and period.months else Period()
    steps = np.unique(counted_in.leads_ending(start, end))
    kind = "steps" if period is None or period.is_instant else f"steps of {period}, ending"
    listed = numbers(steps) if len(steps) <= 12 else f"{numbers(steps[:3])}, ..., {steps[-1]:g}"
    return f"{sources_of(series.blocks)}: {name} has {kind} at {listed or 'no'} {counted_in.lead_units}"


def _advice(fields: Mapping[str, StepSeries], usual: str) -> str:
    """Where the start is a guess, other leads would hide that it is wrong."""
    if any(series.is_start_guessed for series in fields.values()):
        return (
            "These files do not give their start, so the steps above may be shifted: set data.first_step to the hours "
            "from the start to their first time."
        )
    return usual


def _servable(series: StepSeries, period: Period, starts: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Whether any start has the steps for each lead."""
    require_within_limit("pairs of start and lead", len(starts) * len(leads), sources_of(series.blocks))
    servable = np.zeros(len(leads), bool)
    for steps in series.steps(starts, *period.bounds(starts, leads)):
        servable |= steps.covers()
        if servable.all():
            break
    return servable


def complete_leads(fields: Mapping[str, StepSeries], period: Period, starts: np.ndarray) -> np.ndarray:
    """The files' own leads if they have this period, or else whole periods counted from the start."""
    own = []
    counted = False
    last = 0.0
    for series in fields.values():
        start, _, end = series.own_spans()
        ends = period.leads_ending(start, end)[np.isin(start, starts)]
        last = max(last, ends.max(initial=0))
        if period.is_instant or series.own_period() == period:
            own.append(ends)
        else:
            counted = True
    length = period.months or period.seconds / HOUR
    candidates = np.unique(np.concatenate(own)) if own else np.arange(1, last // length + 2) * length
    candidates = candidates[candidates >= length]
    servable = np.array([_servable(series, period, starts, candidates) for series in fields.values()])
    # A lead that only some fields have is kept, to be reported as a gap. But no total exists at step 0.
    chosen = np.flatnonzero(np.where(candidates == 0, servable.all(axis=0), servable.any(axis=0)))
    if not len(chosen):
        raise UserError(
            f"{what_it_holds(*next(iter(fields.items())))}, which make no complete period of {period}. "
            + _advice(fields, "Check data.period; data.leads can name periods that are not counted from the start.")
        )
    if counted and not own and chosen[0] > 0:
        log.info("The first complete period of %s ends at lead %g.", period, candidates[chosen[0]])
    return period.checked_leads(candidates[chosen[0] : chosen[-1] + 1])


def require_leads(fields: Mapping[str, StepSeries], period: Period, starts: np.ndarray, leads: np.ndarray) -> None:
    faults = []
    for name, series in fields.items():
        if len(lacking := leads[~_servable(series, period, starts, leads)]):
            faults.append(
                f"{what_it_holds(name, series)}, so no start has all the steps for lead {numbers(lacking)} "
                f"{period.lead_units} with the period {period}."
            )
    if faults:
        advice = _advice(fields, "Add the missing steps, or choose among the leads that are there with data.leads.")
        raise UserError("\n".join([*faults, advice]))


def leading_members(
    fields: Mapping[str, StepSeries], period: Period, starts: np.ndarray, members: np.ndarray, leads: np.ndarray
) -> np.ndarray:
    """For each start, how many of the first members are complete."""
    is_complete = np.ones((len(starts), len(members)), bool)
    for series in fields.values():
        for steps in series.steps(starts, *period.bounds(starts, leads)):
            is_complete[steps.positions] &= steps.completeness(members).all(axis=1)
    return is_complete.cumprod(axis=1).sum(axis=1)


def _gaps_of(
    series: StepSeries, period: Period, starts: np.ndarray, members: np.ndarray, leads: np.ndarray
) -> list[_Gap]:
    """In the order of their starts."""
    gaps = []
    for steps in series.steps(starts, *period.bounds(starts, leads)):
        is_complete = steps.completeness(members)
        if is_complete.all():
            continue
        present = steps.presence(members)
        blocks = [series.blocks[number] for number in np.unique(steps.block_of_entry)] or series.blocks[:4]
        for index in np.flatnonzero(~is_complete.all(axis=(1, 2))):
            absent = ~present[index].any(axis=0)
            partial = ~is_complete[index] & ~absent
            kinds = []
            if absent.any():
                kinds.append("is missing" if absent.all() else f"lacks member {numbers(members[absent])}")
            if partial.any():
                whose = "" if partial.any(axis=0).all() else f" of member {numbers(members[partial.any(axis=0)])}"
                kinds.append(f"lacks steps for lead {numbers(leads[partial.any(axis=1)])} {period.lead_units}{whose}")
            gaps += [_Gap(steps.positions[index], kind, blocks) for kind in kinds]
    return sorted(gaps, key=lambda gap: gap.position)


def find_gaps(
    fields: Mapping[str, StepSeries], period: Period, starts: np.ndarray, members: np.ndarray, leads: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Whether each start is complete, and a line for each kind of gap."""
    is_complete = np.ones(len(starts), bool)
    starts_by_gap: dict[str, dict[str, list[int]]] = {}
    files: dict[str, list[Block]] = {}
    for name, series in fields.items():
        for gap in _gaps_of(series, period, starts, members, leads):
            is_complete[gap.position] = False
            starts_by_gap.setdefault(gap.kind, {}).setdefault(name, []).append(starts[gap.position])
            files.setdefault(gap.kind, []).extend(gap.blocks)
    gaps = []
    for kind, by_field in starts_by_gap.items():
        alike: dict[tuple[int, ...], list[str]] = {}
        for name, dates in by_field.items():
            alike.setdefault(tuple(dates), []).append(name)
        for when, names in alike.items():
            dates_text = some_of([date_text(start) for start in when], 12)
            gaps.append(f"{sources_of(files[kind])}: {some_of(names, 20)} {kind} at start {dates_text}")
    return is_complete, gaps


def absent_starts(blocks: Sequence[Block], years: Years | None = None) -> list[str]:
    """A line that names the dates on which no file has a start, though the others are regular."""
    if all(block.is_own for block in blocks):  # a selection, whose sources were checked
        return []
    absent = missing_dates(np.unique(np.concatenate([block.start for block in blocks])))
    dates = [date_text(date) for date in (absent if years is None else absent[in_years(absent, years)])]
    text = f"{sources_of(blocks)}: the starts are otherwise regular, but no file has {some_of(dates, 12)}"
    return [text] if dates else []


def _has_values(block: Block, rows: np.ndarray, columns: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Whether each (row, column) has any. One point off the `mask` is read, and the rest only if it has none."""
    y, x = (slice(at, at + 1) for at in np.unravel_index(mask.argmin(), block.grid.shape))
    batches = np.array_split(rows, 1 + len(rows) * len(columns) // VALUES_AT_ONCE)
    has_values = np.concatenate(
        [~is_no_value(block, block.read(batch, columns, y, x)[:, :, 0, 0].T) for batch in batches]
    )
    for row, column in np.argwhere(~has_values & block.holds(rows, columns)):
        has_values[row, column] = not is_no_value(block, block.field_at(rows[row], columns[column])).all()
    return has_values


def _masks(blocks: list[Block]) -> dict[Grid, np.ndarray]:
    return {grid: always_missing([b for b in blocks if b.grid is grid]) for grid in {b.grid for b in blocks}}


def _to_search(blocks: list[Block], starts: np.ndarray | None) -> dict[Block, np.ndarray]:
    """The rows of these starts, or of all. GRIB leaves empty fields out, so it is not searched."""
    chosen = {b: np.isin(b.start, b.start if starts is None else starts) for b in blocks if not b.is_indexed_by_field}
    return {block: is_wanted for block, is_wanted in chosen.items() if is_wanted.any()}


def may_have_empty_fields(blocks: list[Block], starts: np.ndarray) -> bool:
    """A quick look: a member that failed lacks its last step, and a step that failed is lacking in the first member."""
    wanted = _to_search(blocks, starts)
    if not (blocks := list(wanted)):
        return False
    last_step = max(np.max((b.end - b.start)[wanted[b]]) for b in blocks)
    first_member = min(b.members.max() for b in blocks)
    masks = _masks(blocks)
    for block in blocks:
        steps = np.where(wanted[block], block.end - block.start, -1)
        columns = np.arange(len(block.members))
        first_column = columns[block.members <= first_member][:1]
        for is_looked_at, some_columns in ((steps == last_step, columns), (steps > 0, first_column)):
            rows = np.flatnonzero(is_looked_at)
            if len(rows) and len(some_columns) and not _has_values(block, rows, some_columns, masks[block.grid]).all():
                return True
    return False


def mark_empty_fields(blocks: list[Block], starts: np.ndarray | None = None) -> None:
    """Count fields of nothing but NaN and fills as absent."""
    wanted = _to_search(blocks, starts)
    masks = _masks(list(wanted))
    for block, is_wanted in wanted.items():
        kept = np.ones((len(block.end), len(block.members)), bool)
        columns = np.arange(len(block.members))
        kept[is_wanted] = _has_values(block, np.flatnonzero(is_wanted), columns, masks[block.grid])
        if block.grid.has_holes:  # a time at which no member has a value is one more hole
            kept |= ~kept.any(axis=1, keepdims=True)
        block.keep_only(kept)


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
