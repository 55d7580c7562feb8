"""Time and memory of each command from `pack` to the report, for one synthetic field at 0.25 degrees and 6 leads."""

import os
import resource
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer
import xarray as xr
import yaml
from scipy import ndimage

from poet_hpc.cli.messages import reported

GRID = (721, 1440)
MEMBERS = 3
LEAD_HOURS = [168 * week for week in range(1, 7)]
STARTS = pd.to_datetime([f"{year}-01-01" for year in range(2001, 2007)])
TEST_YEARS = "2005-2006"
CONFIG = {
    "data": {"forecasts": "forecasts.nc", "observations": "observations.nc", "target": "t2m", "shards": "work/shards"}
    | {"splits": {"valid": 2004, "test": TEST_YEARS}},
    "model": {"kind": "trajectory"},
    "train": {"epochs": 1, "batch_size": 2},
    "wandb": {"mode": "disabled"},
    "run_dir": "work/run",
}
COMMANDS = {
    "pack": "config.yaml",
    "train": "config.yaml",
    "predict": f"work/run forecasts.nc --years {TEST_YEARS} --out work/corrected.nc",
    "verify": "work/corrected.nc --raw forecasts.nc --obs observations.nc --out work/report",
}


def prepare(folder: Path) -> None:
    """Weekly means with a bias and too little spread, compressed field by field as a centre's files are."""
    random = np.random.default_rng(0)
    grid = {"latitude": np.linspace(90, -90, GRID[0]), "longitude": np.arange(GRID[1]) * 360 / GRID[1]}

    def weather(*shape: int) -> np.ndarray:
        return 9 * ndimage.uniform_filter(random.standard_normal((*shape, *GRID), np.float32), 9, axes=(-2, -1))

    def write(name: str, data: xr.Dataset, **encoding: dict[str, str]) -> None:
        data["t2m"].attrs["units"] = "K"
        chunks = {"zlib": True, "complevel": 1, "chunksizes": (1,) * (data["t2m"].ndim - 2) + GRID}
        data.to_netcdf(folder / name, encoding={"t2m": chunks, **encoding})

    climate = (300 - 50 * np.sin(np.radians(grid["latitude"])) ** 2).astype(np.float32)[:, None]
    signal = climate + weather(len(STARTS), len(LEAD_HOURS))
    members = signal[:, None] + 1 + 0.6 * weather(len(STARTS), MEMBERS, len(LEAD_HOURS))
    axes = {"init_time": STARTS, "member": range(MEMBERS), "lead": ("lead", LEAD_HOURS, {"units": "hours"})} | grid
    write("forecasts.nc", xr.Dataset({"t2m": (list(axes), members)}, axes))

    ends = (STARTS.values[:, None] + np.array(LEAD_HOURS, "m8[h]")).ravel()
    weeks = np.stack([ends - np.timedelta64(7, "D"), ends], axis=1)
    truth = (signal + weather(*signal.shape[:2])).reshape(-1, *GRID)
    observed = xr.Dataset(
        {"t2m": (("time", *grid), truth), "time_bounds": (("time", "ends"), weeks)},
        {"time": ("time", weeks[:, 0], {"bounds": "time_bounds"})} | grid,
    )
    write("observations.nc", observed, time={"units": "days since 2001-01-01"})
    (folder / "config.yaml").write_text(yaml.safe_dump(CONFIG))


def measure(folder: Path, arguments: list[str], cap: int) -> tuple[float, float, float]:
    """Seconds by the clock, seconds of CPU and peak resident GB of a command whose address space is capped."""
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "poet_hpc", *arguments],
        cwd=folder,
        stdout=sys.stderr,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
    )
    _, status, used = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments[0]} failed, with {used.ru_maxrss * 1024 / 1e9:.2f} GB resident at the peak.")
    return time.perf_counter() - started, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9


def main(
    out: Annotated[Path, typer.Option(help="A folder for 3 GB of data and results. Later runs reuse the data.")],
    cap: Annotated[float, typer.Option(min=1, help="GB of address space for each command.")] = 8,
    precision: Annotated[str, typer.Option(help="Of the network: fp32, bf16 or auto.")] = "fp32",
) -> None:
    """Run the four commands on one process each, and print what each took."""
    out.mkdir(parents=True, exist_ok=True)
    if not (out / "config.yaml").exists():
        # A child's peak memory starts from its parent's, so the data are made in a process of their own.
        with ProcessPoolExecutor(1) as other:
            other.submit(prepare, out).result()
    shutil.rmtree(out / "work", ignore_errors=True)
    more = {"train": [f"train.precision={precision}"], "predict": ["--precision", precision]}
    for command, arguments in COMMANDS.items():
        took = measure(out, [command, *arguments.split(), *more.get(command, [])], int(cap * 1e9))
        print(command, "{:.0f} s by the clock, {:.0f} s of CPU, {:.2f} GB at the peak".format(*took), flush=True)


if __name__ == "__main__":
    with reported():
        typer.run(main)
