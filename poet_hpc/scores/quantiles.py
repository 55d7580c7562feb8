"""Quantiles of an observed climate, and the share of an ensemble below them. Years and members are the first axis."""

from collections.abc import Sequence

import numpy as np


def climate_quantiles(observed: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The quantiles of (year, ...) as (level, ...), leaving out years that are NaN.

    The quantile q of n years lies at the rank q (n + 1), between the two nearest years (definition 6 of Hyndman and
    Fan 1996). A new year falls below rank k with the chance k / (n + 1), so it falls below this quantile with about q.
    """
    ordered = np.sort(observed, axis=0)  # NaN comes last
    years = np.isfinite(observed).sum(axis=0)
    ranks = np.multiply.outer(levels, years + 1).round(9)
    position = np.clip(ranks - 1, 0, np.maximum(years - 1, 0))
    low, high = (np.take_along_axis(ordered, whole(position).astype(int), 0) for whole in (np.floor, np.ceil))
    return (low + (high - low) * (position % 1)).astype(observed.dtype)


def shares_below(members: np.ndarray, observed: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The share of (member, ...) below each of `climate_quantiles(observed, levels)`, as (level, ...).

    A member that equals a quantile, as 0 mm does in a dry climate, counts as below it with the weight
    (level - share of years below) / (share of years equal). The years themselves then give exactly the level.
    """
    years = np.isfinite(observed).sum(axis=0).clip(1)
    shares = []
    for level, limit in zip(levels, climate_quantiles(observed, levels), strict=True):
        years_below, years_equal = (observed < limit).sum(axis=0), (observed == limit).sum(axis=0)
        weight = _tie_weight(level * years, years_below, years_equal)
        shares.append((members < limit).mean(axis=0) + weight * (members == limit).mean(axis=0))
    return np.array(shares)


def other_years_quantile(
    observed: np.ndarray, valid: np.ndarray, level: float, count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For the first `count` of (year, ...), the other valid years' quantile, and the weight of a value equal to it.

    Both are those of `shares_below` with that year left out. They mean nothing where fewer than two years are valid.
    """
    counted = np.where(valid, observed, np.nan)
    ordered = np.sort(counted, axis=0)
    own = counted[:count]
    others = valid.sum(axis=0, keepdims=True) - 1
    position = np.clip((level * (others + 1)).round(9) - 1, 0, np.maximum(others - 1, 0))

    def of_others(index: np.ndarray) -> np.ndarray:
        # Without one year, every value from its own upwards moves down one place.
        here, above = (
            np.take_along_axis(ordered, i.astype(int).clip(0, len(ordered) - 1), 0) for i in (index, index + 1)
        )
        return np.where(here < own, here, above)

    low, high = of_others(np.floor(position)), of_others(np.ceil(position))
    limit = (low + (high - low) * (position % 1)).astype(observed.dtype)
    below, equal = -(own < limit).astype(np.int16), -(own == limit).astype(np.int16)
    for year in counted:
        below += year < limit
        equal += year == limit
    return limit, _tie_weight(level * others, below, equal).astype(np.float32)


def _tie_weight(years_wanted: np.ndarray, years_below: np.ndarray, years_equal: np.ndarray) -> np.ndarray:
    return np.where(years_equal, (years_wanted - years_below) / years_equal.clip(1), 0.5).clip(0, 1)
