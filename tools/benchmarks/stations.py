"""Time and memory of reading a long table of daily reports, and of what a model asks of its stations. Synthetic."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer
import xarray as xr

from poet_hpc import ingest
from poet_hpc.cli.messages import reported
from poet_hpc.config.reading import ReadOptions
from poet_hpc.fields.forecast_arrays import grid_of
from poet_hpc.fields.places import Places
from poet_hpc.files import atomic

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


def measure(path: Path) -> str:
    """Every value is read, as `pack` reads it. The peak is that of the whole process."""
    forecasts = ingest.open_forecasts([one_forecast_a_day()], options=ReadOptions(period="1d"))
    started = time.perf_counter()
    observed = ingest.open_observations([path], forecasts["tp"], places="own").load()
    reading = time.perf_counter() - started
    places = Places.of(grid_of(observed))
    tables = [places.neighbours(), *places.kernels(2), *places.gathering(grid_of(forecasts))]  # type: ignore[misc]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return (
        f"{places.count:,} stations, {int(observed.count()):,} rows: read in {reading:.1f} s, {peak:.2f} GB at the "
        f"peak; neighbours, kernels and gathering take {sum(table.nbytes for table in tables) / 2**20:.1f} MB"
    )


def main(
    out: Annotated[Path, typer.Option(help="A folder for 1.3 GB of tables, which later runs reuse.")],
    stations: Annotated[list[int], typer.Option(min=1, help="May be repeated.")] = [500, 1000, 2000],  # noqa: B006
) -> None:
    """Read 20 years of each number of stations in a fresh process, and print what it took."""
    out.mkdir(parents=True, exist_ok=True)
    for count in stations:
        if not (path := out / f"{count}-stations.csv").exists():
            write_table(path, count)
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            print(fresh.submit(measure, path).result(), flush=True)


if __name__ == "__main__":
    with reported():
        typer.run(main)
