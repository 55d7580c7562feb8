"""The check of prediction: 100 members of a variable with a bound, on all ranks and in one process."""

from pathlib import Path

import numpy as np
import xarray as xr

from poet_hpc.config.run import Config
from poet_hpc.idealized import Planet, Size
from poet_hpc.inference import predict
from poet_hpc.parallel.world import World
from poet_hpc.shards import pack
from poet_hpc.training import train
from poet_hpc.workflows.selftest.model import MODEL_REMEDY
from poet_hpc.workflows.selftest.report import Fault, quietly

KINDS = ("trajectory", "context")  # the members of the one are independent, and those of the other meet across ranks
MEMBERS = 100
SIZE = Size(years=range(2001, 2007), starts_per_year=2, members=5, leads=2, grid=(7, 8), fields=1)
RAIN = {"units": "mm/day", "standard_name": "lwe_precipitation_rate", "long_name": "rain"}
# Of the members' deviation. A GPU picks its kernels by the size of a batch, and runs convolutions in TF32.
TOLERANCES = {"cpu": 1e-3, "cuda": 3e-2}


def _write_rain(folder: Path) -> None:
    """The planet's warmth above its yearly mean, taken as rain. About half of the values are zero."""
    planet = Planet(SIZE)
    planet.write(folder)
    planet.write_forecasts(folder / "real-time", SIZE.years[-1:], MEMBERS)
    mean = xr.load_dataset(folder / "observations" / f"{SIZE.years[0]}.nc")["t2m"].mean("time").values
    for path in list(folder.glob("*/*.nc")):
        file = xr.load_dataset(path, decode_cf=False).rename(t2m="pr")
        file["pr"].values = (file["pr"].values - mean).clip(min=0)
        file["pr"].attrs |= RAIN
        file.to_netcdf(path)


def _config(folder: Path, kind: str) -> Config:
    data = {
        "forecasts": str(folder / "data" / "reforecasts"),
        "observations": str(folder / "data" / "observations"),
        "shards": str(folder / "shards"),
        "target": "pr",
        "splits": {"valid": SIZE.years[-1]},
    }
    settings = {
        "data": data,
        "model": {"kind": kind},
        "train": {"epochs": 1},
        "wandb": {"mode": "disabled"},
        "run_dir": str(folder / kind),
    }
    return Config.checked(settings, "the selftest's config")


def _compare(shared: Path, alone: Path) -> tuple[int, float, float]:
    """The number of members, the lowest value, and how far the two predictions lie apart."""
    values, expected = (xr.load_dataset(path)["pr"] for path in (shared, alone))
    error = np.sqrt(np.mean(np.square(values.values - expected.values))) / expected.values.std()
    return values.sizes["member"], float(values.values.min()), float(error)


@quietly()
def check_prediction(world: World, folder: Path, kind: str) -> str:
    config = _config(folder, kind)
    if not world.on_first(config.data.shards.exists):
        world.on_first(lambda: _write_rain(folder / "data"))
        pack(config.data, world.team)
    train(config, world)

    forecasts = [str(folder / "data" / "real-time")]
    shared, alone = config.run_dir / "all ranks.nc", config.run_dir / "one process.nc"
    predict(config.run_dir, forecasts, shared, precision="fp32", team=world.team)
    world.on_first(lambda: predict(config.run_dir, forecasts, alone, precision="fp32"))
    members, lowest, error = world.on_first(lambda: _compare(shared, alone))

    allowed = TOLERANCES[world.device.type]
    if members != MEMBERS or not lowest >= 0:
        raise Fault(f"it gave {members} of {MEMBERS} members, and rain as low as {lowest:g}. {MODEL_REMEDY}")
    if not error < allowed:
        raise Fault(f"it differs from one process's by {error:.2g}, and {allowed:g} is allowed. {MODEL_REMEDY}")
    return (
        f"{members} members of rain on {world.size} rank(s) are never negative, and differ from one process's "
        f"by {error:.1g} of their deviation (limit {allowed:g})"
    )
