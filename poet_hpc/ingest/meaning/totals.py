"""What time a total is summed over: as a setting or training says, or else as its values show.

The answer is since_start, per_step, or the length of a bucket that is emptied regularly, such as 6h.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice, pairwise

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Source
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.units import conversion
from poet_hpc.fields.wording import reading_in_words
from poet_hpc.ingest.blocks import Block, sources_of
from poet_hpc.ingest.hints import Hints

NOISE_MM = 0.002  # by which packing moves a day's running total while it is dry
FORECAST_NOISE_MM = 0.05  # the same for the totals of weeks, which are packed more coarsely
DAYS_TO_SEARCH = 400  # longer than a dry season
ENOUGH_CHANGES = 30
# What totals lose between steps, as a share of what they gain. Running totals lose a little to interpolation, and
# the totals of single steps lose as much as they gain.
RUNNING_LOSS = 0.1
STEPWISE_LOSS = 0.3
BUCKET_HOURS = (3, 6, 12, 24)
MOST_FORECASTS = 60  # that are searched for rain


def _noise(block: Block, millimetres: float) -> float:
    factors = conversion("mm", block.units, block.quantity.name) if block.quantity.is_water else None
    return millimetres * factors[0] if factors else 0.0


@dataclass(frozen=True)
class TotalsEvidence:
    """What the values of some forecasts show."""

    accumulation: str | None  # None if they cannot tell
    is_strong: bool = False


def _forecasts(blocks: Sequence[Block]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The first steps, and the values at them, of a few members of starts from all over the record."""
    blocks = [block for block in blocks if block.grid is blocks[0].grid and block.units == blocks[0].units]
    starts = np.unique(np.concatenate([block.start for block in blocks]))
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, 30).astype(int))]
    members = np.unique(np.concatenate([block.members for block in blocks]))
    for turn in range(min(MOST_FORECASTS, len(starts) * len(members))):
        start = starts[turn % len(starts)]
        member = members[[-1 - turn // len(starts)]]
        places = {
            int(block.end[row] - start): (block, int(row))
            for block in blocks
            for row in np.flatnonzero(block.start == start)
            if block.holds(np.array([row]), block.columns(member)).all()
        }
        # With those around 24 h, where the longest buckets are emptied.
        steps = sorted({*sorted(places)[:12], *sorted(step for step in places if step >= DAY)[:2]})
        fields = [block.field_at(row, block.columns(member)[0]) for block, row in map(places.__getitem__, steps)]
        yield np.array(steps), np.array(fields, np.float32)


def _loss(changes: np.ndarray) -> float:
    """`changes` has a row for each pair of steps: its two times, and the amounts gained and lost between them."""
    return float(changes[:, 3].sum() / max(changes[:, 2].sum(), 1e-30))


def judge_totals(blocks: Sequence[Block]) -> TotalsEvidence:
    """Compare what totals gain from step to step with what they lose. Changes within packing noise do not count."""
    rows = []
    count = 0
    for steps, values in _forecasts(blocks):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        typical = float(np.quantile(sizes, 0.5)) if sizes.size else 0.0
        noise = _noise(blocks[0], FORECAST_NOISE_MM) or 1e-3 * typical
        if len(steps) > 1 and steps[0] == 0 and np.any(np.nan_to_num(values[0]) > max(noise, 0.1 * typical)):
            steps = steps + steps[1]  # they are dated with their beginnings
        for (before, after), change in zip(pairwise(steps), np.diff(values, axis=0), strict=True):
            if before:  # from step 0, every kind of total rises
                # Capped, so that neither a fill nor one wild point can decide.
                change = change[np.abs(change) > noise]
                cap = np.quantile(np.abs(change), 0.75, method="lower") if change.size else 0
                change = change.clip(-cap, cap)
                rows.append((before, after, change[change > 0].sum(), -change[change < 0].sum()))
                count += change.size
        if count >= 10 * ENOUGH_CHANGES:
            break
    if not count:
        return TotalsEvidence(None)
    changes = np.array(rows, float)
    is_strong = count >= ENOUGH_CHANGES
    if _loss(changes) <= RUNNING_LOSS:
        return TotalsEvidence("since_start", is_strong)
    for hours in BUCKET_HOURS[::-1] if is_strong else ():
        is_emptied = changes[:, 0] % (hours * HOUR) == 0
        within = changes[~is_emptied]
        if within[:, 2].any() and _loss(within) <= RUNNING_LOSS / 5 and _loss(changes[is_emptied]) >= 1:
            return TotalsEvidence(f"{hours}h", is_strong)
    return TotalsEvidence("per_step" if _loss(changes) >= STEPWISE_LOSS else None, is_strong)


def _is_dry(blocks: Sequence[Block]) -> bool:
    """Whether no field holds more than packing noise. The search ends at the first that does."""
    return not any(
        np.any(block.field_at(row, column) > _noise(block, FORECAST_NOISE_MM))
        for block in blocks
        for row, column in np.ndindex(len(block.end), len(block.members))
    )


def _as_trained(block: Block, hints: Hints) -> tuple[str | None, bool]:
    """How training's totals were summed, and whether these files have the same layout."""
    known = [storage for storage in hints.storage_of(block.name) if storage.accumulation]
    for storage in known:
        is_alike = (storage.variable, storage.from_grib) == (block.variable, block.from_grib)
        if is_alike and storage.sources["accumulation"] != "file":
            return storage.accumulation, True
    return (known[0].accumulation if known else None), False


def accumulation_of(blocks: Sequence[Block], hints: Hints, guesses: list[str]) -> tuple[str, Source]:
    """What forecast totals without time bounds are summed over, and how that is known."""
    block = blocks[0]
    if hints.accumulation:
        return hints.accumulation, "setting"
    if block.is_indexed_by_field:  # GRIB 1 may give the end alone, and then counts from the start
        return "since_start", "file"
    trained, is_same_layout = _as_trained(block, hints)
    evidence = judge_totals(blocks)
    # Values can prove that totals do not run on, by falling. That they rise may be the weather.
    is_disproved = (
        evidence.is_strong and evidence.accumulation not in (None, "since_start") and trained == "since_start"
    )
    if trained and not is_disproved and (is_same_layout or not evidence.is_strong):
        if evidence.is_strong and evidence.accumulation not in (None, trained):
            guesses.append(
                f"its totals are taken {reading_in_words(trained)}, as in training, though they seem "
                f"{reading_in_words(str(evidence.accumulation))} (data.accumulation)"
            )
        return trained, "training"
    if (
        block.from_grib
        and (evidence.accumulation == "since_start" or not evidence.is_strong)
        and block.centre != "kwbc"
    ):
        return "since_start", "file"
    if block.centre == "kwbc" and not evidence.is_strong:
        guesses.append(f"as is NCEP's custom, its totals are taken {reading_in_words('6h')} (data.accumulation)")
        return "6h", "guess"
    if evidence.accumulation:
        behaviour = "hardly ever fall" if evidence.accumulation == "since_start" else "rise and fall"
        taken = reading_in_words(evidence.accumulation)
        guesses.append(f"its totals {behaviour}, so they are taken {taken} (data.accumulation)")
        return evidence.accumulation, "guess"
    steps = np.unique(np.concatenate([block.end - block.start for block in blocks]))
    is_one_step = len(steps) == 2 and steps[0] == 0
    if is_one_step or _is_dry(blocks):  # all readings agree
        return "since_start", "guess"
    raise UserError(
        f"{sources_of(blocks)}: {block.name} is a total, and neither the files nor their values say over what time. "
        "Set data.accumulation to since_start, to per_step, or to the hours after which its buckets are emptied, "
        "such as 6h."
    )


def _observed_days(blocks: Sequence[Block]) -> Iterator[Iterator[np.ndarray]]:
    """The fields of each day in turn. That of 00 UTC closes the day before."""
    blocks = [block for block in blocks if block.grid is blocks[0].grid and block.units == blocks[0].units]
    firsts = np.cumsum([0] + [len(block.end) for block in blocks])
    ends, places = np.unique(np.concatenate([block.end for block in blocks]), return_index=True)
    owners = np.searchsorted(firsts, places, "right") - 1
    for _, day in groupby(range(len(ends)), lambda step: (ends[step] - 1) // DAY):
        yield (blocks[owners[i]].field_at(places[i] - firsts[owners[i]], 0).astype(float) for i in day)


def restarts_at_midnight(blocks: Sequence[Block]) -> bool:
    """Whether sub-daily totals never fall within a day, as in ERA5-Land. The first wet days decide."""
    noise = _noise(blocks[0], NOISE_MM)
    wet_days = 0
    wet_steps = 0
    for fields in islice(_observed_days(blocks), DAYS_TO_SEARCH):
        has_risen = False
        for before, after in pairwise(fields):
            change = np.nan_to_num(after - before)
            rounding = noise or 1e-3 * np.nan_to_num(after).max()
            if change.min() < -max(0.02 * change.max(), rounding):
                return False
            has_risen = has_risen or change.max() > rounding
            wet_steps += has_risen
        wet_days += has_risen
        if wet_days >= 3 and wet_steps >= 12:
            break
    return wet_steps >= 6
