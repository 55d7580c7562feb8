"""What the years of one start day say about its climate: anomalies, terciles and the score of climatology.

Arrays have years on the first axis; `valid` marks the years that count at each point.
"""

import numpy as np

# Climatology's fair scores need two other years.
MIN_YEARS = 3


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


def fair_brier(hits: np.ndarray, size: int | np.ndarray, happened: np.ndarray) -> np.ndarray:
    """(p - o)^2 - p (1 - p) / (N - 1), where p = hits / N (Ferro 2014). Summed over thresholds, it is the fair RPS."""
    probability = hits / size
    return (probability - happened) ** 2 - probability * (1 - probability) / (size - 1)


def climatology_acrps(observed: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The aCRPS of each year's observation against the ensemble of the other years' observations.

    With d_i the sum of |y_i - y_j| over years j, and n other years, it is d_i / n - (sum of d - 2 d_i) / (2 n (n - 1)).
    """
    others = np.maximum(valid.sum(axis=0) - 1, 2)
    distance = sum(np.abs(observed - year) * counts for year, counts in zip(observed, valid, strict=True)) * valid
    between_others = distance.sum(axis=0) - 2 * distance
    return distance / others - between_others / (2 * others * (others - 1))
