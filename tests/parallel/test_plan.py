from collections import Counter

import numpy as np
import pytest
from hypothesis import given, strategies as st

from poet_hpc.parallel.identity import Identity, identify
from poet_hpc.parallel.plan import Layout, Planner
from tests.support import POET, run

small = st.integers(1, 12)


@given(st.lists(st.integers(1, 8), min_size=1, max_size=3), small, small, st.booleans(), small, small)
def test_every_image_is_dealt_once_evenly_and_within_memory(sizes, starts, members, by_member, chunk, memory):
    groups = tuple(tuple(group.tolist()) for group in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]))
    dealt = Counter()
    load = {}
    for rank in range(sum(sizes)):
        rounds = Planner(Layout(rank, groups), 3, by_member, chunk, memory).rounds(
            np.arange(starts), np.arange(members)
        )
        chunks = [samples for round_ in rounds for samples in round_.chunks]
        load[rank] = sum(len(samples.starts) for samples in chunks)
        for round_ in rounds:
            assert sum(len(samples.starts) for samples in round_.chunks[round_.recomputed :]) <= memory
        for samples in chunks:
            for start, member_ids, leads in zip(samples.starts, samples.members, samples.leads, strict=True):
                dealt.update((start, member, lead) for member in member_ids for lead in leads)
    assert dealt == Counter(np.ndindex(starts, members, 3))
    for group in groups:
        assert np.ptp([load[rank] for rank in group]) <= 1


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8", "SLURM_LOCALID": "0"}, Identity()),  # a batch script, not a task
        ({"SLURM_PROCID": "5", "SLURM_STEP_NUM_TASKS": "8", "SLURM_LOCALID": "1"}, Identity("srun", 5, 8, 1)),
        (
            {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "2", "SLURM_LOCALID": "0"}
            | {"RANK": "6", "WORLD_SIZE": "8", "LOCAL_RANK": "2"},
            Identity("torchrun or deepspeed", 6, 8, 2),
        ),
        ({f"OMPI_COMM_WORLD_{key}": "3" for key in ("RANK", "SIZE", "LOCAL_RANK")}, Identity("Open MPI", 3, 3, 3)),
    ],
)
def test_the_innermost_launcher_gives_the_rank(environment, expected):
    assert identify(environment) == expected


def test_tasks_that_mpi_does_not_join_are_refused(project, monkeypatch):
    for name, value in {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_LOCALID": "0"}.items():
        monkeypatch.setenv(name, value)
    assert "started 4 ranks, but MPI sees a world of 1" in run(*POET, "pack", project.config, status=2)
