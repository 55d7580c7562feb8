"""The functions of start date that climatologies are made of: a constant, a trend, annual harmonics and ramps."""

from typing import Self

import numpy as np
from pydantic import BaseModel

from poet_hpc.errors import some_of

MAX_HARMONICS = 4
MIN_YEARS_FOR_TREND = 8
MAX_RAMPS = 12
SEASON_REACH_DAYS = 20
YEARS_REACH = 10

_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


def year_of(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[Y]").astype(np.int64) + 1970


def day_of_year(times: np.ndarray) -> np.ndarray:
    """From 0, and the same for a date in every year: leap years do not shift it."""
    months = times.astype("datetime64[M]")
    return _MONTH_STARTS[months.astype(np.int64) % 12] + (times.astype("datetime64[D]") - months).astype(np.int64)


def decimal_year(times: np.ndarray) -> np.ndarray:
    return year_of(times) + day_of_year(times) / 365


def annual_waves(times: np.ndarray, harmonics: int) -> np.ndarray:
    angles = 2 * np.pi / 365 * day_of_year(times)[:, None] * np.arange(1, harmonics + 1)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(times), -1)


class Calendar(BaseModel, frozen=True):
    """The start dates that training saw, and the terms that they can support."""

    years: list[int]
    days: list[int]
    harmonics: int
    trend: bool
    ramps: int  # for the bias alone, which wanders about its trend as the observing system changes

    @classmethod
    def of(cls, init_times: np.ndarray, trend: bool) -> Self:
        years, days = np.unique(year_of(init_times)).tolist(), np.unique(day_of_year(init_times))
        # No more than the start days can tell apart, nor so many that they would fit every start exactly.
        harmonics = min(MAX_HARMONICS, len(np.unique(days // 7)) // 2, len(init_times) // 5)
        trend = trend and len(years) >= MIN_YEARS_FOR_TREND
        ramps = min(MAX_RAMPS, len(years) // 2) if trend else 0
        return cls(years=years, days=days.tolist(), harmonics=harmonics, trend=trend, ramps=ramps)

    @property
    def size(self) -> int:
        """The number of terms before the ramps."""
        return 1 + self.trend + 2 * self.harmonics

    def terms(self, init_times: np.ndarray) -> np.ndarray:
        """(start, term). The trend has about unit variance over the training years; the ramps are level beyond them."""
        years = decimal_year(init_times)[:, None]
        trend = [(years - 0.5 - np.mean(self.years)) / np.std(self.years)] if self.trend else []
        knots = np.linspace(self.years[0], self.years[-1] + 1, self.ramps + 1)
        ramps = ((years - knots[:-1]) / np.diff(knots)).clip(0, 1) - 0.5
        return np.hstack([np.ones_like(years), *trend, annual_waves(init_times, self.harmonics), ramps])

    def years_beyond(self, init_times: np.ndarray) -> np.ndarray:
        years = decimal_year(init_times)
        return np.maximum(self.years[0] - years, years - self.years[-1] - 1).clip(min=0)

    def warnings(self, init_times: np.ndarray) -> list[str]:
        """Why these starts lie outside what training saw, if they do."""
        apart = np.abs(day_of_year(init_times)[:, None] - self.days)
        first, last = self.years[0], self.years[-1]
        outside = {
            f"in a season that training never saw (over {SEASON_REACH_DAYS} days from any of its start days)": (
                np.minimum(apart, 365 - apart).min(axis=1) > SEASON_REACH_DAYS
            ),
            f"more than {YEARS_REACH} years beyond the training years, {first}-{last}": (
                self.years_beyond(init_times) > YEARS_REACH
            ),
        }
        return [
            f"Starts {some_of(init_times[which].astype('datetime64[D]').tolist(), 4)} lie {where}: "
            "their correction is an extrapolation."
            for where, which in outside.items()
            if which.any()
        ]
