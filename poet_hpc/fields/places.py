"""Places: where the truth is known and the result is given."""

from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel

from poet_hpc.fields.grids import TOLERANCE, Grid, is_global


class Gathering(NamedTuple):
    """A sparse matrix: the value at each place is the sum of weight x the value at a point of the flattened grid."""

    points: np.ndarray  # (corner, place)
    weights: np.ndarray  # (corner, place)


def gaussian_weights(points: np.ndarray, knots: np.ndarray, width: float, period: float | None = None) -> np.ndarray:
    """exp(-(distance / width)^2) as (point, knot). On an axis with a `period`, distance goes the short way round."""
    distance = np.subtract.outer(points, knots)
    if period:
        distance = (distance + period / 2) % period - period / 2
    return np.exp(-((distance / width) ** 2)).round(6)  # rounded, since denormal numbers are slow


def linear_weights(axis: np.ndarray, wanted: np.ndarray, wraps: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The two positions on a sorted `axis` around each wanted value, and their weights, each as (2, wanted).

    Beyond its ends the last value goes on, unless the axis `wraps` at 360.
    """
    order = np.argsort(axis)
    position = np.interp(wanted, axis[order], np.arange(len(axis)))
    if wraps:
        eastward = np.append(axis[order] - axis.min(), 360)
        position = np.interp((wanted - axis.min()) % 360, eastward, np.arange(len(axis) + 1))
    below = position.astype(int)
    share = position - below
    above = below + (share > 0)
    return order[np.stack([below, above]) % len(axis)], np.stack([1 - share, share])


class Places(BaseModel, frozen=True):
    """The points of a latitude-longitude grid.

    A map of places is an array of `shape`, and a place's number is its position in the flattened map. Models and
    losses know places only by what is asked here.
    """

    latitude: list[float]
    longitude: list[float]

    @classmethod
    def of(cls, grid: Grid) -> Self:
        return cls(latitude=grid.latitude.tolist(), longitude=grid.longitude.tolist())

    @property
    def grid(self) -> Grid:
        return Grid(np.array(self.latitude), np.array(self.longitude))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitude), len(self.longitude)

    @property
    def count(self) -> int:
        return len(self.latitude) * len(self.longitude)

    def weights(self) -> np.ndarray:
        """What each place counts for in a score: cos(latitude), with a mean of one."""
        weights = np.cos(np.deg2rad(self.latitude))[:, None]
        return np.tile(weights / weights.mean(), len(self.longitude)).astype(np.float32)

    def neighbours(self) -> np.ndarray:
        """The numbers of all pairs of places that lie next to each other, as (2, pair)."""
        numbers = np.arange(self.count).reshape(self.shape)
        southward = np.stack([numbers[:-1].ravel(), numbers[1:].ravel()])
        eastward = np.stack([numbers[:, :-1].ravel(), numbers[:, 1:].ravel()])
        return np.hstack([southward, eastward])

    def boxes(self, side: int) -> np.ndarray:
        """The number of each place's box, where a box is about `side` places across."""
        rows, columns = np.indices(self.shape).reshape(2, -1) // side
        return rows * (columns.max() + 1) + columns

    def kernels(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Bell-shaped weights about knots that lie `spacing` places apart: (place, knot) for each axis of a map."""

        def along(length: int, wraps: bool) -> np.ndarray:
            count = max(1, round(length / spacing))
            knots = (np.arange(count) + 0.5) * length / count - 0.5
            return gaussian_weights(np.arange(length), knots, length / count, length if wraps else None)

        return along(self.shape[0], False), along(self.shape[1], is_global(self.longitude))

    def gathering(self, grid: Grid) -> Gathering | None:
        """Bilinear interpolation from a `grid` in our order to these places. None if they are its own points."""
        middle = (grid.longitude[0] + grid.longitude[-1]) / 2
        longitude = (np.array(self.longitude) - middle + 180) % 360 - 180 + middle
        if grid.shape == self.shape:
            offsets = np.concatenate([grid.latitude - self.latitude, grid.longitude - longitude])
            if np.abs(offsets).max() <= TOLERANCE:
                return None
        rows, row_weights = linear_weights(grid.latitude, np.array(self.latitude))
        columns, column_weights = linear_weights(grid.longitude, longitude, is_global(grid.longitude))
        points = rows[:, None, :, None] * grid.shape[1] + columns[None, :, None, :]
        weights = row_weights[:, None, :, None] * column_weights[None, :, None, :]
        return Gathering(points.reshape(4, -1), weights.reshape(4, -1).astype(np.float32))
