"""Stations as a map of one row, and the way between that row and the `station` axis that files and users have.

In the row, `latitude` and `longitude` only count, and the coordinates in ALONG_ROW say what each station is.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.fields.grids import STATION, Grid

if TYPE_CHECKING:
    import xarray as xr

Data = TypeVar("Data", "xr.Dataset", "xr.DataArray")

EARTH_RADIUS_KM = 6371.0
SAME_SITE_KM = 50  # a forecast may give its nearest grid point for a station
CURVE_BITS = 16
# For each of a row's fields: its coordinate, and that coordinate's CF attributes.
ALONG_ROW: dict[str, tuple[str, dict[str, str]]] = {
    "ids": (STATION, {"long_name": "station id", "cf_role": "timeseries_id"}),
    "latitude": ("station_latitude", {"standard_name": "latitude", "units": "degrees_north"}),
    "longitude": ("station_longitude", {"standard_name": "longitude", "units": "degrees_east"}),
    "names": ("station_name", {"standard_name": "platform_name"}),
    "elevation": ("elevation", {"standard_name": "surface_altitude", "units": "m"}),
    "has_record": ("has_record", {"long_name": "0 where training had no observation, and the shared model is used"}),
}


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """(point, 3). Their distances know neither the date line nor the poles."""
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def _along_hilbert_curve(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How far along the curve (Hilbert, 1891) each point lies. Any run of it is a compact area."""
    last = 2**CURVE_BITS - 1
    size = max(np.ptp(x), np.ptp(y), 1e-9)
    x, y = (np.round((axis - axis.min()) / size * last).astype(np.int64) for axis in (x, y))
    distance = np.zeros(len(x), np.int64)
    for bit in reversed(range(CURVE_BITS)):
        is_right, is_up = x >> bit & 1, y >> bit & 1
        distance = 4 * distance + (3 * is_right ^ is_up)
        is_mirrored = (is_up == 0) & (is_right == 1)
        x, y = np.where(is_mirrored, last - x, x), np.where(is_mirrored, last - y, y)
        x, y = np.where(is_up, x, y), np.where(is_up, y, x)
    return distance


def _bare(identifier: str) -> str:
    return identifier.lstrip("0").casefold()


def positions_of(wanted: Sequence[str], among: Sequence[str]) -> np.ndarray:
    """Where each wanted id is, or -1. Ids that were stored as numbers have lost their zeros, so 212 finds 000212."""
    exact = {identifier: position for position, identifier in enumerate(among)}
    offered, asked = Counter(map(_bare, among)), Counter(map(_bare, wanted))
    bare = {key: position for position, key in enumerate(map(_bare, among)) if offered[key] == asked[key] == 1}
    return np.array([exact.get(identifier, bare.get(_bare(identifier), -1)) for identifier in wanted], np.int64)


