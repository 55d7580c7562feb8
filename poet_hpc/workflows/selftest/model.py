"""Checks of training itself, on a little synthetic data."""

import copy
import json
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from poet_hpc.config.run import Config
from poet_hpc.idealized import Planet, Size
from poet_hpc.models import Transformer, read_model
from poet_hpc.parallel.world import World
from poet_hpc.shards import open_shards, pack
from poet_hpc.training import Engine, Feed, Passes, describe_model, fresh_model, make_planner, train
from poet_hpc.workflows.selftest.report import Fault, quietly

MODEL_REMEDY = "If the checks above passed, this is a fault of poet-hpc: please report it, with this file."
KINDS = ("trajectory", "ensemble")  # ranks share out the members of the one, and the starts of the other
PRECISIONS = {"fp32": torch.float32, "bf16": torch.bfloat16}
# Of the gradient's norm. GPUs run fp32 convolutions in TF32, which has 10 bits where bfloat16 has 7.
TOLERANCES = {("cpu", "fp32"): 1e-3, ("cuda", "fp32"): 3e-2, ("cpu", "bf16"): 0.15, ("cuda", "bf16"): 0.15}
SIZES = {
    "cpu": Size(years=range(2001, 2005), starts_per_year=2, members=5, leads=2, grid=(7, 8), fields=2),
    "cuda": Size(years=range(2001, 2005), starts_per_year=2, members=9, leads=6, grid=(73, 144), fields=2),
}
STARTS_IN_BATCH = 2
TIMED_STEPS = 3


class SmallJob:
    """A small job in `scratch`, which every rank can see."""

    def __init__(self, world: World, scratch: Path) -> None:
        self._world, self._scratch, self._size = world, scratch, SIZES[world.device.type]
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
        config, cpu = self._config(kind), torch.device("cpu")
        model = self._random_model(config)

        def in_one_process() -> Tensor:
            whole = self._gradient(config, copy.deepcopy(model).to(cpu), self._world.alone(cpu))
            return torch.cat([part.flatten() for part in whole])

        return model, self._world.on_first(in_one_process)

    @quietly()
    def check_gradient(self, kind: str, precision: str) -> str:
        """The gradient that DeepSpeed sums over the ranks, against that of one process."""
        world, config = self._world, self._config(kind)
        if kind not in self._references:
            self._references[kind] = self._model_and_true_gradient(kind)
        model, expected = copy.deepcopy(self._references[kind])
        model.precision = PRECISIONS[precision]
        engine = Engine(model, config.deepspeed, world)
        engine.step(self._gradient(config, model, world), learning_rate=0.0)
        # After one step, Adam's first moment is a tenth of the gradient.
        moments = [value.flatten() for name, value in engine.moments().items() if name.startswith("exp_avg/")]
        errors = world.allgather(float((10 * torch.cat(moments).cpu() - expected).norm() / expected.norm()))
        error, allowed = np.max(errors), TOLERANCES[world.device.type, precision]
        if not error < allowed:
            remedy = "If fp32 passed, set train.precision=fp32. " if precision == "bf16" else ""
            raise Fault(f"it is off by {error:.2g} of its size, and {allowed:g} is allowed. {remedy}{MODEL_REMEDY}")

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
            raise Fault(f"the run recorded epochs {epochs}, not 1 and 2. {MODEL_REMEDY}")
        return "a run saved a checkpoint, continued from it under ZeRO 2, and wrote a model that opens"
