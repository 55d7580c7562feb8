"""Numbers that stand for "no value" although their file does not say so, and zeros that it wrongly says are none."""

from collections.abc import Sequence

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.units import conversion, range_in
from poet_hpc.ingest.blocks import Block, sampled_fields, sampled_places, sources_of
from poet_hpc.ingest.hints import Hints

_NINES = [(10**digits - 1) / 10**places for digits in range(1, 10) for places in range(min(digits, 5))]
_OF_EITHER_SIGN = [*(nines for nines in _NINES if nines >= 9), 777, 7777, 888, 8888, *(10**n for n in range(6, 15))]
_INTEGER_LIMITS = (255, 32767, 65535, 2147483647, -32766, -32767, -32768, -2147483647)
_UNPACKED_LIMITS = (-327.67, -327.68, -3276.7, -3276.8, 3276.7)  # scaled with the values, and then no longer declared
_OTHERS = (0, -1, -1000, -9998, -10000, -9.99e8)  # the last is GrADS's
_USUAL_FILLS = np.unique(
    [*_OF_EITHER_SIGN, *np.negative(_OF_EITHER_SIGN), *_INTEGER_LIMITS, *_UNPACKED_LIMITS, *_OTHERS]
)
_FREEZING_SEA = (-2.2, -1.5)  # degC, the constant temperature of water under ice
_FAR_FROM_ICE = 12.0  # degC; where no water is colder, that constant marks land


def is_among(values: np.ndarray, fills: Sequence[float] | np.ndarray) -> np.ndarray:
    """Equal to one of the fills, to the precision of float32."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(fills, np.float32))


def looks_like_fill(values: np.ndarray) -> np.ndarray:
    """Whether each is a number that people use as a fill. Only a value that is out of place can be judged so."""
    nearest = _USUAL_FILLS[np.searchsorted((_USUAL_FILLS[1:] + _USUAL_FILLS[:-1]) / 2, values)]
    tolerance = np.abs(nearest) * np.where(np.abs(nearest) >= 999, 5e-5, 1e-7)  # 16-bit packing blurs the large ones
    return (np.abs(values) >= 1e15) | (np.abs(values - nearest) <= tolerance)


def is_large_fill(values: np.ndarray) -> np.ndarray:
    """The same, without 0, -1, 9 and the like, which most quantities can take."""
    return looks_like_fill(values) & (np.abs(values) >= 99)


def is_no_value(block: Block, stored: np.ndarray) -> np.ndarray:
    """NaN, a fill that the user names, or a usual fill that the block's quantity cannot take."""
    low, high = range_in(block.units, block.quantity, block.quantity.plausible)
    if np.isinf(high):
        low, high = (-98.5, 9998.5) if block.quantity.is_water else (-998.5, 1e15)
    is_fill = (stored < low) | (stored > high)
    is_fill[is_fill] = looks_like_fill(stored[is_fill])
    return np.isnan(stored) | is_fill | is_among(stored, block.fills)


def usual_range(blocks: Sequence[Block]) -> tuple[float, float]:
    """For a quantity without a known range: far beyond a sample of its values, and never short of -99 or 999."""
    values = np.concatenate([field.ravel() for field in sampled_fields(blocks, 5)])
    values = values[np.isfinite(values) & ~is_large_fill(values)].astype(float)
    if not values.size:
        return -98.5, 998.5
    margin = 3 * np.ptp(values) + 0.1 * np.abs(values).max()
    return min(values.min() - margin, -98.5), max(values.max() + margin, 998.5)


def always_missing(blocks: Sequence[Block]) -> np.ndarray:
    """The points at which fields sampled from all over these blocks all have no value."""
    masks = [mask for field in sampled_fields(blocks, 3) if not (mask := np.isnan(field)).all()]
    return np.all(masks, axis=0) if masks else np.zeros(blocks[0].grid.shape, bool)


def has_fractions(blocks: Sequence[Block]) -> bool:
    """Whether its fields vary from point to point, and are not rounded to whole numbers."""
    return any(np.nanmax(field % 1) > np.nanmin(field % 1) for field in _fields_with_values(blocks, 5))


def _fields_with_values(blocks: Sequence[Block], count: int) -> list[np.ndarray]:
    return [field for field in sampled_fields(blocks, count) if np.isfinite(field).any()]


