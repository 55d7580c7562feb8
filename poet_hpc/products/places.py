"""The places and boxes that get a plume of their own."""

import math
from dataclasses import dataclass

import numpy as np

from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.fields.grids import TOLERANCE, Grid
from poet_hpc.fields.stations import StationRow, positions_of

FURTHEST_STATION_KM = 50


@dataclass(frozen=True)
class Place:
    name: str
    where: str  # in words
    weights: np.ndarray  # (latitude, longitude): the area of its grid points, and zero elsewhere
    outline: tuple[float, float, float, float] | None  # south, north, west and east, in the grid's longitudes

    def mean(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """The area mean of (..., latitude, longitude) over its `valid` points. NaN if there are none."""
        used = valid & (self.weights > 0)
        if not used.any():
            return np.full(values.shape[:-2], np.nan)
        return values[..., used] @ (self.weights[used] / self.weights[used].sum())


def _areas(grid: Grid) -> np.ndarray:
    return grid.areas().clip(1e-6)


def _latitude(degrees: float) -> str:
    return f"{abs(degrees):g}°{'NS'[int(degrees < 0)]}"


def _longitude(degrees: float) -> str:
    degrees = 180 - (180 - degrees) % 360
    return f"{abs(degrees):g}°{'EW'[int(degrees < 0)]}"


def _parse(written: str, flag: str, form: str) -> tuple[str, list[float]]:
    name, _, numbers = written.rpartition("=")
    try:
        degrees = [float(number) for number in numbers.split(",")]
    except ValueError:
        degrees = []
    if len(degrees) != len(form.split(",")) or not all(abs(number) <= 360 for number in degrees):
        raise UserError(f"{flag} '{written}': write NAME={form}, in degrees north and east.")
    return name.strip(), degrees


def _station(written: str, stations: StationRow) -> Place:
    """The one with this id or name, or else the one that is nearest to NAME=LATITUDE,LONGITUDE."""
    name = ""
    named = np.flatnonzero(np.char.lower(stations.names) == written.strip().lower())
    position = int(positions_of([written.strip()], stations.ids.tolist())[0])
    if position < 0 and len(named) > 1:
        raise UserError(f"--place '{written}' is the name of {len(named)} stations. Give the id of one.")
    if position < 0 and len(named):
        position = int(named[0])
    elif position < 0 and "," in written:
        name, (latitude, longitude) = _parse(written, "--place", "LATITUDE,LONGITUDE")
        distances = stations.kilometres_to(np.array(latitude), np.array(longitude))
        if distances.min() > FURTHEST_STATION_KM:
            raise UserError(
                f"--place '{written}' is {distances.min():.0f} km from any station. Give the latitude first."
            )
        position = int(distances.argmin())
    elif position < 0:
        known = [*stations.ids.tolist(), *filter(None, stations.names.tolist())]
        raise UserError(f"--place '{written}' is no station's id or name. {did_you_mean(written, known)}")
    weights = np.zeros(stations.shape)
    weights[0, position] = 1
    north, east = float(stations.latitude[position]), float(stations.unbroken_longitude[position])
    where = f"the station {stations.ids[position]} at {_latitude(north)}, {_longitude(east)}"
    if not stations.has_record[position]:
        where += ", which had no record in training and gets the shared model"
    return Place(
        name or str(stations.names[position] or stations.ids[position]), where, weights, (north, north, east, east)
    )


def whole_area(grid: Grid) -> Place:
    if isinstance(grid, StationRow):
        return Place("All stations", "the mean of the stations that have a forecast and a climate", _areas(grid), None)
    return Place("Whole area", "the mean of all grid points that have a climate", _areas(grid), None)


def point(written: str, grid: Grid) -> Place:
    """The grid point whose cell holds NAME=LATITUDE,LONGITUDE, or a station."""
    if isinstance(grid, StationRow):
        return _station(written, grid)
    name, (latitude, longitude) = _parse(written, "--place", "LATITUDE,LONGITUDE")
    distances = np.abs(grid.latitude - latitude), np.abs((grid.longitude - longitude + 180) % 360 - 180)
    # The last rows of a global grid stand for the polar caps, which may be wider than half a step.
    steps = [np.abs(np.diff(axis)).max() if len(axis) > 1 else 1 for axis in (grid.latitude, grid.longitude)]
    in_cap = abs(latitude) <= 90 and (90 - np.sign(latitude) * grid.latitude).min() < 0.9 * steps[0]
    is_near = [apart.min() <= step / 2 + TOLERANCE for apart, step in zip(distances, steps, strict=True)]
    if abs(latitude) > 90 or not (is_near[1] and (is_near[0] or (in_cap and distances[0].min() < steps[0]))):
        raise UserError(f"--place '{written}' is off the forecast's grid ({grid}). Give the latitude first.")
    row, column = (int(apart.argmin()) for apart in distances)
    weights = np.zeros(grid.shape)
    weights[row, column] = 1
    north, east = float(grid.latitude[row]), float(grid.longitude[column])
    where = f"the grid point at {_latitude(north)}, {_longitude(east)}"
    return Place(name or f"{_latitude(latitude)}, {_longitude(longitude)}", where, weights, (north, north, east, east))


def box(written: str, grid: Grid) -> Place:
    """The grid points in NAME=SOUTH,NORTH,WEST,EAST. A box runs eastward, so 170,-170 crosses the date line."""
    name, (south, north, west, east) = _parse(written, "--box", "SOUTH,NORTH,WEST,EAST")
    if not -90 <= south <= north <= 90:
        raise UserError(f"--box '{written}': its first two numbers must be latitudes, the southern one first.")
    width = 360 if math.isclose(east - west, 360) else (east - west) % 360
    rows = (grid.latitude >= south - TOLERANCE) & (grid.latitude <= north + TOLERANCE)
    from_west = (grid.longitude - west + TOLERANCE) % 360 - TOLERANCE
    columns = from_west <= width + TOLERANCE
    points, inside = (
        ("stations", (rows & columns)[None])
        if isinstance(grid, StationRow)
        else ("grid points", np.outer(rows, columns))
    )
    if not inside.any():
        raise UserError(f"--box '{written}' holds no point of the forecast's grid ({grid}). Move or widen it.")
    if west > east and width > 180:
        raise UserError(
            f"--box '{written}' would reach over half way round. Give the western edge first, as the smaller number."
        )
    edges = f"{_latitude(south)} to {_latitude(north)}, {_longitude(west)} to {_longitude(east)}"
    left = float((grid.longitude - from_west)[columns][0])
    where = f"the mean of the {points} in {edges}"
    return Place(name or edges, where, _areas(grid) * inside, (south, north, left, left + width))
