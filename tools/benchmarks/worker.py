"""One contender of tools/benchmark.py: `worker.py LAPS FUNCTION ARGUMENTS`.

For each line that it reads it runs one lap, and prints what that took. Each function imports what it needs, since
a peer must run without poet_hpc.
"""

import importlib
import json
import os
import resource
import runpy
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

MEMBERS, LEADS, CHANNELS, GRID = 9, 6, 22, (73, 144)


def cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


class Stopwatch:
    """Of several ranks, only the first reports and waits for its turn."""

    def __init__(self, laps: int) -> None:
        self.laps = laps
        self.cpu = self.clock = 0.0
        self.is_first = not int(os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or 0)

    def start(self) -> None:
        """The CPU time of any thread that goes on during the wait belongs to the next lap."""
        self.cpu = cpu_seconds()
        if self.is_first and not sys.stdin.readline():
            os._exit(1)
        self.clock = time.perf_counter()

    def stop(self, amount: float = 1) -> None:
        """Report the lap's times divided by `amount`."""
        torch = sys.modules.get("torch")
        if has_gpu := bool(torch and torch.cuda.is_initialized()):
            sys.modules["torch"].cuda.synchronize()
        own, children = resource.getrusage(resource.RUSAGE_SELF), resource.getrusage(resource.RUSAGE_CHILDREN)
        clock = time.perf_counter() - self.clock
        cpu = cpu_seconds() - self.cpu
        peak = max(own.ru_maxrss, children.ru_maxrss) * 1024 / 1e9
        if self.is_first:
            print(json.dumps([(clock if has_gpu else cpu) / amount, clock / amount, peak]), flush=True)
        self.laps -= 1
        if not self.laps:
            os._exit(0)

    def repeat(self, run: Callable[[], object], amount: float = 1) -> None:
        while True:
            self.start()
            run()
            self.stop(amount)


def command(watch: Stopwatch, *words: str) -> None:
    watch.repeat(lambda: subprocess.run(words, stdin=subprocess.DEVNULL, stdout=sys.stderr, check=True))


def train(watch: Stopwatch, *arguments: str) -> None:
    """`poet-hpc train` itself. A lap lasts from one update of the weights to the next, so nothing is left out."""
    from torch.optim.optimizer import register_optimizer_step_post_hook

    from poet_hpc.cli import main

    def after_update(*_: object) -> None:
        watch.stop()
        watch.start()

    register_optimizer_step_post_hook(after_update)
    sys.argv[1:] = "train", *arguments
    watch.start()
    main()


def _prepared(config_file: str, *overrides: str) -> tuple[Any, Any, Any, Any]:
    """A config, its model's description, its shards, and one rank."""
    from poet_hpc.config.run import load_config
    from poet_hpc.parallel import hardware
    from poet_hpc.parallel.identity import Identity
    from poet_hpc.parallel.world import World
    from poet_hpc.shards import open_shards
    from poet_hpc.training import describe_model

    hardware.tune_process(1)
    config = load_config(Path(config_file), overrides)
    shards = open_shards(config)
    return config, describe_model(config, shards), shards, World(Identity(), hardware.choose_device(0))


def fitting(watch: Stopwatch, *arguments: str) -> None:
    from poet_hpc.training import fresh_model

    config, spec, shards, world = _prepared(*arguments)
    watch.repeat(partial(fresh_model, config, spec, shards, world), len(shards.splits["fit"]))


def feed(watch: Stopwatch, *arguments: str) -> None:
    """All that the reading thread prepares for an epoch."""
    from poet_hpc.models import build_model
    from poet_hpc.training import Feed, make_planner

    config, spec, shards, world = _prepared(*arguments)
    model, starts = build_model(spec), shards.splits["train"]
    rounds = make_planner(config, spec, world).rounds(starts, np.arange(MEMBERS))

    def run() -> None:
        with Feed(shards, model, world.device, [(round_, [0]) for round_ in rounds], twice=False) as reading:
            deque(reading.prefetcher, 1)

    watch.repeat(run, len(starts))


def _other(source: str) -> tuple[Any, Any, list[Any], Any]:
    """A peer's or the plain network, its loss, its weights, and one start's inputs, already in memory."""
    import torch

    device = "cuda" if torch.cuda.is_available() else "cpu"
    inputs = torch.randn(MEMBERS, LEADS, CHANNELS, *GRID, device=device)
    if source != "plain":
        peer = runpy.run_path(source)
        network = peer["network"](CHANNELS, GRID).to(device)
        return network, peer["loss"], list(network.parameters()), inputs

    from poet_hpc.models.network.unet import UNetTransformer

    plain = runpy.run_path(str(Path(__file__).parents[1] / "plain_network.py"))
    weights = dict(UNetTransformer(CHANNELS, GRID, True).to(device).named_parameters())
    return (
        lambda x: plain["plain_network"](weights, x),
        lambda *a: plain["plain_acrps"](*a).mean(),
        list(weights.values()),
        inputs,
    )


