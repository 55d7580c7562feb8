"""The categories of an outlook, and the chance of each at every grid point and for each place."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.fields.forecast_arrays import description_of, grid_of
from poet_hpc.fields.units import conversion
from poet_hpc.products.climate import Season
from poet_hpc.products.places import Place
from poet_hpc.scores.climate import climate_quantiles, shares_below
from poet_hpc.scores.events import MOST_LIMITS, TERCILES, TRACE_MM_A_DAY, Threshold, read_quantile, read_threshold

FEWEST_YEARS = 10

VALUES_AT_ONCE = 1 << 23


@dataclass(frozen=True)
class Categories:
    """N rising limits, either `quantiles` or `thresholds`, make N + 1 categories."""

    quantiles: tuple[float, ...] = ()
    thresholds: tuple[Threshold, ...] = ()

    @property
    def are_terciles(self) -> bool:
        return self.quantiles == TERCILES

    @property
    def names(self) -> list[str]:
        if self.are_terciles:
            return ["below normal", "near normal", "above normal"]
        if self.thresholds:
            limits = [threshold.text for threshold in self.thresholds]
            return [f"at most {limits[0]}", *(f"{a} to {b}" for a, b in pairwise(limits)), f"above {limits[-1]}"]
        shares = [100 * level for level in self.quantiles]
        middle = (f"between {a:.3g}% and {b:.3g}% of the climate" for a, b in pairwise(shares))
        return [f"in the lowest {shares[0]:.3g}%", *middle, f"in the highest {100 - shares[-1]:.3g}%"]

    @property
    def fewest_years(self) -> int:
        """The shortest climate that will do. Even the narrowest category must have happened once."""
        return max(FEWEST_YEARS, math.ceil(1 / np.diff([0, *self.quantiles, 1]).min() - 1e-6))


def choose_categories(quantiles: Sequence[float | str], thresholds: Sequence[str], field: Description) -> Categories:
    """Terciles, unless the user gives quantiles (0.1, "1/3") or thresholds with their units ("25 degC")."""
    if quantiles and thresholds:
        raise UserError("Give --quantiles or --threshold, not both. Make an outlook for each.")
    if max(len(quantiles), len(thresholds)) > MOST_LIMITS:
        raise UserError(f"An outlook has at most {MOST_LIMITS} quantiles or thresholds. Give fewer.")
    if not thresholds:
        levels = tuple(sorted(set(map(read_quantile, quantiles))))
        return Categories(levels or TERCILES)
    limits = sorted((read_threshold(str(text), field) for text in thresholds), key=lambda limit: limit.value)
    if len({limit.is_total for limit in limits}) > 1:
        raise UserError("--threshold: give all as totals or all as rates, since the order of a mixture is in doubt.")
    for lower, upper in pairwise(limits):
        if math.isclose(lower.value, upper.value):
            raise UserError(f"--threshold '{lower.text}' and '{upper.text}' are the same. Leave one out.")
    return Categories(thresholds=tuple(limits))


@dataclass(frozen=True)
class CategoryClimate:
    """What observed years, on the first axis, say of the categories. The other axes are those of the places."""

    categories: Categories
    observed: np.ndarray
    limits: np.ndarray  # (limit, ...)
    is_known: np.ndarray  # whether enough of the years have a value

    @classmethod
    def of(cls, observed: np.ndarray, categories: Categories, seconds: float) -> "CategoryClimate":
        """`seconds` is the length of the period, over which a threshold may be a total."""
        if categories.quantiles:
            limits = climate_quantiles(observed, categories.quantiles)
        else:
            fixed = [threshold.over(seconds) for threshold in categories.thresholds]
            limits = np.array([np.full(observed.shape[1:], value, np.float32) for value in fixed])
        return cls(categories, observed, limits, np.isfinite(observed).sum(axis=0) >= categories.fewest_years)

    @property
    def mean(self) -> np.ndarray:
        years = np.isfinite(self.observed).sum(axis=0)
        return np.where(self.is_known, np.nansum(self.observed, axis=0, dtype=float) / years.clip(1), np.nan)

    def chances(self, members: np.ndarray) -> np.ndarray:
        """The share of (member, ...) in each category, as (category, ...).

        With F_k the share below limit k, category k has F_k - F_(k-1). A member that equals a threshold counts as
        below it. One that equals a quantile is shared between the categories that meet there: see `shares_below`.
        """
        if self.categories.quantiles:
            below = shares_below(members, self.observed, self.categories.quantiles)
        else:
            below = np.array([np.mean(members <= limit, axis=0) for limit in self.limits])
        return np.diff(below, axis=0, prepend=0, append=1)

    def is_tied(self, field: Description) -> np.ndarray:
        """Where the climate cannot tell the categories apart: all its quantiles are equal, or a mere trace of rain."""
        if not self.categories.quantiles:
            return np.zeros(self.is_known.shape, bool)
        lowest, highest = self.limits[0], self.limits[-1]
        tied = (lowest == highest) & (np.sum(self.observed == lowest, axis=0) > 1 + len(self.observed) // 2)
        if field.row.is_water and (factors := conversion("mm/day", field.units, field.name)):
            tied |= highest < TRACE_MM_A_DAY * factors[0]
        return tied & self.is_known


@dataclass(frozen=True)
class Case:
    """The outlook of one start and lead."""

    start: int
    lead: int
    years: np.ndarray
    maps: dict[str, np.ndarray]  # the variables of outlook.nc
    valid: np.ndarray  # the points that have both a forecast and a climate
    members_at: np.ndarray  # (place, member)
    observed_at: np.ndarray  # (place, year)


def member_blocks(field: xr.DataArray, start: int, lead: int) -> Iterator[np.ndarray]:
    """One start and lead as (member, latitude, longitude), a few members at a time."""
    step = max(1, VALUES_AT_ONCE // (field.sizes["latitude"] * field.sizes["longitude"]))
    for first in range(0, field.sizes["member"], step):
        yield field.variable[start, first : first + step, lead].values


def members_of(place: Place, members: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """A place that has no climate at all still has its members."""
    has_climate = (valid & (place.weights > 0)).any()
    return place.mean(members, valid if has_climate else np.isfinite(members).all(axis=0))


def cases_of(
    field: xr.DataArray, seasons: Iterable[Season], categories: Categories, places: Sequence[Place]
) -> Iterator[Case]:
    described = description_of(field)
    size = field.sizes["member"]
    # A grid point without a climate is masked on purpose, as the sea is. A new station is not.
    needs_no_climate = grid_of(field).has_holes and bool(categories.thresholds)
    seconds = (field["period_end"] - field["period_start"]).values / np.timedelta64(1, "s")
    for season in seasons:
        for start, lead in season.cases:
            climate = CategoryClimate.of(season.observed, categories, seconds[start, lead])
            has_members = np.ones_like(climate.is_known)
            usual = climate.mean
            probability = np.zeros(())
            mean = np.zeros(())
            members_at = []
            for members in member_blocks(field, start, lead):
                has_members &= np.isfinite(members).all(axis=0)
                valid = has_members & climate.is_known
                probability = probability + climate.chances(members) * len(members) / size
                mean = mean + members.sum(axis=0, dtype=float) / size
                members_at += [[members_of(place, members, valid) for place in places]]
            maps = {
                "probability": probability.clip(0, 1),
                "limit": climate.limits,
                "anomaly": mean - usual,
                "climate_mean": usual,
                "tied": climate.is_tied(described),
            }
            # Where a year lacks some of a place's points, their mean over the other years stands in.
            filled = np.where(np.isnan(season.observed), usual, season.observed)
            observed_at = [
                np.where(place.mean(np.isfinite(season.observed), valid) > 0.5, place.mean(filled, valid), np.nan)
                for place in places
            ]
            maps = {name: np.where(valid, values, np.nan) for name, values in maps.items()}
            if needs_no_climate:
                maps["probability"] = np.where(has_members, probability.clip(0, 1), np.nan)
                maps["limit"] = np.where(has_members, climate.limits, np.nan)
            yield Case(
                start,
                lead,
                season.years,
                maps,
                valid,
                np.concatenate(members_at, axis=1) if places else np.empty((0, size)),
                np.array(observed_at),
            )
