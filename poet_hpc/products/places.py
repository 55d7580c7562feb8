"""The places and boxes that get a plume of their own."""

import math
from dataclasses import dataclass

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.grids import TOLERANCE, Grid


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


def whole_area(grid: Grid) -> Place:
    return Place(grid.whole_name, f"the mean of all {grid.noun}s that have a climate", _areas(grid), None)


def point(written: str, grid: Grid) -> Place:
    """The place with this id or name, or the one at NAME=LATITUDE,LONGITUDE."""
    name = degrees = ""
    if (number := grid.called(written.strip())) is None:
        name, (latitude, longitude) = _parse(written, "--place", "LATITUDE,LONGITUDE")
        degrees = f"{_latitude(latitude)}, {_longitude(longitude)}"
        if abs(latitude) > 90 or (number := grid.nearest(latitude, longitude)) is None:
            raise UserError(
                f"--place '{written}' is off the forecast's {grid.noun}s ({grid}). Give the latitude first."
            )
    weights = np.zeros(grid.shape)
    weights.flat[number] = 1
    north, east = float(grid.latitudes().flat[number]), float(grid.longitudes().flat[number])
    own_name, what = grid.introduce(number)
    where = f"{what} at {_latitude(north)}, {_longitude(east)}"
    return Place(name or own_name or degrees, where, weights, (north, north, east, east))


def box(written: str, grid: Grid) -> Place:
    """The grid points in NAME=SOUTH,NORTH,WEST,EAST. A box runs eastward, so 170,-170 crosses the date line."""
    name, (south, north, west, east) = _parse(written, "--box", "SOUTH,NORTH,WEST,EAST")
    if not -90 <= south <= north <= 90:
        raise UserError(f"--box '{written}': its first two numbers must be latitudes, the southern one first.")
    width = 360 if math.isclose(east - west, 360) else (east - west) % 360
    latitudes, longitudes = grid.latitudes(), grid.longitudes()
    from_west = (longitudes - west + TOLERANCE) % 360 - TOLERANCE
    inside = (latitudes >= south - TOLERANCE) & (latitudes <= north + TOLERANCE) & (from_west <= width + TOLERANCE)
    if not inside.any():
        raise UserError(f"--box '{written}' holds no point of the forecast's grid ({grid}). Move or widen it.")
    if west > east and width > 180:
        raise UserError(
            f"--box '{written}' would reach over half way round. Give the western edge first, as the smaller number."
        )
    edges = f"{_latitude(south)} to {_latitude(north)}, {_longitude(west)} to {_longitude(east)}"
    left = float((longitudes - from_west)[inside][0])
    where = f"the mean of the {grid.noun}s in {edges}"
    return Place(name or edges, where, _areas(grid) * inside, (south, north, left, left + width))
