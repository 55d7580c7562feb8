"""The paper's inputs as MARS delivers them, with their weekly means computed here."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from tests.ingest.forms import DAY, GRAVITY, weekly_means
from tests.ingest.grib_writer import GribWriter

# Name: mean, spread, and the units that reading gives.
FIELDS = {"t2m": (285, 3, "K"), "gh500": (5600, 40, "gpm"), "msl": (101300, 500, "Pa"), "tp": (0, 0, "mm/day")}
FIELDS |= {f"t{level}": (mean, 3, "K") for level, mean in ((850, 275), (500, 255), (200, 220), (50, 210))}
FIELDS |= {f"{wind}{level}": (2, 5, "m s**-1") for wind in "uv" for level in (10, 850, 500, 200, 50)}


@dataclass(frozen=True)
class PaperFiles:
    forecasts: list[str]
    observations: list[str]
    land_sea_mask: str
    topography: str
    starts: np.ndarray
    weekly: dict[str, np.ndarray]  # (init_time, member, lead, latitude, longitude), north to south, east from 0
    weekly_observed: np.ndarray  # t2m, without the member axis
    static: dict[str, np.ndarray]
    precision: dict[str, float]  # what GRIB's packing can cost


def write_paper_grib(
    folder: Path, starts=("2001-01-04", "2002-01-04", "2003-01-04"), members=3, spacing=2.5, last_day=46
):
    """18 fields, control and perturbed apart. t2m is a daily mean, tp a total, and the rest instantaneous."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    latitude, longitude = np.arange(90, -90.1, -spacing), np.arange(0, 360, spacing)
    grid, starts = (len(latitude), len(longitude)), pd.to_datetime(list(starts)).values
    writer = GribWriter(1, latitude, longitude)
    weekly = {name: np.empty((len(starts), members, last_day // 7, *grid), np.float32) for name in FIELDS}
    with (folder / "cf.grib").open("wb") as control, (folder / "pf.grib").open("wb") as perturbed:
        for index, member, name in ((i, m, n) for i in range(len(starts)) for m in range(members) for n in FIELDS):
            mean, spread, _ = FIELDS[name]
            noise = rng.random((last_day + 1, *grid), np.float32)
            steps = np.maximum(noise - 0.4, 0) * 20 if name == "tp" else mean + spread * 3 * (noise - 0.5)
            weekly[name][index, member] = weekly_means(steps[1:].astype(float), 0)
            if name == "tp":
                steps = np.cumsum(steps * (np.arange(last_day + 1) > 0)[:, None, None], axis=0, dtype=float) / 1000
            for day in range(name == "t2m", last_day + 1):
                since = {"t2m": 24 * (day - 1), "tp": 0}.get(name)
                content = writer.message(name, steps[day], starts[index], member, 24 * day, since)
                (perturbed if member else control).write(content)

    coords = {"latitude": latitude, "longitude": longitude}
    observed = rng.normal(286, 3, (len(starts), last_day, *grid)).astype(np.float32)
    days = (starts[:, None] + np.arange(last_day) * DAY).ravel()
    daily = xr.DataArray(observed.reshape(-1, *grid), {"valid_time": days, **coords}, attrs={"units": "K"})
    daily = daily.drop_duplicates("valid_time").sortby("valid_time")
    daily.to_dataset(name="t2m").to_netcdf(folder / "era5.nc")
    observed = daily.sel(valid_time=days).values.reshape(observed.shape)

    relief = np.outer(np.cos(np.radians(latitude)), np.sin(np.radians(2 * longitude)))
    static = {"land_sea_mask": (relief > 0.3).astype(float), "topography": 3000 * np.maximum(relief - 0.3, 0)}
    (folder / "lsm.grib").write_bytes(writer.message("lsm", static["land_sea_mask"], starts[0]))
    (folder / "orography.grib").write_bytes(writer.message("z", static["topography"] * GRAVITY, starts[0]))
    return PaperFiles(
        forecasts=[str(folder / name) for name in ("cf.grib", "pf.grib")[:members]],
        observations=[str(folder / "era5.nc")],
        land_sea_mask=str(folder / "lsm.grib"),
        topography=str(folder / "orography.grib"),
        starts=starts,
        weekly=weekly,
        weekly_observed=weekly_means(observed.astype(float), 1),
        static=static,
        precision={name: 2e-4 * (spread or 10) for name, (_, spread, _) in FIELDS.items()},
    )
