"""Getting from a file's grid to another: by picking its points, by averaging over areas, or by interpolating."""

from dataclasses import dataclass

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.grids import TOLERANCE, Grid, is_global
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.places import Gathering, bilinear, linear_weights
from poet_hpc.fields.stations import StationRow


def coarsened(grid: Grid, spacing: float) -> Grid:
    """The multiples of `spacing` that lie within the grid."""

    def multiples(low: float, high: float) -> np.ndarray:
        first, last = np.ceil((low - TOLERANCE) / spacing), np.floor((high + TOLERANCE) / spacing)
        return np.round(np.arange(first, last + 1) * spacing, 9)

    latitude, longitude = grid.ordered.latitude, grid.ordered.longitude
    edges = _latitude_edges(latitude[::-1])
    south, north = (
        edge if abs(edge) == 90 else at for edge, at in ((edges[0], latitude[-1]), (edges[-1], latitude[0]))
    )
    if is_global(longitude) and abs(360 / spacing - round(360 / spacing)) > 1e-6:
        raise UserError(f"data.grid: {spacing:g} degrees do not divide 360. Choose a spacing that does.")
    east = multiples(0, 360 - spacing) if is_global(longitude) else multiples(longitude[0], longitude[-1])
    result = Grid(multiples(south, north)[::-1], east)
    if 0 in result.shape:
        raise UserError(f"data.grid: no point at {spacing:g} degrees lies in the forecasts' grid ({grid}).")
    require_within_limit("grid points", result.shape[0] * result.shape[1], "data.grid", "Choose a wider spacing.")
    return result.ordered


@dataclass(frozen=True)
class Window:
    """What to read of one stored axis, for some points of the wanted axis."""

    span: slice
    within: np.ndarray | slice
    weights: np.ndarray | None  # (wanted, read)
    gathering: Gathering | None = None  # on the columns, for stations: from all that is read, flattened


@dataclass(frozen=True)
class GridMap:
    """For each axis, the stored index of each wanted point, or weights of shape (wanted, stored)."""

    latitude: np.ndarray
    longitude: np.ndarray

    def windows(self, rows: np.ndarray, columns: np.ndarray) -> tuple[Window, Window]:
        return _window(self.latitude[rows]), _window(self.longitude[columns])


@dataclass(frozen=True)
class StationMap(GridMap):
    """The stored row and column of each (corner, station), and its weight: NaN for a station that is not there."""

    weights: np.ndarray

    def windows(self, rows: np.ndarray, columns: np.ndarray) -> tuple[Window, Window]:
        y, x = self.latitude[:, columns], self.longitude[:, columns]
        y_span, x_span = (slice(int(index.min()), int(index.max()) + 1) for index in (y, x))
        points = (y - y_span.start) * (x_span.stop - x_span.start) + x - x_span.start
        gathering = Gathering(points, self.weights[:, columns])
        return Window(y_span, slice(None), None), Window(x_span, slice(None), None, gathering)


def _window(chosen: np.ndarray) -> Window:
    used = chosen if chosen.ndim == 1 else np.flatnonzero(chosen.any(axis=0))
    steps = set(np.diff(used).tolist())
    within = slice(None) if steps <= {1} else slice(None, None, -1) if steps == {-1} else used - used.min()
    return Window(slice(int(used.min()), int(used.max()) + 1), within, None if chosen.ndim == 1 else chosen[:, used])


def regridded(values: np.ndarray, rows: Window, columns: Window) -> np.ndarray:
    """Weighted means over the last two axes. A point is missing if more than half of its weight is."""
    if gathering := columns.gathering:
        corners = values.reshape(*values.shape[:-2], -1)[..., gathering.points]
        return (corners * gathering.weights).sum(axis=-2, keepdims=True)
    if rows.weights is None or columns.weights is None:
        return values
    missing = np.isnan(values)
    if not missing.any():
        return rows.weights @ values @ columns.weights.T
    total = rows.weights @ np.where(missing, 0, values) @ columns.weights.T
    share = rows.weights @ (~missing).astype(np.float32) @ columns.weights.T
    return np.where(share > 0.4999, total / np.maximum(share, 0.4999), np.nan)


