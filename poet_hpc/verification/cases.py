"""The starts and leads that all forecasts and the observations have in common, and the years of their climate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.forecast_arrays import draws_of
from poet_hpc.fields.periods import month_of, month_start, to_dates, to_seconds, year_of
from poet_hpc.ingest import OtherYears
from poet_hpc.scores.pairs import Pairing

FORECAST_DIMS = ("init_time", "member", "lead", "latitude", "longitude")
OBSERVED_DIMS = ("init_time", "lead", "latitude", "longitude")
WEEK = 7  # days
CLIMATE_YEARS = 30  # as in the WMO's normals. A longer record would be easier to beat, since climates drift


@dataclass(frozen=True)
class Cases:
    """Arrays, still unread, with the same starts, leads and grid."""

    forecasts: dict[str, xr.DataArray]
    observations: xr.DataArray

    @property
    def starts(self) -> np.ndarray:
        return self.observations["init_time"].values

    @property
    def sizes(self) -> np.ndarray:
        return np.array([forecast.sizes["member"] for forecast in self.forecasts.values()])

    @cached_property
    def pairings(self) -> list[Pairing]:
        return [pairing_of(forecast) for forecast in self.forecasts.values()]

    @property
    def independent_sizes(self) -> np.ndarray:
        return np.array([len(pairing.one_of_each) for pairing in self.pairings])

    @property
    def leads(self) -> int:
        return self.observations.sizes["lead"]

    @property
    def units(self) -> str:
        return str(next(iter(self.forecasts.values())).attrs.get("units", ""))

    @property
    def seconds(self) -> np.ndarray:
        """The length of each verifying period as (init_time, lead), or NaN if the forecasts do not say."""
        first = next(iter(self.forecasts.values()))
        if "period_end" not in first.coords:
            return np.full(self.observations.shape[:2], np.nan)
        return (first["period_end"] - first["period_start"]).transpose("init_time", "lead").values / np.timedelta64(
            1, "s"
        )

    @cached_property
    def start_days(self) -> list[np.ndarray]:
        """For each day and time of the year, the positions of the starts on it: at most one for each year.

        Starts on fixed weekdays fall on other dates each year. So neighbouring dates that share no year count as one
        day, as long as they lie within a week.
        """
        starts = pd.DatetimeIndex(self.starts)
        dates = pd.to_datetime(starts.strftime("2000-%m-%d %H:%M:%S"))  # a leap year has them all
        years = starts.year.to_numpy()
        is_monthly = self.observations["lead"].attrs.get("units") == "months"
        on_date: dict[pd.Timestamp, list[int]] = {}
        for position, date in enumerate(dates):
            on_date.setdefault(date, []).append(position)
        days: dict[pd.Timestamp, list[int]] = {}  # by their first date
        for date in sorted(on_date, key=lambda date: (date.time(), date)):
            first = next(reversed(days), date)
            is_near = date.time() == first.time() and 0 < (date - first).days < WEEK
            is_near &= not is_monthly or date.month == first.month
            if is_near and set(years[on_date[date]]).isdisjoint(years[days[first]]):
                days[first] += on_date[date]
            else:
                days[date] = on_date[date]
        return [np.sort(days[first]) for first in sorted(days)]


def pairing_of(forecast: xr.DataArray) -> Pairing:
    draws = draws_of(forecast.attrs)
    return Pairing.of(forecast["member"].values, draws) if draws > 1 else Pairing.independent(forecast.sizes["member"])


def common_cases(forecasts: Mapping[str, xr.DataArray], observations: xr.DataArray) -> Cases:
    if not forecasts:
        raise UserError("There is no forecast to score. Give at least one.")
    named = {f"the forecast '{label}'": (array, FORECAST_DIMS) for label, array in forecasts.items()}
    arrays = {
        name: _in_order(name, array, dims)
        for name, (array, dims) in {**named, "the observations": (observations, OBSERVED_DIMS)}.items()
    }
    first, *others = arrays
    for name in others:
        _require_comparable(first, arrays[first], name, arrays[name])
    shared = {dim: _shared(arrays, dim, what) for dim, what in {"init_time": "start", "lead": "lead"}.items()}
    *selected, observed = (
        array.sel({dim: values for dim, values in shared.items() if not np.array_equal(array[dim], values)})
        for array in arrays.values()
    )
    return Cases(dict(zip(forecasts, selected, strict=True)), observed)


def _in_order(name: str, array: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    if set(array.dims) != set(dims):
        raise UserError(f"The dimensions of {name} are {array.dims}. They must be {dims}.")
    for dim in dims:
        if array.sizes[dim] == 0 or (dim != "member" and not (dim in array.indexes and array.indexes[dim].is_unique)):
            raise UserError(f"The '{dim}' of {name} needs a coordinate with at least one value, and no repeats.")
    if array["init_time"].dtype.kind != "M":
        raise UserError(f"The 'init_time' of {name} holds {array['init_time'].dtype}. Convert it to datetime64.")
    return array if array.dims == dims else array.transpose(*dims)


def require_same_grid(name: str, array: xr.DataArray, other_name: str, other: xr.DataArray) -> None:
    for dim in ("latitude", "longitude"):
        if array.sizes[dim] != other.sizes[dim] or not np.allclose(array[dim], other[dim], rtol=0, atol=1e-3):
            raise UserError(
                f"The {dim}s of {name} ({some_of(array[dim].values.tolist(), 3)}) and of {other_name} "
                f"({some_of(other[dim].values.tolist(), 3)}) differ. Bring them to one grid."
            )


def _require_comparable(name: str, array: xr.DataArray, other_name: str, other: xr.DataArray) -> None:
    require_same_grid(name, array, other_name, other)
    for what, one, two in (("units", array, other), ("lead units", array["lead"], other["lead"])):
        units = one.attrs.get("units"), two.attrs.get("units")
        if all(units) and units[0] != units[1]:
            raise UserError(f"The {what} of {name} are {units[0]}, and of {other_name} {units[1]}. Convert one.")


def _shared(arrays: Mapping[str, xr.DataArray], dim: str, what: str) -> np.ndarray:
    shared = np.sort(reduce(np.intersect1d, (array[dim].values for array in arrays.values())))
    if not shared.size:
        spans = "; ".join(f"{name}: {a.indexes[dim].min()} to {a.indexes[dim].max()}" for name, a in arrays.items())
        raise UserError(f"There is no {what} in common ({spans}). Score them separately.")
    return shared


def nearby_years(scored: Sequence[int]) -> list[int]:
    """All that could join a climate of these years, the nearest first."""
    first, last = min(scored), max(scored)
    reach = max(0, CLIMATE_YEARS - len(set(scored)))
    return sorted(range(first - reach, last + reach + 1), key=lambda year: max(first - year, year - last, 0))


def _moved(start: np.datetime64, years: np.ndarray) -> np.ndarray:
    """By so many years, in seconds. 29 February becomes the 28th in a year that lacks it."""
    seconds = to_seconds(start)
    months = month_of(seconds) + 12 * years
    moved = month_start(months) + seconds - month_start(month_of(seconds))
    return np.where(month_of(moved) == months, moved, moved - DAY)


@dataclass(frozen=True)
class UnscoredYears:
    observed: xr.DataArray  # lazy, as (init_time, lead, latitude, longitude)
    of_day: list[np.ndarray]  # for each start day of the cases, its positions in `observed`

    @classmethod
    def of(cls, cases: Cases, record: OtherYears) -> Self:
        """Each start day is moved by whole years, until it has CLIMATE_YEARS or the record has no more."""
        start_years = year_of(to_seconds(cases.starts))
        years = np.array(nearby_years(start_years.tolist()))
        years = years[np.isin(years, record.years)]
        wanted = []
        for day in cases.start_days:
            # Two more, since the record's first and last years may not reach this day.
            others = years[~np.isin(years, start_years[day])][: max(0, CLIMATE_YEARS - len(day) + 2)]
            wanted.append(_moved(cases.starts[day[0]], others - start_years[day[0]]))
        observed = record.at(to_dates(np.unique(np.concatenate(wanted))))
        covered = {start: position for position, start in enumerate(to_seconds(observed["init_time"].values).tolist())}
        of_day = []
        for day, moved in zip(cases.start_days, wanted, strict=True):
            positions = np.array([covered[start] for start in moved.tolist() if start in covered], int)
            of_day.append(np.sort(positions[: max(0, CLIMATE_YEARS - len(day))]))
        return cls(observed, of_day)

    @property
    def years(self) -> set[int]:
        return set(self.observed.indexes["init_time"].year[np.concatenate(self.of_day)])
