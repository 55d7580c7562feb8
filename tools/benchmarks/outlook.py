"""Time and memory of `poet-hpc outlook` at the paper's shape: 100 members, 6 weeks, 73 x 144 points, synthetic."""

import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.messages import reported
from poet_hpc.idealized.synthetic import Planet, Size

CLIMATE = range(1991, 2021)
SIZE = Size(years=range(1991, 2022), starts_per_year=1, members=4, leads=6, grid=(73, 144), fields=1)
COMMAND = [sys.executable, "-m", "poet_hpc"]


def prepare(folder: Path) -> None:
    """Thirty years of daily observations, scores of the hindcasts, and one forecast of 100 members."""
    planet = Planet(SIZE)
    planet.write(folder)
    planet.write_forecasts(folder / "real-time", SIZE.years[-1:], members=100)
    verify = ["verify", "reforecasts", "--obs", "observations", "--out", "scores", "--no-report"]
    subprocess.run([*COMMAND, *verify], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def measure(folder: Path) -> tuple[float, float, float]:
    """Seconds by the clock, seconds of CPU and peak resident MB of the whole command, with all that it can draw."""
    arguments = ["outlook", "real-time", "--obs", "observations", "--climate", f"{CLIMATE[0]}-{CLIMATE[-1]}"]
    arguments += ["--raw", "real-time", "--scores", "scores", "--place", "A=52,0", "--box", "B=-5,5,-170,-120"]
    started = time.perf_counter()
    process = subprocess.Popen([*COMMAND, *arguments, "--out", "outlook"], cwd=folder, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("The outlook failed.")
    return time.perf_counter() - started, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def main(
    out: Annotated[Path, typer.Option(help="A folder for 0.6 GB of data, which later runs reuse.")],
    repeats: Annotated[int, typer.Option(min=1)] = 3,
) -> None:
    """Run the outlook a few times, and print what each run took."""
    if not (out / "scores" / "summary.json").exists():
        # A child's peak memory starts from its parent's, so the data are made in a process of their own.
        with ProcessPoolExecutor(1) as other:
            other.submit(prepare, out).result()
    for _ in range(repeats):
        print("{:.1f} s by the clock, {:.1f} s of CPU, {:.0f} MB at the peak".format(*measure(out)))


if __name__ == "__main__":
    with reported():
        typer.run(main)
