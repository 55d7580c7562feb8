"""Places: where the truth is known and the result is given."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BaseModel

from poet_hpc.fields.grids import TOLERANCE, Grid, is_global
from poet_hpc.fields.stations import StationRow, unit_vectors

NEIGHBOURS = 2  # of each station; a grid has as many pairs for each point
MOST_KNOTS = 512  # among stations, so that memory grows only in proportion to them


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

    # How many cases of the other places each one counts as its own. With none, a place that is never observed, such
    # as the sea, is left uncorrected.
    borrowed_cases: ClassVar[int] = 0

    @staticmethod
    def of(grid: Grid) -> "Places":
        latitude, longitude = grid.latitude.tolist(), grid.longitude.tolist()
        if not isinstance(grid, StationRow):
            return Places(latitude=latitude, longitude=longitude)
        elevation = [None if np.isnan(metres) else metres for metres in grid.elevation.tolist()]
        return Stations(
            latitude=latitude,
            longitude=longitude,
            ids=grid.ids.tolist(),
            names=grid.names.tolist(),
            elevation=elevation,
        )

    @property
    def grid(self) -> Grid:
        return Grid(np.array(self.latitude), np.array(self.longitude))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitude), len(self.longitude)

    @property
    def count(self) -> int:
        return len(self.latitude) * len(self.longitude)

    @property
    def image_shape(self) -> tuple[int, int]:
        """The part of a map that convolutions, filters and gradients may take together."""
        return self.shape

    def marked(self, unobserved: list[int]) -> Grid:
        """The grid of a result, which notes the places that had no record if they are corrected all the same."""
        return self.grid

    def traits(self) -> np.ndarray:
        """What is known of each place without any record, as (trait, *shape), each of about unit size."""
        return np.zeros((0, *self.shape), np.float32)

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


class Stations(Places, frozen=True):
    """A map of one row, with a latitude and a longitude for each station. Any run of the row is a compact area."""

    ids: list[str]
    names: list[str]
    elevation: list[float | None]  # in m

    borrowed_cases: ClassVar[int] = 5

    @property
    def grid(self) -> StationRow:
        return self.marked([])

    @property
    def shape(self) -> tuple[int, int]:
        return 1, len(self.ids)

    @property
    def count(self) -> int:
        return len(self.ids)

    @property
    def image_shape(self) -> tuple[int, int]:
        return 1, 1

    def marked(self, unobserved: list[int]) -> StationRow:
        return StationRow(
            latitude=np.array(self.latitude),
            longitude=np.array(self.longitude),
            ids=np.array(self.ids),
            names=np.array(self.names),
            elevation=np.array(self.elevation, float),
            has_record=np.isin(np.arange(self.count), unobserved, invert=True).astype(np.int8),
        )

    def traits(self) -> np.ndarray:
        """The elevation, if it is known and varies. A station that lacks it is taken to be at the mean."""
        metres = np.array(self.elevation, float)
        known = metres[~np.isnan(metres)]
        if len(np.unique(known)) < 2:
            return super().traits()
        return np.nan_to_num((metres - known.mean()) / known.std()).astype(np.float32)[None, None]

    def weights(self) -> np.ndarray:
        """Stations count equally."""
        return np.ones(self.shape, np.float32)

    def neighbours(self) -> np.ndarray:
        from scipy.spatial import KDTree  # slow to import

        sites = unit_vectors(np.array(self.latitude), np.array(self.longitude))
        nearest = np.reshape(KDTree(sites).query(sites, min(NEIGHBOURS + 1, self.count))[1], (self.count, -1))
        pairs = np.stack([np.repeat(np.arange(self.count), nearest.shape[1]), nearest.ravel()])
        return np.unique(np.sort(pairs[:, pairs[0] != pairs[1]], axis=0), axis=1)

    def boxes(self, side: int) -> np.ndarray:
        return np.arange(self.count) // side**2

    def kernels(self, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """A knot lies amid each spacing^2 stations. A bell reaches its second knot, so is wide where they are few."""
        from scipy.spatial.distance import cdist

        count = int(np.clip(round(self.count / spacing**2), 1, MOST_KNOTS))
        if count == 1:
            return np.ones((1, 1)), np.ones((self.count, 1))
        sites = unit_vectors(np.array(self.latitude), np.array(self.longitude))
        knots = np.array([run.mean(axis=0) for run in np.array_split(sites, count)])
        distances = cdist(sites, knots)
        widths = np.partition(distances, 1, axis=1)[:, 1:2].clip(min=1e-9)
        return np.ones((1, 1)), np.exp(-((distances / widths) ** 2)).round(6)

    def gathering(self, grid: Grid) -> Gathering | None:
        """Forecasts at stations are opened at these same ones, so they need none."""
        if isinstance(grid, StationRow):
            return None
        return bilinear(grid, np.array(self.latitude), np.array(self.longitude))


def bilinear(grid: Grid, latitude: np.ndarray, longitude: np.ndarray) -> Gathering:
    """From a `grid` in our order to single points."""
    middle = (grid.longitude[0] + grid.longitude[-1]) / 2
    near = (longitude - middle + 180) % 360 - 180 + middle
    rows, row_weights = linear_weights(grid.latitude, latitude)
    columns, column_weights = linear_weights(grid.longitude, near, is_global(grid.longitude))
    points = rows[:, None] * grid.shape[1] + columns
    weights = row_weights[:, None] * column_weights
    return Gathering(points.reshape(4, -1), weights.reshape(4, -1).astype(np.float32))


def where_fields_lie(forecast: Grid, observed: Grid | None) -> dict[str, Any]:
    """What a `Schema` records of the places of its forecasts and its observations."""
    places = None if observed is None else Places.of(observed)
    if isinstance(forecast, StationRow):
        row = {"latitude": [forecast.latitude.mean()], "longitude": forecast.longitude.tolist(), "is_global": False}
        return row | {"observed_places": places, "comes_at_places": places is not None}
    return {
        "latitude": forecast.latitude.tolist(),
        "longitude": forecast.longitude.tolist(),
        "is_global": is_global(forecast.longitude),
        "observed_places": places if places and places.gathering(forecast) else None,
    }