def _matches(stored: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The stored index of each wanted latitude or longitude, or -1."""
    order = np.argsort((stored + TOLERANCE) % 360, kind="stable")
    turned = (stored[order] + TOLERANCE) % 360
    nearest = order[np.searchsorted(turned, wanted % 360) % len(stored)]
    return np.where(np.abs((stored[nearest] - wanted + 180) % 360 - 180) <= TOLERANCE, nearest, -1)


def picking(stored: Grid, wanted: Grid) -> GridMap | None:
    """The map that takes the wanted points, if the stored grid has them all."""
    if isinstance(stored, StationRow) and isinstance(wanted, StationRow):
        positions = stored.find(wanted)
        return GridMap(np.zeros(1, np.int64), positions) if positions.min() >= 0 else None
    if isinstance(stored, StationRow) or isinstance(wanted, StationRow):
        return None
    rows, columns = _matches(stored.latitude, wanted.latitude), _matches(stored.longitude, wanted.longitude)
    return GridMap(rows, columns) if rows.min() >= 0 and columns.min() >= 0 else None


def covered_part(stored: Grid, wanted: Grid) -> Grid:
    """The points of the wanted grid that lie within the stored cells."""
    north, east = _latitude_edges(stored.ordered.latitude[::-1]), _edges(stored.ordered.longitude)
    is_within = (north[0] - TOLERANCE <= wanted.latitude) & (wanted.latitude <= north[-1] + TOLERANCE)
    is_between = (wanted.longitude - east[0] + TOLERANCE) % 360 <= east[-1] - east[0] + 2 * TOLERANCE
    return Grid(wanted.latitude[is_within], wanted.longitude[is_between | is_global(stored.ordered.longitude)])


def _edges(points: np.ndarray, lone_width: float = 1e-3) -> np.ndarray:
    if len(points) == 1:
        return points + np.array([-0.5, 0.5]) * lone_width
    middles = (points[1:] + points[:-1]) / 2
    return np.concatenate([[2 * points[0] - middles[0]], middles, [2 * points[-1] - middles[-1]]])


def _latitude_edges(ascending: np.ndarray) -> np.ndarray:
    edges = _edges(ascending)
    # The last rows of a Gaussian grid stand for the polar caps.
    reach = 0.9 * (edges[1] - edges[0])
    edges[0] = -90 if ascending[0] - reach <= -90 else edges[0]
    edges[-1] = 90 if ascending[-1] + reach >= 90 else edges[-1]
    return edges.clip(-90, 90)


def _overlap(stored_edges: np.ndarray, wanted_edges: np.ndarray) -> np.ndarray:
    import pandas as pd
    from xarray_regrid.utils import overlap

    return overlap(pd.IntervalIndex.from_breaks(stored_edges), pd.IntervalIndex.from_breaks(wanted_edges))


def conserving(stored: Grid, wanted: Grid) -> GridMap | None:
    """The map that averages by area, if the stored cells cover every wanted point.

    This is first-order conservative remapping (Jones 1999): a stored cell counts by the area that it shares with
    the wanted cell. On these grids that area is a band of latitude times a sector of longitude.
    """
    from xarray_regrid.utils import normalize_overlap

    own = stored.ordered
    asked = wanted
    wanted = wanted.ordered
    order = picking(stored, own)
    as_asked = picking(wanted, asked)
    assert order is not None and as_asked is not None
    north, east = _latitude_edges(own.latitude[::-1]), _edges(own.longitude)
    if covered_part(stored, wanted).shape != wanted.shape:
        return None
    # Area is proportional to the sine of latitude.
    bands = _overlap(*(np.sin(np.radians(edges)) for edges in (north, _latitude_edges(wanted.latitude[::-1]))))
    sectors = sum(_overlap(east + turn, _edges(wanted.longitude)) for turn in (-360, 0, 360))
    weights = []
    for shares, positions, size in zip(
        (bands[::-1, ::-1], np.asarray(sectors)), (order.latitude, order.longitude), stored.shape, strict=True
    ):
        if not shares.any(axis=0).all():
            return None
        placed = np.zeros((shares.shape[1], size), np.float32)
        placed[:, positions] = normalize_overlap(shares).T
        weights.append(placed)
    return GridMap(weights[0][as_asked.latitude], weights[1][as_asked.longitude])


def _near(longitude: np.ndarray, grid: Grid) -> np.ndarray:
    """The same meridians, within half a turn of the middle of an ordered grid."""
    middle = (grid.longitude[0] + grid.longitude[-1]) / 2
    return (longitude - middle + 180) % 360 - 180 + middle


def _is_within_reach(axis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    step = np.abs(np.diff(axis)).max(initial=0)
    return np.abs(wanted - wanted.clip(axis.min(), axis.max())) <= step + TOLERANCE


def reached_part(stored: Grid, wanted: Grid) -> Grid:
    """The points of the wanted grid that lie among the stored points, or up to one step beyond the outermost."""
    own = stored.ordered
    rows = _is_within_reach(own.latitude, wanted.latitude)
    columns = _is_within_reach(own.longitude, _near(wanted.longitude, own))
    return Grid(wanted.latitude[rows], wanted.longitude[columns])


def interpolating(stored: Grid, wanted: Grid) -> GridMap | None:
    """The bilinear map, if every wanted point is within reach. Beyond the outermost points their values go on."""
    if reached_part(stored, wanted).shape != wanted.shape:
        return None
    own = stored.ordered
    order = picking(stored, own)
    assert order is not None

    def matrix(positions: np.ndarray, weights: np.ndarray, stored_positions: np.ndarray, size: int) -> np.ndarray:
        placed = np.zeros((positions.shape[1], size), np.float32)
        np.add.at(placed, (np.arange(len(placed)), stored_positions[positions]), weights)
        return placed

    rows = linear_weights(own.latitude, wanted.latitude)
    columns = linear_weights(own.longitude, _near(wanted.longitude, own), is_global(own.longitude))
    return GridMap(matrix(*rows, order.latitude, stored.shape[0]), matrix(*columns, order.longitude, stored.shape[1]))


def reaches(stored: Grid, stations: StationRow) -> np.ndarray:
    """Whether each station lies among the stored points, or up to one step beyond the outermost."""
    own = stored.ordered
    is_between = _is_within_reach(own.longitude, _near(stations.longitude, own))
    return _is_within_reach(own.latitude, stations.latitude) & is_between


def onto_stations(stored: Grid, wanted: StationRow) -> StationMap:
    """By id from other stations, and bilinearly from a grid, as a model gathers."""
    if isinstance(stored, StationRow):
        positions = stored.find(wanted)[None]
        weights = np.where(positions < 0, np.nan, 1).astype(np.float32)
        return StationMap(np.zeros_like(positions), positions.clip(min=0), weights)
    order = picking(stored, stored.ordered)
    assert order is not None
    points, weights = bilinear(stored.ordered, wanted.latitude, wanted.longitude)
    rows, columns = np.divmod(points, stored.ordered.shape[1])
    weights[:, ~reaches(stored, wanted)] = np.nan
    return StationMap(order.latitude[rows], order.longitude[columns], weights)