def _missing_share(fields: np.ndarray) -> float:
    """Of the values at the points that have any. It is 1 if none has."""
    is_missing = np.isnan(fields)
    has_any = ~is_missing.all(axis=0)
    return float(is_missing[:, has_any].mean()) if has_any.any() else 1.0


def lacks_dry_days(blocks: Sequence[Block]) -> bool:
    """Whether daily rain is often missing and often light, but never 0."""
    fields = np.array(sampled_fields(blocks, 12))
    amounts = fields[np.isfinite(fields)]
    if amounts.size < 30 or amounts.min() <= 0:
        return False
    return _missing_share(fields) > 0.2 and bool(np.quantile(amounts, 0.1) < 0.4 * amounts.mean())


def dry_beside_wet(blocks: Sequence[Block]) -> int:
    """The number of points that never have rain, if most of their border is with points that often do."""
    is_wet = []
    for block, row, column in sampled_places(blocks, 30):
        is_wet.append(block.field_at(row, column) != 0)
        if np.any(is_wet, axis=0).all():
            return 0
    share = np.mean(is_wet, axis=0)
    pairs = [(share[1:], share[:-1]), (share[:, 1:], share[:, :-1])]
    border = np.concatenate([(one + other)[(one == 0) != (other == 0)] for one, other in pairs])
    return int(np.sum(share == 0)) if len(is_wet) >= 20 and border.size and np.median(border) > 0.3 else 0


def refuse_zero_as_fill(blocks: Sequence[Block], hints: Hints) -> None:
    """A fill value of 0, the zarr library's default, hides all dry weather. Only as a fixed mask is it meant."""
    suspects = [block for block in blocks if block.masks_zero and block.quantity.bounds[0] == 0]
    suspects = [block for block in suspects if block.grid is suspects[0].grid]
    if not suspects or 0 in hints.fills or not _missing_share(np.array(sampled_fields(suspects, 12))):
        return
    raise UserError(
        f"{sources_of(suspects)}: the fill value of '{suspects[0].variable}' is 0, so wherever {suspects[0].name} is 0 "
        "it reads as missing. If 0 is a true value, set data.ignore_attributes: [_FillValue, missing_value], or for "
        f"data in memory use .fillna(0). If it does mean missing, say so with {hints.key('fill_values')}: [0]."
    )


def placeholder(blocks: Sequence[Block]) -> tuple[float, np.ndarray] | None:
    """The constant that a field holds where it has no value, as 0 over land, and the points at which it does.

    Such points share one value, which stays while the others change. Where nothing changes, as in a single field,
    a sea temperature of 0 degC is taken for it if no other value comes near.
    """
    scale, offset = conversion(blocks[0].units, "degC") or (np.nan, np.nan)
    fields = np.array([field for field in sampled_fields(blocks, 8) if not np.isnan(field).all()])
    if not fields.size:
        return None
    lowest, highest = np.fmin.reduce(fields), np.fmax.reduce(fields)
    celsius = lowest * scale + offset
    is_sea_temperature = blocks[0].quantity.name == "sst"
    is_under_ice = (_FREEZING_SEA[0] < celsius) & (celsius < _FREEZING_SEA[1])
    is_changing = lowest < highest
    if is_changing.any() and celsius[is_changing].min() > _FAR_FROM_ICE:
        is_under_ice[:] = False
    is_constant = (lowest == highest) & ~is_under_ice
    values, counts = np.unique(lowest[is_constant], return_counts=True)
    if not len(values):
        return None
    value = float(values[counts.argmax()])
    is_held = is_constant & (lowest == value)
    is_exception = is_changing.sum() > 9 * (is_constant & ~is_held).sum()
    if is_held.sum() > 1 and is_exception and np.mean(fields[:, is_changing] == value) < 0.25:
        # Of an unknown quantity 0 may be a true value, unless all the others keep well away from it.
        is_apart = lowest[is_changing].min() > 0.25 * highest[is_changing].max()
        is_no_zero = value == 0 and (blocks[0].quantity.name or not np.isnan(scale) or is_apart)
        return (value, is_held) if is_sea_temperature or is_no_zero else None
    is_zero = is_constant & (np.abs(celsius) < 0.02)
    others = celsius[~np.isnan(celsius) & ~is_zero]
    is_apart = is_zero.any() and others.size and others.min() > 5
    return (float(lowest[is_zero][0]), is_zero) if is_sea_temperature and is_apart else None
