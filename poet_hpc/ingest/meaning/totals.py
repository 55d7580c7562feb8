"""What time a total is summed over, judged from its values where a source gives no bounds."""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice, pairwise

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.units import conversion, is_total
from poet_hpc.ingest.blocks import Block, Hints, sources_of

NOISE_MM = 0.002  # by which packing moves a running total while it is dry
DAYS_TO_SEARCH = 400  # longer than a dry season


def holds_totals(block: Block) -> bool:
    if quantity_of(block.name).is_water and block.units:
        return is_total(quantity_of(block.name), block.units)
    return block.method == "sum"


def _noise(block: Block) -> float:
    factors = conversion("mm", block.units, block.name)
    return NOISE_MM * factors[0] if factors else 0.0


def _falls(change: np.ndarray, noise: float) -> bool:
    return bool(change.min() < -max(0.02 * change.max(), noise))


def _field(block: Block, row: int, member: np.ndarray) -> np.ndarray:
    return block.read(np.array([row]), block.columns(member), slice(None), slice(None)).astype(float)


def _alike(blocks: Sequence[Block]) -> list[Block]:
    """Those whose values can be compared with the first member of the first."""
    first = blocks[0]
    return [b for b in blocks if first.members[0] in b.members and b.grid is first.grid and b.units == first.units]


def _rising(blocks: Sequence[Block]) -> bool | None:
    """Whether the first steps of forecasts never fall, as a running total would not. None if they cannot tell."""
    blocks, noise, rises = _alike(blocks), _noise(blocks[0]), 0
    # At a few points, one forecast may be dry, or rise by chance.
    for start in np.unique(np.concatenate([block.start for block in blocks]))[:30]:
        places = {int(b.end[row]): (b, int(row)) for b in blocks for row in np.flatnonzero(b.start == start)}
        values = np.array([_field(*places[end], blocks[0].members[:1]) for end in sorted(places)[:12]])
        changes = np.nan_to_num(np.diff(values, axis=0))
        if changes.size and _falls(changes, noise):
            return False
        rises += int(np.sum(changes > noise))
        if rises >= 30:
            break
    return True if rises else None


def runs_from_start(blocks: Sequence[Block], hints: Hints, guesses: list[str]) -> bool:
    if hints.accumulation or blocks[0].from_grib:
        return hints.accumulation != "per_step"
    if (rising := _rising(blocks)) is None:
        raise UserError(
            f"{sources_of(blocks)}: {blocks[0].name} is a total, and nothing says over what time. "
            "Set data.accumulation to since_start or per_step."
        )
    guesses.append(
        "its totals never fall, so they are taken to run from the start (data.accumulation)"
        if rising
        else "its totals rise and fall, so each is taken to cover one step (data.accumulation)"
    )
    return rising


def _observed_days(blocks: Sequence[Block]) -> Iterator[Iterator[np.ndarray]]:
    """The fields of each day in turn. That of 00 UTC closes the day before."""
    blocks = _alike(blocks)
    firsts = np.cumsum([0] + [len(block.end) for block in blocks])
    ends, places = np.unique(np.concatenate([block.end for block in blocks]), return_index=True)
    owners = np.searchsorted(firsts, places, "right") - 1
    for _, day in groupby(range(len(ends)), lambda step: (ends[step] - 1) // DAY):
        yield (_field(blocks[owners[i]], places[i] - firsts[owners[i]], blocks[0].members[:1]) for i in day)


def restarts_at_midnight(blocks: Sequence[Block]) -> bool:
    """Whether sub-daily totals never fall within a day, as in ERA5-Land. The first wet days decide."""
    noise, wet_days, wet_steps = _noise(blocks[0]), 0, 0
    for fields in islice(_observed_days(blocks), DAYS_TO_SEARCH):
        has_risen = False
        for before, after in pairwise(fields):
            change = np.nan_to_num(after - before)
            if _falls(change, noise):
                return False
            has_risen = has_risen or change.max() > noise
            wet_steps += has_risen
        wet_days += has_risen
        if wet_days >= 3 and wet_steps >= 12:
            break
    return wet_steps >= 6
