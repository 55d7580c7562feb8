"""Time and memory of reading a long table of daily reports, and of what a model asks of its stations. Synthetic."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc import ingest
from poet_hpc.config.reading import ReadOptions
from poet_hpc.fields.forecast_arrays import grid_of
from poet_hpc.fields.places import Places
from poet_hpc.files import atomic

STATIONS = (500, 1000, 2000)
DAYS = pd.date_range("2001-01-01", "2020-12-31")
LATITUDE, LONGITUDE = np.arange(60.0, 34, -1), np.arange(-10.0, 31)


def write_table(path: Path, stations: int) -> None:
    """Seven columns, as a service exports them, with one station after another."""
    random = np.random.default_rng(0)
    dates = DAYS.strftime("%Y-%m-%d").tolist()
    with atomic(path) as draft, draft.open("w") as file:
        file.write("station,name,latitude,longitude,elevation,date,precip (mm)\n")
        for number in range(stations):
            site = (
                f"{number:06d},Site {number},{random.uniform(35, 60):.4f},{random.uniform(-10, 30):.4f},{number % 900}"
            )
            rain = random.gamma(0.4, 6, len(DAYS)).tolist()
            file.writelines(f"{site},{date},{amount:.1f}\n" for date, amount in zip(dates, rain, strict=True))


def one_forecast_a_day() -> xr.DataArray:
    coords = {"time": DAYS, "step": [pd.Timedelta(days=1)], "latitude": LATITUDE, "longitude": LONGITUDE}
    nothing = np.broadcast_to(np.float32(1), [len(axis) for axis in coords.values()])
    return xr.DataArray(nothing, coords, name="tp", attrs={"units": "mm/day"})


def measure(path: Path) -> list[tuple[str, float, str]]:
    """Every value is read, as `pack` reads it. The peak is that of the whole process."""
    logging.disable(logging.WARNING)
    forecasts = ingest.open_forecasts([one_forecast_a_day()], options=ReadOptions(period="1d"))
    started = time.perf_counter()
    observed = ingest.open_observations([path], forecasts["tp"], places="own").load()
    seconds = time.perf_counter() - started
    places = Places.of(grid_of(observed))
    tables = [places.neighbours(), *places.kernels(2), *(places.gathering(grid_of(forecasts)) or ())]
    what = f"{places.count:,} stations, {int(observed.count()):,} rows"
    return [
        (f"{what}, reading", seconds, "s"),
        (f"{what}, peak memory", peak_gb(), "GB"),
        (f"{what}, neighbours, kernels and gathering", sum(table.nbytes for table in tables) / 1e6, "MB"),
    ]


def peak_gb() -> float:
    """From /proc, since getrusage would start from the peak of the parent."""
    fields = Path("/proc/self/status").read_text().split()
    return int(fields[fields.index("VmHWM:") + 1]) * 1024 / 1e9


def station_figures(out: Path) -> Iterator[tuple[str, float, str]]:
    """Each table is read in a fresh process. They take 1.3 GB in `out`, and later runs reuse them."""
    for count in STATIONS:
        if not (path := out / f"{count}-stations.csv").exists():
            write_table(path, count)
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            yield from fresh.submit(measure, path).result()
