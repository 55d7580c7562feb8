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
        weight = np.where(years_equal, (level * years - years_below) / years_equal.clip(1), 0.5).clip(0, 1)
        shares.append((members < limit).mean(axis=0) + weight * (members == limit).mean(axis=0))
    return np.array(shares)
