"""What reading costs, on synthetic files: indexing GRIB, decodes of each chunk or message, time and memory."""

import logging
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.messages import reported
from tools.benchmarks import archives

Out = Annotated[Path, typer.Option(help="A folder for up to 2 GB of data, which later runs reuse.")]
GRID, MEMBERS, DAYS = (73, 144), 20, 14
# Of init_time, member, lead, latitude and longitude. None is contiguous.
CHUNKS = {
    "contiguous": None,
    "chunks of one map": (1, 1, 1, *GRID),
    "chunks of one start": (1, MEMBERS, DAYS, *GRID),
    "chunks across all axes": (8, 7, 5, 25, 48),
    "chunks of whole series": (9999, MEMBERS, DAYS, 8, 16),
}
# Run by the version that is being measured, so it uses only what all versions have.
READ_ALL = """
import sys
from poet_hpc import ingest
field = ingest.open_forecasts([sys.argv[1]])["t2m"]
for start in range(len(field)):
    field[start].values
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(int(peak) / 1024)
"""

app = typer.Typer(add_completion=False, help=__doc__)


def _inspect(archive: Path, cache: Path) -> tuple[float, float]:
    """Seconds by the clock and seconds of CPU of the whole command, its own processes included."""
    began, before = time.perf_counter(), sum(os.times()[2:4])
    settings = os.environ | {"POET_HPC_CACHE": str(cache)}
    subprocess.run(
        [sys.executable, "-m", "poet_hpc", "inspect", archive], env=settings, check=True, capture_output=True
    )
    return time.perf_counter() - began, sum(os.times()[2:4]) - before


@app.command()
def index(out: Out) -> None:
    """`inspect` of 100,000 GRIB messages in 200 files: without an index, with it, and after one file has changed."""
    archive, cache = out / "messages", out / "index"
    if len(list(archive.glob("*.grib2"))) < 200:
        archives.write_grib(archives.ensemble(archives.yearly_starts(20, 10), 10, 50, (7, 12)), archive)
    shutil.rmtree(cache, ignore_errors=True)
    times = {"first": _inspect(archive, cache), "second": min(_inspect(archive, cache) for _ in range(3))}
    next(archive.glob("*.grib2")).touch()
    times["one file changed"] = _inspect(archive, cache)
    for name, (clock, cpu) in times.items():
        ratios = times["first"][0] / clock, times["first"][1] / cpu
        print(f"{name}: {clock:.1f} s by the clock ({ratios[0]:.1f} x), {cpu:.1f} s of CPU ({ratios[1]:.1f} x)")


def _archive(out: Path, storage: str, years: int) -> Path:
    """Four starts a year, of 12 MB each."""
    folder = out / f"{storage}, {years} years"
    if not (folder / "whole").exists():
        starts = archives.yearly_starts(years, 4)
        data, observed = archives.ensemble(starts, MEMBERS, DAYS, GRID), archives.daily_observations(starts, DAYS, GRID)
        if storage == "GRIB":
            archives.write_grib(data, folder / "forecasts")
        else:
            archives.write_netcdf(data, folder / "forecasts" / "all.nc", CHUNKS[storage])
        archives.write_netcdf(observed, folder / "observed.nc", (30, *GRID))
        (folder / "whole").touch()
    return folder


@app.command()
def decodes(out: Out, years: int = 3) -> None:
    """How often `pack`, `predict` and `verify` decode a chunk or a message, at most and on average, on one rank."""
    from poet_hpc.config.run import Config
    from poet_hpc.inference.prediction import predict
    from poet_hpc.shards import pack
    from poet_hpc.verification import verify_files
    from tools.benchmarks.decodes import counted_decodes

    logging.disable(logging.WARNING)
    work = out / "work"
    shutil.rmtree(work, ignore_errors=True)
    for storage in ["GRIB", *list(CHUNKS)[1:]]:
        folder = _archive(out, storage, years)
        forecasts, observed = [str(folder / "forecasts")], [str(folder / "observed.nc")]
        data = {"forecasts": forecasts, "observations": observed, "target": "t2m", "period": "7d"}
        data |= {"shards": str(work / storage), "splits": {"valid": 2001}}  # type: ignore[dict-item]
        given = {"data": data, "model": {"kind": "bias"}, "wandb": {"mode": "disabled"}, "run_dir": str(work / "run")}
        config, counts = Config.checked(given, storage), {}
        with counted_decodes() as counts["pack"]:
            pack(config.data)
        if not config.run_dir.exists():
            (work / "config.yaml").write_text(config.model_dump_json(exclude_defaults=True))
            subprocess.run(
                [sys.executable, "-m", "poet_hpc", "train", work / "config.yaml"], check=True, capture_output=True
            )
        with counted_decodes() as counts["predict"]:
            predict(config.run_dir, forecasts, work / f"{storage}.nc")
        with counted_decodes() as counts["predict, one year"]:
            predict(config.run_dir, forecasts, work / f"{storage} 2001.nc", years=[2001])
        with counted_decodes() as counts["verify"]:
            corrected = {"corrected": [str(work / f"{storage}.nc")]}
            verify_files(corrected, observed, forecasts, work / f"{storage} scores", report=False)
        figures = (f"{name} {max(n.values())} ({n.total() / len(n):.2f})" for name, n in counts.items())
        print(f"{storage}: {'; '.join(figures)}", flush=True)


@app.command()
def speed(
    out: Out,
    against: Annotated[Path | None, typer.Option(help="A checkout of another version, to measure too.")] = None,
    repeats: int = 3,
) -> None:
    """CPU time and peak memory of a process that opens an archive and reads each start. No GRIB index is kept."""
    versions = {"this": Path(__file__).parents[2]} | ({"other": against} if against else {})
    for storage, years in [(kind, years) for kind in ("contiguous", "chunks of one map", "GRIB") for years in (1, 3)]:
        command = [sys.executable, "-P", "-c", READ_ALL, str(_archive(out, storage, years) / "forecasts")]
        runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in versions}
        for name in list(versions) * repeats:
            shutil.rmtree(out / "index", ignore_errors=True)
            settings = os.environ | {"PYTHONPATH": str(versions[name]), "POET_HPC_CACHE": str(out / "index")}
            before = sum(os.times()[2:4])
            peak = float(subprocess.check_output(command, env=settings))
            runs[name].append((sum(os.times()[2:4]) - before, peak))
        figures = (f"{name} {min(laps)[0]:.2f} s, {min(laps)[1]:.0f} MB" for name, laps in runs.items())
        print(f"{storage}, {4 * years} starts: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    with reported():
        app()