@dataclass(frozen=True, eq=False)
class StationRow(Grid):
    """Every array has one value for each station. Unknown coordinates and elevations are NaN."""

    ids: np.ndarray
    names: np.ndarray
    elevation: np.ndarray  # in m
    has_record: np.ndarray

    noun = "station"
    whole_name = "All stations"
    has_holes = True

    @classmethod
    def of(cls, data: "xr.Dataset | xr.DataArray") -> Self:
        return cls(**{field: data[name].values for field, (name, _) in ALONG_ROW.items()})

    @property
    def shape(self) -> tuple[int, int]:
        return 1, len(self.ids)

    @property
    def spacing(self) -> float:
        return 0.0

    @property
    def unbroken_longitude(self) -> np.ndarray:
        """From a western edge in -180..180, and on past 180 if the stations lie across the date line."""
        east = np.sort(self.longitude % 360)
        west = east[(np.argmax(np.diff(east, append=east[0] + 360)) + 1) % len(east)]
        return (self.longitude % 360 - west) % 360 + (west + 180) % 360 - 180

    @cached_property
    def ordered(self) -> Self:
        """Along a curve that fills their area, so that neighbours in the row are neighbours on the ground."""
        if self.lacks_coordinates:
            return self.take(np.argsort(self.ids))
        eastward = self.unbroken_longitude * np.cos(np.radians(self.latitude.mean()))
        return self.take(np.lexsort([self.ids, _along_hilbert_curve(eastward, self.latitude)]))

    def take(self, chosen: np.ndarray) -> Self:
        return type(self)(**{field: getattr(self, field)[chosen] for field in ALONG_ROW})

    def find(self, wanted: "StationRow") -> np.ndarray:
        return positions_of(wanted.ids.tolist(), self.ids.tolist())

    def kilometres_to(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        chords = unit_vectors(self.latitude, self.longitude) - unit_vectors(latitude, longitude)
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.linalg.norm(chords, axis=-1).clip(max=2) / 2)

    def latitudes(self) -> np.ndarray:
        return self.latitude[None]

    def longitudes(self) -> np.ndarray:
        return self.unbroken_longitude[None]

    def nearest(self, latitude: float, longitude: float) -> int | None:
        distances = self.kilometres_to(np.array(latitude), np.array(longitude))
        return int(distances.argmin()) if distances.min() <= SAME_SITE_KM else None

    def called(self, written: str) -> int | None:
        """None for what may be degrees instead."""
        if (position := int(positions_of([written], self.ids.tolist())[0])) >= 0:
            return position
        named = np.flatnonzero(np.char.lower(self.names) == written.lower())
        if len(named) > 1:
            raise UserError(f"'{written}' is the name of {len(named)} stations. Give the id of one.")
        if not (len(named) or "," in written):
            known = [*self.ids.tolist(), *filter(None, self.names.tolist())]
            raise UserError(f"'{written}' is no station's id or name. {did_you_mean(written, known)}")
        return int(named[0]) if len(named) else None

    def introduce(self, number: int) -> tuple[str, str]:
        remark = "" if self.has_record[number] else " (which had no record in training, and gets the shared model)"
        return str(self.names[number] or self.ids[number]), f"the station {self.ids[number]}{remark}"

    def areas(self) -> np.ndarray:
        return np.ones(self.shape)

    def coords(self) -> dict[str, Any]:
        counting = Grid(np.zeros(1), np.arange(len(self.ids), dtype=float)).coords()
        return counting | {name: ("longitude", getattr(self, key), attrs) for key, (name, attrs) in ALONG_ROW.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __str__(self) -> str:
        if np.isnan(self.latitude).all():
            return f"{len(self.ids)} station(s) without coordinates"
        return (
            f"{len(self.ids)} station(s), latitude {np.nanmin(self.latitude):g} to {np.nanmax(self.latitude):g}, "
            f"longitude {np.nanmin(self.longitude):g} to {np.nanmax(self.longitude):g}"
        )


def is_row(data: "xr.Dataset | xr.DataArray") -> bool:
    return "station_latitude" in data.coords and data["station_latitude"].dims == ("longitude",)


def with_station_axis(data: Data) -> Data:
    """A row as files and users have it: on the axis `station`, in the order of the ids. A grid stays as it is."""
    if not is_row(data):
        return data
    data = data.isel(latitude=0, longitude=np.argsort(data[STATION].values), drop=True)
    data = data.swap_dims(longitude=STATION).drop_vars("longitude")
    data[STATION].encoding = {"dtype": "S1"}  # CF allows no strings on an axis, but does allow rows of characters
    return data.rename(station_latitude="latitude", station_longitude="longitude")


def as_row(data: "xr.Dataset") -> "xr.Dataset":
    """The way back, for a file that we wrote."""
    if STATION not in data.dims:
        return data
    data = data.rename(latitude="station_latitude", longitude="station_longitude")
    data = data.assign_coords(longitude=(STATION, np.arange(data.sizes[STATION], dtype=float)))
    data = data.swap_dims({STATION: "longitude"})
    maps = {name: array for name, array in data.items() if "longitude" in array.dims}
    return data.assign(
        {name: array.expand_dims("latitude", array.dims.index("longitude")) for name, array in maps.items()}
    )


def coords_of_places(data: "xr.Dataset | xr.DataArray") -> dict[str, "xr.Variable"]:
    """The coordinates that say where the values are."""
    names = ["latitude", "longitude", *(name for name, _ in ALONG_ROW.values() if is_row(data))]
    return {name: data[name].variable for name in names}
