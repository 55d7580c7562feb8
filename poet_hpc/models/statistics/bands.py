"""Splitting maps into bands that add up to them: broad and fine in space, steady and changing over the leads.

A short record can show a bias that a whole region or all leads share long before it shows that of one point at one
lead. So each band is weighed by its own evidence.
"""

from itertools import pairwise

import numpy as np

SMOOTH_POINTS = 3.0
FEW_LEADS = 8
FENCE = 8.0


def gaussian_weights(points: np.ndarray, knots: np.ndarray, width: float, period: float | None = None) -> np.ndarray:
    """exp(-(distance / width)^2) as (point, knot). On an axis with a `period`, distance goes the short way round."""
    distance = np.subtract.outer(points, knots)
    if period:
        distance = (distance + period / 2) % period - period / 2
    return np.exp(-((distance / width) ** 2)).round(6)  # rounded, since denormal numbers are slow


def local_mean(length: int, width: float, wraps: bool = False) -> np.ndarray:
    """The (point, point) matrix that averages over about `width` points to each side."""
    weights = gaussian_weights(np.arange(length), np.arange(length), width, length if wraps else None)
    return weights / weights.sum(axis=1, keepdims=True)


def nearby_leads(leads: int) -> np.ndarray:
    """The (lead, lead) matrix that averages over neighbouring leads, if there are many."""
    return local_mean(leads, leads / FEW_LEADS) if leads > FEW_LEADS else np.eye(leads)


def _fenced(maps: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Wild values drawn in toward the others, so that a point that holds nonsense cannot move its neighbours."""
    fenced = np.zeros_like(maps)
    for lead, (values, there) in enumerate(zip(maps, known, strict=True)):
        if len(values := values[there]):
            middle = np.partition(values, len(values) // 2)[len(values) // 2]
            usual = np.partition(np.abs(values - middle), 4 * len(values) // 5)[4 * len(values) // 5]
            fenced[lead][there] = values.clip(middle - FENCE * usual, middle + FENCE * usual)
    return fenced


class SpatialBands:
    def __init__(self, grid: tuple[int, int], is_global: bool) -> None:
        self._rows, self._columns = local_mean(grid[0], SMOOTH_POINTS), local_mean(grid[1], SMOOTH_POINTS, is_global)

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """(lead, latitude, longitude) to (3, ...): the area's mean, regional departures, and the rest. NaN stays."""
        known = ~np.isnan(maps)
        fenced = _fenced(maps, known)
        whole = fenced.sum((1, 2), keepdims=True) / known.sum((1, 2), keepdims=True).clip(min=1)
        total, weight = self._rows @ np.stack([fenced, known]) @ self._columns.T
        regional = np.where(known, total / weight.clip(min=1e-9), np.nan)
        return np.stack([np.where(known, whole, np.nan), regional - whole, maps - regional])


def lead_bands(bands: np.ndarray) -> np.ndarray:
    """Split each of (band, ..., lead, latitude, longitude) into its mean over the leads, slow changes, and the rest.

    Missing values count as absent, and come out as zero.
    """
    leads, known = bands.shape[-3], ~np.isnan(bands)
    values = np.where(known, bands, 0)

    def averaged(weights: np.ndarray) -> np.ndarray:
        total, weight = (weights @ part.reshape(*bands.shape[:-2], -1) for part in (values, known))
        return known * (total / weight.clip(min=1e-9)).reshape(*bands.shape[:-3], -1, *bands.shape[-2:])

    smoothers = [np.ones((1, leads))] * (leads > 1) + [nearby_leads(leads)] * (leads > FEW_LEADS)
    levels = [np.zeros(()), *map(averaged, smoothers), values]
    return np.concatenate([finer - broader for broader, finer in pairwise(levels)])
