"""The functions of the date that climatologies are made of: a constant, a trend, annual harmonics and ramps."""

from typing import Self

import numpy as np
from pydantic import BaseModel

from poet_hpc.errors import UserError, some_of

MOST_HARMONICS = 26  # which tell one week from the next
SMOOTH_HARMONICS = 4  # for the input fields, whose climatologies are a model's largest part
MIN_YEARS_FOR_TREND = 8
MOST_RAMPS = 12
STARTS_IN_HARMONIC, STARTS_IN_RAMP = 8, 12  # with fewer, a term follows the weather of single starts
# A climatology holds for a week beyond the start days of training, and between two that are up to two months apart.
SEASON_REACH_DAYS = 7
WIDEST_GAP_DAYS = 62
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
    """The dates that training saw, and the terms that they can support. Each lead has coefficients of its own."""

    years: list[int]
    days: list[int]
    harmonics: int
    trend: bool
    ramps: int  # for the bias alone, which wanders about its trend as the observing system changes
    monthly: bool = False  # whether the leads are calendar months
    is_seasonal: bool = False  # whether the record is long enough to tell the season from the weather

    @classmethod
    def of(cls, init_times: np.ndarray, trend: bool, monthly: bool = False) -> Self:
        dates = _dates(init_times, monthly)
        years = np.unique(year_of(dates)).tolist()
        days = np.unique(day_of_year(dates)).tolist()
        is_seasonal = bool(np.ptp(decimal_year(dates)) > 1 - SEASON_REACH_DAYS / 365)
        # No more than the start days can tell apart; but two days that are close show a slope only in the second.
        harmonics = min(MOST_HARMONICS, max(2, len(days) // 2), len(dates) // STARTS_IN_HARMONIC)
        harmonics = harmonics if is_seasonal and len(days) > 1 else 0
        trend = trend and len(years) >= MIN_YEARS_FOR_TREND
        ramps = min(MOST_RAMPS, len(years) // 2, len(dates) // STARTS_IN_RAMP) if trend else 0
        return cls(
            years=years,
            days=days,
            harmonics=harmonics,
            trend=trend,
            ramps=ramps,
            monthly=monthly,
            is_seasonal=is_seasonal,
        )

    @property
    def size(self) -> int:
        """The number of terms before the ramps."""
        return 1 + self.trend + 2 * self.harmonics

    @property
    def bias_size(self) -> int:
        return self.size + self.ramps

    @property
    def smooth_size(self) -> int:
        return 1 + self.trend + 2 * min(self.harmonics, SMOOTH_HARMONICS)

    def dates(self, init_times: np.ndarray) -> np.ndarray:
        return _dates(init_times, self.monthly)

    def terms(self, dates: np.ndarray) -> np.ndarray:
        """(date, term). The trend has about unit variance over the training years; the ramps are level beyond them."""
        years = decimal_year(dates)[:, None]
        trend = [(years - 0.5 - np.mean(self.years)) / np.std(self.years)] if self.trend else []
        knots = np.linspace(self.years[0], self.years[-1] + 1, self.ramps + 1)
        ramps = ((years - knots[:-1]) / np.diff(knots)).clip(0, 1) - 0.5
        return np.hstack([np.ones_like(years), *trend, annual_waves(dates, self.harmonics), ramps])

    def levelled_trend(self) -> np.ndarray:
        """The weights of the constant and the ramps that add up to the trend, within the training years."""
        first, last = self.years[0], self.years[-1]
        weights = np.zeros(self.bias_size)
        weights[0] = (first + last) / 2 - np.mean(self.years)
        weights[self.size :] = (last + 1 - first) / self.ramps
        return weights / np.std(self.years)

    def years_beyond(self, dates: np.ndarray) -> np.ndarray:
        years = decimal_year(dates)
        return np.maximum(self.years[0] - years, years - self.years[-1] - 1).clip(min=0)

    def in_unknown_season(self, init_times: np.ndarray) -> np.ndarray:
        days = day_of_year(self.dates(init_times))[:, None]
        since = ((days - self.days) % 365).min(axis=1)
        until = ((self.days - days) % 365).min(axis=1)
        return (np.minimum(since, until) > SEASON_REACH_DAYS) & (since + until > WIDEST_GAP_DAYS)

    def refuse_unknown_season(self, init_times: np.ndarray) -> None:
        """There the season's own march would be taken for an anomaly, and be damped."""
        if self.is_seasonal and (unknown := self.in_unknown_season(init_times)).any():
            known = [f"{day:%d %B}".lstrip("0") for day in (np.datetime64("2001-01-01") + np.array(self.days)).tolist()]
            raise UserError(
                f"The start {_listed(init_times[unknown])} lies in a season that training never saw, so its "
                f"climatology is not known. The start days of training were {some_of(known, 12)}. Give a start "
                f"within {SEASON_REACH_DAYS} days of those, or train on hindcasts of this season."
            )

    def warnings(self, init_times: np.ndarray) -> list[str]:
        """Why these starts lie outside what training saw, if they do."""
        outside = {
            "in a season that training never saw": self.in_unknown_season(init_times),
            f"more than {YEARS_REACH} years beyond the training years, {self.years[0]}-{self.years[-1]}": (
                self.years_beyond(init_times) > YEARS_REACH
            ),
        }
        return [
            f"Starts {_listed(init_times[which])} lie {where}: their correction is an extrapolation."
            for where, which in outside.items()
            if which.any()
        ]


def _dates(init_times: np.ndarray, monthly: bool) -> np.ndarray:
    """The date that fixes a start's periods. All starts of one month forecast the same calendar months."""
    return init_times.astype("datetime64[M]").astype(init_times.dtype) if monthly else init_times


def _listed(init_times: np.ndarray) -> str:
    return some_of(init_times.astype("datetime64[D]").tolist(), 4)
