"""Checks of packing, training and prediction, on a little synthetic data."""

import copy
import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from poet_hpc.config.run import Config
from poet_hpc.idealized import Planet, Size
from poet_hpc.inference import predict
from poet_hpc.models import Transformer, read_model
from poet_hpc.parallel.world import World
from poet_hpc.shards import open_shards, pack
from poet_hpc.training import Engine, Feed, Passes, describe_model, fresh_model, make_planner, train
from poet_hpc.workflows.selftest.cluster import Fault

JOB_REMEDY = "If the checks above passed, this is a fault of poet-hpc: please report it, with this file."
TRAINED_KINDS = ("trajectory", "ensemble")  # ranks share out the members of the one, and the starts of the other
PRECISIONS = {"fp32": torch.float32, "bf16": torch.bfloat16}
# Of the gradient's norm. GPUs run fp32 convolutions in TF32, which has 10 bits where bfloat16 has 7.
GRADIENT_TOLERANCES = {("cpu", "fp32"): 1e-3, ("cuda", "fp32"): 3e-2, ("cpu", "bf16"): 0.15, ("cuda", "bf16"): 0.15}
SIZES = {
    "cpu": Size(years=range(2001, 2005), starts_per_year=2, members=5, leads=2, grid=(7, 8), fields=2),
    "cuda": Size(years=range(2001, 2005), starts_per_year=2, members=9, leads=6, grid=(73, 144), fields=2),
}
STARTS_IN_BATCH = 2
TIMED_STEPS = 3

# The members of the one are independent, and those of the other meet across ranks.
PREDICTED_KINDS = ("trajectory", "context")
MEMBERS = 100
RAIN_SIZE = Size(years=range(2001, 2007), starts_per_year=2, members=5, leads=2, grid=(7, 8), fields=1)
RAIN = {"units": "mm/day", "standard_name": "lwe_precipitation_rate", "long_name": "rain"}
# Of the members' deviation. A GPU picks its kernels by the size of a batch, and runs convolutions in TF32.
PREDICTION_TOLERANCES = {"cpu": 1e-3, "cuda": 3e-2}


@contextmanager
def quietly() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


class SmallJob:
    """A small job in `scratch`, which every rank can see."""

    def __init__(self, world: World, scratch: Path) -> None:
        self._world = world
        self._scratch = scratch
        self._size = SIZES[world.device.type]
        self._references: dict[str, tuple[Transformer, Tensor]] = {}

    def _config(self, kind: str = "trajectory", epochs: int = 1, zero_stage: int = 0) -> Config:
        data = {
            "forecasts": str(self._scratch / "data" / "reforecasts"),
            "observations": str(self._scratch / "data" / "observations"),
            "shards": str(self._scratch / "shards"),
            "target": "t2m",
            "inputs": ["t2m", "u10"],
            "splits": {"valid": self._size.years[-1]},
        }
        settings = {
            "data": data,
            "model": {"kind": kind},
            "train": {"epochs": epochs, "batch_size": 4},
            "wandb": {"mode": "disabled"},
            "deepspeed": {"zero_optimization": {"stage": zero_stage}},
            "run_dir": str(self._scratch / "run"),
        }
        return Config.checked(settings, "the selftest's config")

    @quietly()
    def check_packing(self) -> str:
        self._world.on_first(lambda: Planet(self._size).write(self._scratch / "data"))
        shards = pack(self._config().data, self._world.team).shards
        size = self._size
        return (
            f"synthetic NetCDF files were packed into {len(shards)} shards. Each step below takes {STARTS_IN_BATCH} "
            f"starts of {size.members} members and {size.leads} leads, on {size.grid[0]} x {size.grid[1]} points."
        )

    def _gradient(self, config: Config, model: Transformer, world: World) -> list[Tensor]:
        """This rank's part of the gradient of one batch."""
        shards = open_shards(config)
        passes = Passes(shards, world, make_planner(config, model.spec, world), model.spec, config.train.loss)
        rounds = passes.planner.rounds(shards.splits["train"][:STARTS_IN_BATCH], np.arange(self._size.members))
        with Feed(shards, model, world.device, [(round_, [0]) for round_ in rounds], twice=True) as feed:
            return passes.gradients(model, rounds, feed, 1.0)[1]

    def _random_model(self, config: Config) -> Transformer:
        shards = open_shards(config)
        model = fresh_model(config, describe_model(config, shards), shards, self._world)
        assert isinstance(model, Transformer)
        random = torch.Generator().manual_seed(0)
        for weight in model.parameters():  # a fresh network's last layer is zero, and so are most of its gradients
            weight.data += 0.03 * torch.randn(weight.shape, generator=random).to(weight.device)
        return model

    def _model_and_true_gradient(self, kind: str) -> tuple[Transformer, Tensor]:
        """The gradient is that of one process, on a CPU and in float32."""
        config = self._config(kind)
        cpu = torch.device("cpu")
        model = self._random_model(config)

        def in_one_process() -> Tensor:
            whole = self._gradient(config, copy.deepcopy(model).to(cpu), self._world.alone(cpu))
            return torch.cat([part.flatten() for part in whole])

        return model, self._world.on_first(in_one_process)

    @quietly()
    def check_gradient(self, kind: str, precision: str) -> str:
        """The gradient that DeepSpeed sums over the ranks, against that of one process."""
        world = self._world
        config = self._config(kind)
        if kind not in self._references:
            self._references[kind] = self._model_and_true_gradient(kind)
        model, expected = copy.deepcopy(self._references[kind])
        model.precision = PRECISIONS[precision]
        engine = Engine(model, config.deepspeed, world)
        engine.step(self._gradient(config, model, world), learning_rate=0.0)
        # After one step, Adam's first moment is a tenth of the gradient.
        moments = [value.flatten() for name, value in engine.moments().items() if name.startswith("exp_avg/")]
        errors = world.allgather(float((10 * torch.cat(moments).cpu() - expected).norm() / expected.norm()))
        error = np.max(errors)
        allowed = GRADIENT_TOLERANCES[world.device.type, precision]
        if not error < allowed:
            remedy = "If fp32 passed, set train.precision=fp32. " if precision == "bf16" else ""
            raise Fault(f"it is off by {error:.2g} of its size, and {allowed:g} is allowed. {remedy}{JOB_REMEDY}")

        seconds = []
        for _ in range(TIMED_STEPS):
            started = time.perf_counter()
            engine.step(self._gradient(config, model, world), learning_rate=0.0)
            next(model.parameters()).sum().item()  # which waits for the device
            seconds.append(time.perf_counter() - started)
        return f"off by {error:.1g} of its size (limit {allowed:g}); a step takes {1000 * min(seconds):.0f} ms"

    @quietly()
    def check_training(self) -> str:
        """Train for an epoch, then take its checkpoint up under ZeRO 2 for another."""
        train(self._config(epochs=1), self._world)
        train(self._config(epochs=2, zero_stage=2), self._world)

        def epochs_recorded() -> list[int]:
            read_model(self._scratch / "run")
            lines = (self._scratch / "run" / "metrics.jsonl").read_text().splitlines()
            return [json.loads(line)["epoch"] for line in lines]

        if (epochs := self._world.on_first(epochs_recorded)) != [1, 2]:
            raise Fault(f"the run recorded epochs {epochs}, not 1 and 2. {JOB_REMEDY}")
        return "a run saved a checkpoint, continued from it under ZeRO 2, and wrote a model that opens"


