"""Synthetic archives of 2 m temperature for the reading benchmark, as GRIB and as NetCDF."""

from collections.abc import Sequence
from pathlib import Path

import eccodes
import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.fields.forecast_arrays import DIMS
from poet_hpc.files import atomic


def yearly_starts(years: int, per_year: int) -> pd.DatetimeIndex:
    weeks = pd.to_timedelta(7 * np.arange(per_year), "D")
    return pd.DatetimeIndex([pd.Timestamp(2001 + year, 1, 4) + week for year in range(years) for week in weeks])


def _field(coords: dict[str, object], grid: tuple[int, int]) -> xr.Dataset:
    coords |= {"latitude": np.linspace(90, -90, grid[0]), "longitude": np.arange(grid[1]) * 360 / grid[1]}
    shape = [np.size(values) for values in coords.values()]  # type: ignore[arg-type]
    values = 280 + 10 * np.random.default_rng(0).random(shape, np.float32).round(3)
    return xr.Dataset({"t2m": (tuple(coords), values, {"units": "K"})}, coords)


def ensemble(starts: pd.DatetimeIndex, members: int, days: int, grid: tuple[int, int]) -> xr.Dataset:
    leads = pd.to_timedelta(1 + np.arange(days), "D")
    return _field(dict(zip(DIMS, (starts, np.arange(members), leads), strict=False)), grid)


def daily_observations(starts: pd.DatetimeIndex, days: int, grid: tuple[int, int]) -> xr.Dataset:
    return _field({"time": np.unique([pd.date_range(start, periods=days) for start in starts])}, grid)


def write_netcdf(data: xr.Dataset, path: Path, chunks: Sequence[int] | None) -> None:
    """Compressed in these chunks, or without any, contiguous."""
    path.parent.mkdir(parents=True, exist_ok=True)
    compression = (
        {"zlib": True, "complevel": 1, "chunksizes": tuple(np.minimum(chunks, data.t2m.shape))} if chunks else {}
    )
    with atomic(path) as draft:
        data.to_netcdf(draft, encoding={"t2m": compression})


def write_grib(data: xr.Dataset, folder: Path) -> None:
    """A file for each start, in GRIB 2 as ECMWF encodes its reforecasts."""
    latitude, longitude = data.latitude.values, data.longitude.values
    keys = {"tablesVersion": 30, "productDefinitionTemplateNumber": 60, "paramId": 167, "YearOfModelVersion": 2024}
    keys |= {"Nj": len(latitude), "Ni": len(longitude), "dataTime": 0}
    for axis, points, index in (("latitude", latitude, "j"), ("longitude", longitude, "i")):
        keys |= {f"{axis}OfFirstGridPointInDegrees": points[0], f"{axis}OfLastGridPointInDegrees": points[-1]}
        keys[f"{index}DirectionIncrementInDegrees"] = abs(points[1] - points[0])
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    for key, value in (keys | {"bitsPerValue": 16}).items():
        eccodes.codes_set(message, key, value)
    folder.mkdir(parents=True, exist_ok=True)
    hours = (data.lead.values / np.timedelta64(1, "h")).astype(int).tolist()
    for start, values in zip(data.indexes["init_time"], data.t2m.values, strict=True):
        eccodes.codes_set(message, "dataDate", int(f"{start:%Y%m%d}"))
        with atomic(folder / f"{start:%Y%m%d}.grib2") as draft, draft.open("wb") as file:
            for member, step in np.ndindex(values.shape[:2]):
                eccodes.codes_set(message, "perturbationNumber", member)
                eccodes.codes_set(message, "forecastTime", hours[step])
                eccodes.codes_set_values(message, values[member, step].ravel().astype(float))
                eccodes.codes_write(message, file)
    eccodes.codes_release(message)
