"""How GRIB 2 names a field and a grid. The numbers are those of the WMO Manual on Codes, FM 92."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import description_of
from poet_hpc.fields.grids import TOLERANCE, is_global
from poet_hpc.fields.units import conversion

USE_NETCDF = "Write NetCDF instead, with --out 'a_{start}.nc'."
MOST_MEMBERS = 254  # they are counted in one byte, and 255 means missing

# Code table 4.5, with the height in metres where there is one.
GROUND = 1
PRESSURE = 100
SEA_LEVEL = 101
HEIGHT = 103
TOP = 8
Level = tuple[int, int | None]
_GROUND: Level = (GROUND, None)
_ALOFT: Level = (PRESSURE, None)  # the field's name gives the pressure

# For each quantity: discipline, category and number in code table 4.2; the units there; the level.
PARAMETERS: dict[str, tuple[tuple[int, int, int], str, Level]] = {
    **dict.fromkeys(("t2m", "tmax", "tmin"), ((0, 0, 0), "K", (HEIGHT, 2))),
    "d2m": ((0, 0, 6), "K", (HEIGHT, 2)),
    "sst": ((10, 3, 0), "K", _GROUND),
    "t": ((0, 0, 0), "K", _ALOFT),
    "tp": ((0, 1, 52), "kg m-2 s-1", _GROUND),
    "cp": ((0, 1, 37), "kg m-2 s-1", _GROUND),
    "lsp": ((0, 1, 54), "kg m-2 s-1", _GROUND),
    "sf": ((0, 1, 53), "kg m-2 s-1", _GROUND),
    **{
        name: ((0, 2, number), "m/s", level)
        for names, level in (("si10 u10 v10", (HEIGHT, 10)), ("si100 u100m v100m", (HEIGHT, 100)), ("ws u v", _ALOFT))
        for number, name in enumerate(names.split(), 1)
    },
    **dict.fromkeys(("fg10", "i10fg"), ((0, 2, 22), "m/s", (HEIGHT, 10))),
    "tcc": ((0, 6, 1), "%", _GROUND),
    "lcc": ((0, 6, 3), "%", _GROUND),
    "mcc": ((0, 6, 4), "%", _GROUND),
    "hcc": ((0, 6, 5), "%", _GROUND),
    "r2": ((0, 1, 1), "%", (HEIGHT, 2)),
    "r": ((0, 1, 1), "%", _ALOFT),
    "sh2": ((0, 1, 0), "kg/kg", (HEIGHT, 2)),
    "q": ((0, 1, 0), "kg/kg", _ALOFT),
    "msl": ((0, 3, 0), "Pa", (SEA_LEVEL, None)),
    "sp": ((0, 3, 0), "Pa", _GROUND),
    "z": ((0, 3, 4), "m2 s-2", _ALOFT),
    "gh": ((0, 3, 5), "m", _ALOFT),
    "ssrd": ((0, 4, 7), "W m-2", _GROUND),
    "strd": ((0, 5, 3), "W m-2", _GROUND),
    "ssr": ((0, 4, 9), "W m-2", _GROUND),
    "str": ((0, 5, 5), "W m-2", _GROUND),
    "ttr": ((0, 5, 5), "W m-2", (TOP, None)),
    "sde": ((0, 1, 11), "m", _GROUND),
    "snowc": ((0, 1, 42), "%", _GROUND),
    "siconc": ((10, 2, 0), "1", _GROUND),
}

# Code table 4.10, from the outermost step of the statistic inwards.
AVERAGE, ACCUMULATION, MAXIMUM, MINIMUM = range(4)
PROCESSES = {
    "instant": (),
    "mean": (AVERAGE,),
    "maximum": (MAXIMUM,),
    "minimum": (MINIMUM,),
    "mean_daily_maximum": (AVERAGE, MAXIMUM),
    "mean_daily_minimum": (AVERAGE, MINIMUM),
}


@dataclass(frozen=True)
class Coding:
    """What all messages of a field share. A value is stored as value x scale + offset, times seconds if accumulated."""

    keys: dict[str, Any]
    processes: tuple[int, ...]
    scale: float
    offset: float


def coding_of(field: xr.DataArray) -> Coding:
    """Raises UserError for what GRIB 2 cannot say, so it is also called before any work."""
    described = description_of(field)
    if described.quantity not in PARAMETERS:
        raise UserError(
            f"No GRIB 2 parameter is known for {field.name}, only for {', '.join(PARAMETERS)}. {USE_NETCDF}"
        )
    if described.variant not in (None, "values") or described.positive not in (None, described.row.positive):
        raise UserError(f"The GRIB 2 parameter of {field.name} is not for anomalies, or a flux upward. {USE_NETCDF}")
    numbers, units, (surface, level) = PARAMETERS[described.quantity]
    if surface == PRESSURE:
        if not (hectopascals := re.search(r"(\d[\d.]*)(?:_?hpa|mb)?$", described.name.lower())):
            raise UserError(f"GRIB 2 needs the level of {field.name}, and its name gives none. {USE_NETCDF}")
        level = round(100 * float(hectopascals[1]))
    if (factors := conversion(described.units, units, described.name)) is None:
        raise UserError(f"GRIB 2 holds {field.name} in {units}, and '{described.units}' is not that. {USE_NETCDF}")
    members = field["member"].values
    if members.min() < 0 or max(members.max(), len(members)) > MOST_MEMBERS:
        raise UserError(
            f"GRIB 2 numbers members from 0 to {MOST_MEMBERS}, and these run from {members.min()} to {members.max()}. "
            + USE_NETCDF
        )
    keys = dict(zip(("discipline", "parameterCategory", "parameterNumber"), numbers, strict=True))
    keys |= {"typeOfFirstFixedSurface": surface, "numberOfForecastsInEnsemble": len(members)}
    if described.quantity == "tcc":
        keys["typeOfSecondFixedSurface"] = TOP
    if level is not None:
        keys |= {"scaleFactorOfFirstFixedSurface": 0, "scaledValueOfFirstFixedSurface": level}
    is_total = described.row.is_water and described.statistic == "mean"
    processes = (ACCUMULATION,) if is_total else PROCESSES[described.statistic]
    return Coding(_grid_keys(field["latitude"].values, field["longitude"].values) | keys, processes, *factors)


def _step(points: np.ndarray) -> float | None:
    """The distance between points, if they are evenly spaced."""
    if len(points) == 1:
        return 1.0
    even, step = np.linspace(points[0], points[-1], len(points), retstep=True)
    return abs(float(step)) if np.allclose(points, even, rtol=0, atol=TOLERANCE) else None


def _grid_keys(latitude: np.ndarray, longitude: np.ndarray) -> dict[str, Any]:
    """Grid template 3.0, or 3.40 for a whole Gaussian grid. Rows run from north to south."""
    north_step = _step(latitude)
    east_step = _step(longitude)
    if north_step is not None:
        rows: dict[str, Any] = {"jDirectionIncrementInDegrees": north_step}
    else:
        rows = {"gridDefinitionTemplateNumber": 40, "N": len(latitude) // 2}
        gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(len(latitude))[0]))[::-1]
        if not (is_global(longitude) and np.allclose(latitude, gaussian, rtol=0, atol=10 * TOLERANCE)):
            east_step = None
    if east_step is None:
        raise UserError(f"GRIB 2 needs an evenly spaced or a global Gaussian grid, and this is neither. {USE_NETCDF}")
    west, east = (np.round(longitude[[0, -1]], 6) % 360).tolist()
    return rows | {
        "Ni": len(longitude),
        "Nj": len(latitude),
        "latitudeOfFirstGridPointInDegrees": float(latitude[0]),
        "latitudeOfLastGridPointInDegrees": float(latitude[-1]),
        "longitudeOfFirstGridPointInDegrees": west,
        # As 0, ecCodes would sort the last column to the front.
        "longitudeOfLastGridPointInDegrees": 360.0 if east == 0 and west > 0 else east,
        "iDirectionIncrementInDegrees": east_step,
    }
