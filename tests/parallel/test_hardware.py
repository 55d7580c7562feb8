import os
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from poet_hpc.parallel import hardware
from poet_hpc.parallel.mpi import Team


@pytest.mark.parametrize(
    ("points", "is_fast", "in_training", "in_prediction"),
    [
        (4 * 5, True, torch.float32, torch.float32),
        (35 * 48, True, torch.bfloat16, torch.float32),
        (73 * 144, True, torch.bfloat16, torch.bfloat16),
        (73 * 144, False, torch.float32, torch.float32),
    ],
)
def test_automatic_precision_follows_the_machine_and_the_grid(points, is_fast, in_training, in_prediction, monkeypatch):
    monkeypatch.setattr(hardware, "has_fast_bfloat16", lambda _: is_fast)
    where = torch.device("cpu"), SimpleNamespace(leads=range(6), points=points)
    assert hardware.choose_precision("auto", *where, training=True) == in_training
    assert hardware.choose_precision("auto", *where) == in_prediction
    assert hardware.choose_precision("fp32", *where, training=True) == torch.float32
    assert hardware.choose_precision("bf16", *where) == torch.bfloat16


@pytest.mark.parametrize(
    ("affinities", "of_slurm", "threads"),
    [
        ([range(8)] * 2, None, 4),  # a job that is bound to 8 of the node's cores
        ([range(64)] * 2, "6", 3),  # one that is not bound at all
        ([range(8), range(8, 16)], "16", 8),  # ranks that are each bound to their own
    ],
)
def test_threads_follow_the_jobs_cores_and_not_the_nodes(monkeypatch, affinities, of_slurm, threads):
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    if of_slurm:
        monkeypatch.setenv("SLURM_CPUS_ON_NODE", of_slurm)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(affinities[0]), raising=False)
    monkeypatch.setattr(hardware, "torch", mock.Mock(**{"get_num_threads.return_value": 64}))
    monkeypatch.setattr(hardware, "ctypes", mock.Mock())
    ranks = SimpleNamespace(allgather=lambda mine: [(mine[0], set(cores)) for cores in affinities])
    hardware.tune_process(Team(0, 2, ranks).ranks_on_host())
    hardware.torch.set_num_threads.assert_called_once_with(threads)