def _write_rain(folder: Path) -> None:
    """The planet's warmth above its yearly mean, taken as rain. About half of the values are zero."""
    planet = Planet(RAIN_SIZE)
    planet.write(folder)
    planet.write_forecasts(folder / "real-time", RAIN_SIZE.years[-1:], MEMBERS)
    mean = xr.load_dataset(folder / "observations" / f"{RAIN_SIZE.years[0]}.nc")["t2m"].mean("time").values
    for path in list(folder.glob("*/*.nc")):
        file = xr.load_dataset(path, decode_cf=False).rename(t2m="pr")
        file["pr"].values = (file["pr"].values - mean).clip(min=0)
        file["pr"].attrs |= RAIN
        file.to_netcdf(path)


def _rain_config(folder: Path, kind: str) -> Config:
    data = {
        "forecasts": str(folder / "data" / "reforecasts"),
        "observations": str(folder / "data" / "observations"),
        "shards": str(folder / "shards"),
        "target": "pr",
        "splits": {"valid": RAIN_SIZE.years[-1]},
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
    """100 members of a variable with a bound, on all ranks and in one process."""
    config = _rain_config(folder, kind)
    if not world.on_first(config.data.shards.exists):
        world.on_first(lambda: _write_rain(folder / "data"))
        pack(config.data, world.team)
    train(config, world)

    forecasts = [str(folder / "data" / "real-time")]
    shared, alone = config.run_dir / "all ranks.nc", config.run_dir / "one process.nc"
    predict(config.run_dir, forecasts, shared, precision="fp32", team=world.team)
    world.on_first(lambda: predict(config.run_dir, forecasts, alone, precision="fp32"))
    members, lowest, error = world.on_first(lambda: _compare(shared, alone))

    allowed = PREDICTION_TOLERANCES[world.device.type]
    if members != MEMBERS or not lowest >= 0:
        raise Fault(f"it gave {members} of {MEMBERS} members, and rain as low as {lowest:g}. {JOB_REMEDY}")
    if not error < allowed:
        raise Fault(f"it differs from one process's by {error:.2g}, and {allowed:g} is allowed. {JOB_REMEDY}")
    return (
        f"{members} members of rain on {world.size} rank(s) are never negative, and differ from one process's "
        f"by {error:.1g} of their deviation (limit {allowed:g})"
    )
