"""One contender of tools/benchmark.py. For each line that it reads, it runs once and prints the seconds."""

import importlib
import os
import resource
import runpy
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable
from itertools import repeat
from pathlib import Path
from typing import Any

# A run, and how many starts (or GB) it covers.
Contender = tuple[Callable[[], object], float]

MEMBERS, LEADS, CHANNELS, GRID = 9, 6, 22, (73, 144)
STARTS = 2


def step(out: Path, kind: str, precision: str) -> Contender:
    """A whole step of `train` with the paper's network: reading, features, loss, gradients and DeepSpeed's update."""
    import numpy as np

    from poet_hpc.config.run import load_config
    from poet_hpc.models.transformer import Transformer
    from poet_hpc.parallel import devices, hardware
    from poet_hpc.parallel.identity import Identity
    from poet_hpc.parallel.world import World
    from poet_hpc.shards.reader import ShardSet
    from poet_hpc.training import engine, feed, passes, preparation

    config = load_config(
        out / "9" / "config.yaml",
        [f"model.kind={kind}", "model.anomaly=false", "model.noise_channels=0", "train.loss=crps"],
    )
    hardware.tune_process(1)
    world, shards = World(Identity(), devices.choose_device(0)), ShardSet(config.data.shards)
    model = preparation.fresh_model(config, preparation.describe_model(config, shards), shards, world)
    assert isinstance(model, Transformer) and model.channels == CHANNELS
    model.precision = hardware.choose_precision(precision, world.device, shards.schema)
    runner = passes.Passes(shards, world, preparation.make_planner(config, model.spec, world))
    rounds = runner.planner.rounds(np.arange(STARTS), np.arange(MEMBERS))
    optimiser = engine.Engine(model, config.train, {}, world)
    reads = feed.Feed(
        shards, model, world.device, ((round_, [0]) for each in repeat(rounds) for round_ in each), twice=True
    )

    def run() -> float:
        loss, gradients = runner.gradients(model, "acrps", rounds, reads, 1e-6)
        optimiser.step(gradients, 1e-4)
        return loss.item()

    return run, STARTS


def _other(kind: str, source: str) -> tuple[Any, Any, list[Any], Any]:
    """The network, its loss, its weights, and one start's inputs, already in memory."""
    import torch

    from poet_hpc.models.network.unet import UNetTransformer

    device = "cuda" if torch.cuda.is_available() else "cpu"
    inputs = torch.randn(
        *((MEMBERS, LEADS) if kind == "trajectory" else (LEADS, MEMBERS)), CHANNELS, *GRID, device=device
    )
    if source != "plain":
        peer = runpy.run_path(source)
        network = peer["network"](CHANNELS, GRID).to(device)
        return network, peer["loss"], list(network.parameters()), inputs
    plain = runpy.run_path(str(Path(__file__).with_name("plain_network.py")))
    weights = dict(UNetTransformer(CHANNELS, GRID, True).to(device).named_parameters())
    return (
        lambda x: plain["plain_network"](weights, x),
        lambda *a: plain["plain_acrps"](*a).mean(),
        list(weights.values()),
        inputs,
    )


def other_step(out: Path, kind: str, source: str) -> Contender:
    import torch

    network, loss, weights, inputs = _other(kind, source)
    optimiser, observed = torch.optim.Adam(weights, 1e-4), torch.randn(LEADS, *GRID, device=inputs.device)

    def run() -> float:
        output = network(inputs)
        value = loss(output.transpose(0, 1) if kind == "trajectory" else output, observed)
        optimiser.zero_grad()
        value.backward()
        optimiser.step()
        return value.item()

    return run, 1


def other_forward(out: Path, kind: str, source: str) -> Contender:
    """Three batches of 9 members, scaled to 100."""
    import torch

    network, _, _, inputs = _other(kind, source)
    return torch.no_grad()(lambda: [network(inputs).sum().item() for _ in range(3)]), 3 * MEMBERS / 100


def _trajectories(out: Path) -> tuple[Any, list[Any], int]:
    import numpy as np

    from poet_hpc.parallel.plan import Layout, Planner
    from poet_hpc.shards.reader import ShardSet

    shards = ShardSet(out / "9" / "shards")
    rounds = Planner(Layout(), LEADS, True, 1, MEMBERS).rounds(shards.splits["train"], np.arange(MEMBERS))
    return (
        shards,
        [chunk for round_ in rounds for chunk in round_.chunks],
        2 * LEADS * len(shards.schema.fields) * shards.schema.points,
    )


def loader(out: Path, epoch: str) -> Contender:
    """Shard bytes to tensors, a trajectory at a time, with as many in hand as training reads ahead."""
    from poet_hpc.parallel.hardware import tune_process
    from poet_hpc.training.feed import READ_AHEAD, read_packed

    tune_process(1)
    shards, chunks, size = _trajectories(out)

    def run() -> object:
        source = type(shards)(shards.folder) if epoch == "first" else shards  # a new reader tests every checksum
        return deque((read_packed(source, chunk) for chunk in chunks), READ_AHEAD)

    return run, len(chunks) * size / 1e9


def raw_read(out: Path) -> Contender:
    """Bare system calls, into one buffer."""
    import h5py

    shards, chunks, size = _trajectories(out)
    path = shards.folder / "train-00000.h5"
    with h5py.File(path) as shard:
        first = shard["fields"].id.get_offset()
    file, buffer = os.open(path, os.O_RDONLY), bytearray(size)
    offsets = range(first, first + len(chunks) * size, size)
    return lambda: [os.preadv(file, [buffer], offset) for offset in offsets], len(chunks) * size / 1e9


def acrps(out: Path, library: str) -> Contender:
    import numpy as np
    import xarray as xr

    values = 280 + np.random.default_rng(0).standard_normal((101, LEADS, *GRID), np.float32)
    members, observed = values[1:], values[0]
    module = importlib.import_module(
        {"ours": "poet_hpc.scores.crps", "scores": "scores.probability"}.get(library, library)
    )
    runs = {
        "ours": lambda: module.ensemble_crps(members, observed),
        "scoringrules": lambda: module.crps_ensemble(observed, members, 0, estimator="pwm"),
        "scores": lambda: module.crps_for_ensemble(
            xr.DataArray(members, dims=list("mlyx")),
            xr.DataArray(observed, dims=list("lyx")),
            "m",
            method="fair",
            preserve_dims="all",
        ),
    }
    return runs[library], 1


def main(out: str, name: str, *arguments: str) -> None:
    started = time.perf_counter()
    if name == "command":
        done = subprocess.run(arguments, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(done.stderr)
        print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9)
        return
    run, amount = globals()[name](Path(out), *arguments)
    for _ in sys.stdin:
        started = time.perf_counter()
        run()
        print((time.perf_counter() - started) / amount, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