def other_step(watch: Stopwatch, source: str) -> None:
    import torch

    network, loss, weights, inputs = _other(source)
    optimiser, observed = torch.optim.Adam(weights, 1e-4), torch.randn(LEADS, *GRID, device=inputs.device)

    def run() -> None:
        optimiser.zero_grad()
        loss(network(inputs).transpose(0, 1), observed).backward()
        optimiser.step()

    watch.repeat(run)


def other_forward(watch: Stopwatch, source: str) -> None:
    """A batch of 9 members, scaled to 100."""
    import torch

    network, _, _, inputs = _other(source)
    watch.repeat(torch.no_grad()(lambda: network(inputs)), MEMBERS / 100)


def _chunks(folder: str) -> tuple[Any, list[Any], int]:
    """Shards, their training years in the chunks that a CPU takes, and the bytes of one chunk."""
    import torch

    from poet_hpc.parallel.hardware import samples_per_chunk
    from poet_hpc.parallel.plan import Layout, Planner
    from poet_hpc.shards.reader import ShardSet

    shards = ShardSet(Path(folder))
    at_once = samples_per_chunk(torch.device("cpu"), LEADS * shards.schema.points)
    assert MEMBERS % at_once == 0, "the chunks must be of one size"
    rounds = Planner(Layout(), LEADS, True, at_once, MEMBERS).rounds(shards.splits["train"], np.arange(MEMBERS))
    size = 2 * at_once * LEADS * len(shards.schema.fields) * shards.schema.points
    return shards, [chunk for round_ in rounds for chunk in round_.chunks], size


def loader(watch: Stopwatch, folder: str, read: str) -> None:
    """Seconds a GB from shard bytes to tensors, with as many chunks in hand as training reads ahead."""
    from poet_hpc.parallel.hardware import tune_process
    from poet_hpc.training.feed import READ_AHEAD, read_packed

    tune_process(1)
    shards, chunks, size = _chunks(folder)
    if read == "later":
        watch.repeat(lambda: deque(map(partial(read_packed, shards), chunks), READ_AHEAD), len(chunks) * size / 1e9)
    while True:
        fresh = type(shards)(shards.folder)  # a new reader tests every checksum
        with fresh.checked_in_background():
            watch.start()
            deque(map(partial(read_packed, fresh), chunks), READ_AHEAD)
            if read == "confirmed":
                fresh.confirm()
            watch.stop(len(chunks) * size / 1e9)


def raw_read(watch: Stopwatch, folder: str) -> None:
    """Seconds a GB of bare system calls, into one buffer."""
    import h5py

    _, _, size = _chunks(folder)
    buffer, places = bytearray(size), []
    for path in sorted(Path(folder).glob("train-*.h5")):
        with h5py.File(path) as shard:
            first, length = shard["fields"].id.get_offset(), shard["fields"].nbytes
        file = os.open(path, os.O_RDONLY)
        places += [(file, offset) for offset in range(first, first + length, size)]
    watch.repeat(lambda: [os.preadv(file, [buffer], offset) for file, offset in places], len(places) * size / 1e9)


def acrps(watch: Stopwatch, library: str) -> None:
    import xarray as xr

    values = 280 + np.random.default_rng(0).standard_normal((101, LEADS, *GRID), np.float32)
    members, observed = values[1:], values[0]
    module = importlib.import_module(
        {"poet-hpc": "poet_hpc.scores.crps", "scores": "scores.probability"}.get(library, library)
    )
    runs = {
        "poet-hpc": lambda: module.ensemble_crps(members, observed),
        "scoringrules": lambda: module.crps_ensemble(observed, members, 0, estimator="pwm"),
        "scores": lambda: module.crps_for_ensemble(
            xr.DataArray(members, dims=list("mlyx")),
            xr.DataArray(observed, dims=list("lyx")),
            "m",
            method="fair",
            preserve_dims="all",
        ),
    }
    watch.repeat(runs[library])


if __name__ == "__main__":
    globals()[sys.argv[2]](Stopwatch(int(sys.argv[1])), *sys.argv[3:])
