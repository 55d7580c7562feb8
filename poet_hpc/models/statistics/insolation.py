"""Sunlight at the top of the atmosphere as a share of the solar constant, with the orbit of Spencer (1971)."""

from functools import lru_cache

import numpy as np

_DAYS_IN_YEAR = 365.2422
_NEW_YEAR = np.datetime64("2000-01-01T12:00")


def _orbit(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Declination, inverse squared distance and the equation of time (radians), `days` after _NEW_YEAR."""
    angle = 2 * np.pi * days / _DAYS_IN_YEAR
    waves = np.stack([np.ones_like(angle), *(wave(n * angle) for n in (1, 2, 3) for wave in (np.cos, np.sin))], -1)
    return (
        waves @ [0.006918, -0.399912, 0.070257, -0.006758, 0.000907, -0.002697, 0.00148],
        waves[..., :5] @ [1.000110, 0.034221, 0.001280, 0.000719, 0.000077],
        waves[..., :5] @ [0.0000075, 0.001868, -0.032077, -0.014615, -0.040849],
    )


def _midpoints(first: float, last: float, count: int) -> np.ndarray:
    return first + (np.arange(count) + 0.5) * (last - first) / count


@lru_cache(maxsize=1 << 15)
def _mean_of_days(first: float, last: float, latitude: tuple[float, ...]) -> np.ndarray:
    declination, nearness, _ = _orbit(_midpoints(first, last, round(last - first))[:, None])
    phi = np.deg2rad(latitude)
    sunset = np.arccos(np.clip(-np.tan(phi) * np.tan(declination), -1, 1))
    daily = sunset * np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.sin(sunset)
    return (nearness * daily / np.pi).mean(0)[:, None]


def _mean_of_moments(first: float, last: float, latitude: tuple[float, ...], longitude: list[float]) -> np.ndarray:
    moments = _midpoints(first, last, 1 + int(48 * (last - first)))[:, None, None]
    declination, nearness, time_equation = _orbit(moments)
    phi = np.deg2rad(latitude)[:, None]
    hour_angle = 2 * np.pi * moments + time_equation + np.deg2rad(longitude)
    height = np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.cos(hour_angle)
    return (nearness * height.clip(min=0)).mean(0)


def insolation(periods: np.ndarray, latitude: list[float], longitude: list[float]) -> np.ndarray:
    """The mean over each (start, end) on the last axis of `periods`, as (..., latitude, longitude).

    Whole days are the same at all longitudes, so that axis then has length one.
    """
    spans = ((periods - _NEW_YEAR) / np.timedelta64(1, "D")).reshape(-1, 2).tolist()
    rows = tuple(latitude)
    if all(last > first and abs(last - first - round(last - first)) < 1e-6 for first, last in spans):
        means = [_mean_of_days(first, last, rows) for first, last in spans]
    else:
        means = [_mean_of_moments(first, last, rows, longitude) for first, last in spans]
    return np.array(means, np.float32).reshape(*periods.shape[:-1], *means[0].shape)
