"""A tiny synthetic project, and ways to run real processes on it."""

import json
import os
import resource
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import yaml
from safetensors.numpy import load_file

from poet_hpc.config.run import load_config
from poet_hpc.idealized.synthetic import Planet, Size
from poet_hpc.parallel.identity import Identity
from poet_hpc.parallel.plan import Samples
from poet_hpc.parallel.world import World
from poet_hpc.shards.packer import pack
from poet_hpc.training.feed import decode, read_packed
from poet_hpc.training.trainer import train
from tests.stand_ins import NO_CURVES

ROOT = Path(__file__).parents[1]
POET = [sys.executable, "-m", "poet_hpc"]
TINY = Size(years=range(2001, 2012), starts_per_year=3, members=9, leads=3, grid=(7, 8), fields=4)


@dataclass
class Project:
    """27 training starts, so batches of 4 end with a short one; 3 validation and 3 test starts."""

    folder: Path

    @classmethod
    def make(cls, folder, size=TINY, real_time_members=100, **data):
        project = cls(folder)
        planet = Planet(size)
        planet.write(folder)
        planet.write_forecasts(project.real_time, size.years[-1:], members=real_time_members)
        data = {
            "forecasts": str(folder / "reforecasts"),
            "observations": str(project.observations),
            "target": "t2m",
            "inputs": ["t2m", "u10", "v10", "tp"][: size.fields],
            "static": dict.fromkeys(["land_sea_mask", "topography"], str(folder / "static.nc")),
            "shards": str(folder / "shards"),
            "splits": {"valid": size.years[-2], "test": size.years[-1]},
        } | data
        settings = {"data": data, "train": {"epochs": 2, "batch_size": 4}, "wandb": {"mode": "disabled"}}
        project.config.write_text(yaml.safe_dump(settings))
        pack(project.load().data)
        return project

    @property
    def config(self):
        return self.folder / "config.yaml"

    @property
    def real_time(self):
        return self.folder / "real-time"

    @property
    def observations(self):
        return self.folder / "observations"

    def load(self, *overrides):
        return load_config(self.config, overrides)

    def train(self, run_dir, *overrides):
        """In this process."""
        with patched(NO_CURVES):
            train(self.load(f"run_dir={run_dir}", *overrides), one_process())
        return run_dir


@contextmanager
def patched(patches):
    with ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(name, value))
        yield


def one_process():
    # The world exports its rank, which processes that the tests start must not inherit.
    with mock.patch.dict(os.environ):
        return World(Identity(), torch.device("cpu"))


def read_all(shards):
    count = len(shards.init_times)
    members, leads = (
        np.tile(np.arange(size), (count, 1)) for size in (len(shards.member_ids), len(shards.schema.leads))
    )
    fields = decode(*read_packed(shards, Samples(np.arange(count), members, leads)), shards.has_missing)
    return fields.numpy(), shards.read_observations(np.arange(count), leads)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def mpiexec(ranks):
    return ["mpiexec", "-n", ranks]


def start(*command, **options):
    text = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([str(word) for word in command], **text, **options)


def finish(process, status=0, seconds=300):
    """Its output, once it has ended with `status` (None: with any failure)."""
    try:
        output = process.communicate(timeout=seconds)[0]
    finally:
        process.kill()
    assert process.returncode != 0 if status is None else process.returncode == status, output
    return output


def run(*command, status=0, **options):
    return finish(start(*command, **options), status)


def full_disk(free_bytes):
    """For `preexec_fn`: writes beyond this size fail."""
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (free_bytes, free_bytes))


def wait_for(condition, process=None, seconds=240, pause=0.01):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
    return outcome


def saved_step(run_dir):
    return max((int(path.stem[5:]) for path in run_dir.glob("checkpoints/step-*.safetensors")), default=0)


def history(run_dir):
    """The metrics that do not depend on the clock."""
    lines = map(json.loads, (run_dir / "metrics.jsonl").read_text().splitlines())
    return [{key: value for key, value in line.items() if not key.startswith("speed/")} for line in lines]


def assert_same_run(run_dir, reference, exactly):
    lines, expected = history(run_dir), history(reference)
    assert [line["epoch"] for line in lines] == list(range(1, len(expected) + 1))
    for line, wanted in zip(lines, expected, strict=True):
        np.testing.assert_allclose(list(line.values()), list(wanted.values()), rtol=0 if exactly else 1e-4)
    for file in ("model.safetensors", f"checkpoints/step-{saved_step(reference):09d}.safetensors"):
        weights, wanted = load_file(run_dir / file), load_file(reference / file)
        assert weights.keys() == wanted.keys()
        if exactly:
            np.testing.assert_equal(weights, wanted)
        else:
            # Adam turns the rounding of a near-zero gradient into a whole step, so a few weights may stray.
            apart = np.concatenate([np.abs(weights[key] - wanted[key]).ravel() for key in wanted if "network" in key])
            assert np.quantile(apart, 0.99) < 2e-5
