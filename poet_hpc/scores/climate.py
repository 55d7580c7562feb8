"""What observed years say of their climate: anomalies, quantiles and the scores of climatology.

Arrays have years or members on the first axis; `valid` marks the years that count at each point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Climatology's fair scores need two other years.
MIN_YEARS = 3
ROUNDING = 4 * float(np.finfo(np.float32).eps)  # relative


@dataclass(frozen=True)
class ObservedYears:
    """The observations of each start day as (year, ...), zero where not `valid`. The first years are `scored`."""

    observed: np.ndarray
    valid: np.ndarray
    scored: int

    @cached_property
    def years(self) -> np.ndarray:
        return self.valid.sum(axis=0)

    @cached_property
    def cases(self) -> np.ndarray:
        """Whether each scored case has enough other years to be compared with."""
        return self.valid[: self.scored] & (self.years >= MIN_YEARS)

    @cached_property
    def varies(self) -> np.ndarray:
        """Whether the years differ by more than rounding. If not, climatology is perfect, and no skill is defined."""
        lowest = self.observed.min(axis=0, where=self.valid, initial=np.inf)
        highest = self.observed.max(axis=0, where=self.valid, initial=-np.inf)
        return highest - lowest > ROUNDING * np.abs(highest)


def other_years_anomalies(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Each year minus the mean of the other M - 1, (x - mean x) M / (M - 1). Both are zero where not valid."""
    years = valid.sum(axis=0).astype(values.dtype)
    anomalies = values - values.sum(axis=0) / np.maximum(years, 1)
    anomalies *= valid * (years / np.maximum(years - 1, 1))
    return anomalies


def terciles(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two thresholds, halfway between neighbouring years, that have round(M / 3) years outside each."""
    ordered = np.sort(np.where(valid, values, np.inf), axis=0)
    years = valid.sum(axis=0, keepdims=True)
    outer = (years + 1) // 3

    def above(count: np.ndarray) -> np.ndarray:
        low, high = (np.take_along_axis(ordered, np.clip(i, 0, len(ordered) - 1), 0)[0] for i in (count - 1, count))
        return (low + high) / 2

    return above(outer), above(years - outer)


def below_own_terciles(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each value is at most each of `terciles(values, valid)`. Counting beats sorting such short series."""
    lower_years = np.zeros(values.shape, np.int16)
    for year, counts in zip(values, valid, strict=True):
        lower_years += values > np.where(counts, year, np.inf)
    years = valid.sum(axis=0, dtype=np.int16)
    outer = (years + 1) // 3
    return lower_years < outer, lower_years < years - outer


def climatology_brier(happened: np.ndarray, climate: ObservedYears) -> np.ndarray:
    """The fair Brier score (Ferro 2014) of each scored year against the other n, in k of which the event `happened`.

    It is k (k - 1) / (n (n - 1)) if the event did not happen in that year, and the same of n - k if it did.
    """
    others = np.maximum(climate.years - 1, 2)
    own = happened[: climate.scored]
    hits = happened.sum(axis=0) - own
    wrong = np.where(own, others - hits, hits)
    return wrong * (wrong - 1) / (others * (others - 1)) * climate.cases


def climatology_acrps(climate: ObservedYears) -> np.ndarray:
    """The aCRPS of each scored year's observation against the ensemble of the other years' observations.

    With d_i the sum of |y_i - y_j| over years j, and n other years, it is d_i / n - (sum of d - 2 d_i) / (2 n (n - 1)).
    """
    observed = climate.observed
    valid = climate.valid
    others = np.maximum(climate.years - 1, 2)
    scored = observed[: climate.scored]
    distance = np.zeros(scored.shape)
    for year, counts in zip(observed, valid, strict=True):
        distance += np.abs(scored - year) * counts
    # The sum of d is that of 2 (2 i - M - 1) y_(i) over the M sorted years.
    ordered = np.sort(np.where(valid, observed, np.nan), axis=0).astype(float)
    ranks = np.arange(1, len(ordered) + 1).reshape(-1, *[1] * (ordered.ndim - 1))
    total = 2 * np.nansum((2 * ranks - climate.years - 1) * ordered, axis=0)
    acrps = distance / others - (total - 2 * distance) / (2 * others * (others - 1))
    # With one wet year among dry ones, the two terms cancel but for rounding.
    return np.where(climate.cases & climate.varies & (acrps > ROUNDING * distance), acrps, 0)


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
