"""Latitude-longitude grids, and the one order in which they are used."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from poet_hpc.errors import UserError

REGRID_IT = "Regrid it to a regular latitude-longitude grid, for example with `cdo remapcon`."
STATION = "station"  # the axis of stations in files, and the coordinate of their ids
TOLERANCE = 1.5e-3  # GRIB 1 stores thousandths of a degree
SAME_SPACING = 1.01  # spacings within this ratio differ only by rounding


def is_global(longitude: ArrayLike) -> bool:
    """Whether the longitudes go evenly all the way round."""
    east = np.sort(np.asarray(longitude, dtype=float) % 360)
    return len(east) > 2 and bool(np.allclose(np.diff(east, append=east[0] + 360), 360 / len(east), rtol=0.05))


def _one_convention(longitude: np.ndarray) -> np.ndarray:
    stored = longitude[np.argsort((longitude + TOLERANCE) % 360, kind="stable")]
    east = (stored + TOLERANCE) % 360 - TOLERANCE
    gaps = np.diff(east, append=east[0] + 360)
    is_distinct = gaps > TOLERANCE  # some files repeat the first column at the end
    stored = stored[is_distinct]
    east = east[is_distinct]
    gaps = gaps[is_distinct]
    if not is_global(east):
        west = east[(np.argmax(gaps) + 1) % len(east)]
        east = (east - west) % 360 + (west + 180) % 360 - 180
    # Longitudes that need no turn keep their exact values.
    return np.sort(np.where(np.abs(east - stored) < 1, stored, np.round(east, 9))) + 0.0


@dataclass(frozen=True, eq=False)
class Grid:
    latitude: np.ndarray
    longitude: np.ndarray

    noun: ClassVar[str] = "grid point"
    whole_name: ClassVar[str] = "Whole area"
    has_holes: ClassVar[bool] = False  # whether short and broken records are normal, as they are at stations

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitude), len(self.longitude)

    @property
    def spacing(self) -> float:
        """The wider of the usual distances between rows and between columns, in degrees; 0 for a single point."""
        axes = self.ordered.latitude, self.ordered.longitude
        return max((float(np.median(np.abs(np.diff(axis)))) for axis in axes if len(axis) > 1), default=0.0)

    @property
    def lacks_coordinates(self) -> bool:
        """As stations may, that a forecast gives only by their ids."""
        return bool(np.isnan(self.latitude).any() or np.isnan(self.longitude).any())

    def is_finer_than(self, other: "Grid") -> bool:
        return 0 < SAME_SPACING * self.spacing < other.spacing

    @cached_property
    def ordered(self) -> "Grid":
        """North to south, and eastward: from Greenwich if global, or else from a western edge in -180..180."""
        return Grid(np.sort(self.latitude)[::-1].copy(), _one_convention(self.longitude))

    def latitudes(self) -> np.ndarray:
        """Of each point."""
        return np.broadcast_to(self.latitude[:, None], self.shape)

    def longitudes(self) -> np.ndarray:
        """Of each point, rising across the date line."""
        return np.broadcast_to(self.longitude, self.shape)

    def nearest(self, latitude: float, longitude: float) -> int | None:
        """The number of the point whose cell holds these degrees, if any does."""
        distances = np.abs(self.latitude - latitude), np.abs((self.longitude - longitude + 180) % 360 - 180)
        steps = [np.abs(np.diff(axis)).max() if len(axis) > 1 else 1 for axis in (self.latitude, self.longitude)]
        is_near = [apart.min() <= step / 2 + TOLERANCE for apart, step in zip(distances, steps, strict=True)]
        # The last rows of a global grid stand for the polar caps, which may be wider than half a step.
        in_cap = (90 - np.sign(latitude) * self.latitude).min() < 0.9 * steps[0] and distances[0].min() < steps[0]
        if not (is_near[1] and (is_near[0] or in_cap)):
            return None
        return int(distances[0].argmin() * self.shape[1] + distances[1].argmin())

    def called(self, written: str) -> int | None:
        """The number of the point with this id or name. Those of a grid have neither."""
        return None

    def introduce(self, number: int) -> tuple[str, str]:
        """A point's own name, if it has one, and what it is in words."""
        return "", "the grid point"

    def areas(self) -> np.ndarray:
        """What each point counts for in a mean."""
        return np.cos(np.radians(self.latitudes()))

    def coords(self) -> dict[str, Any]:
        """For an xarray object."""
        return {
            "latitude": ("latitude", self.latitude, {"units": "degrees_north"}),
            "longitude": ("longitude", self.longitude, {"units": "degrees_east"}),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_grid, (self.latitude.tobytes(), self.longitude.tobytes())

    def __str__(self) -> str:
        north_south = self.ordered.latitude
        east = self.ordered.longitude
        return (
            f"{len(north_south)} x {len(east)} points, latitude {north_south[0]:g} to {north_south[-1]:g}, "
            f"longitude {east[0]:g} to {east[-1]:g}"
        )


def stored_grid(latitude: np.ndarray, longitude: np.ndarray, source: str) -> Grid:
    """The grid in a file's order. Files on the same grid share one object."""
    # By way of text, a float32 0.1 becomes the float64 0.1.
    axes = [np.ravel(a.astype(str) if a.dtype == np.float32 else a).astype(float) for a in (latitude, longitude)]
    if not (np.all(np.abs(axes[0]) <= 90 + TOLERANCE) and np.all(np.abs(axes[1]) <= 720)):
        raise UserError(f"{source}: its coordinates are not degrees of latitude and longitude. Regrid it to those.")
    if any(len(np.unique(axis)) < len(axis) for axis in axes):
        raise UserError(f"{source}: a latitude or longitude occurs twice. Regrid it to a regular grid.")
    return _shared_grid(axes[0].tobytes(), axes[1].tobytes())


@lru_cache(maxsize=64)
def _shared_grid(latitude: bytes, longitude: bytes) -> Grid:
    return Grid(np.frombuffer(latitude), np.frombuffer(longitude))
