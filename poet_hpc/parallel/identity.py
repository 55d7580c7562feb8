"""A process's place in its job, read from whichever launcher started it."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass

# Rank, world size and rank on the node. Inner launchers come first: torchrun or mpiexec may run inside a Slurm step.
_LAUNCHERS = {
    "torchrun or deepspeed": ("RANK", "WORLD_SIZE", "LOCAL_RANK"),
    "Open MPI": ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    "mpiexec": ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID"),
    # A batch script has SLURM_PROCID and SLURM_NTASKS too, but only srun's tasks have a step's size.
    "srun": ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"),
}


@dataclass(frozen=True)
class Identity:
    launcher: str = "plain python"
    rank: int = 0
    size: int = 1
    local_rank: int = 0


def _pals_size(environment: Mapping[str, str]) -> int:
    """Not every version of PALS puts the size of the job in the environment. MPI always knows it."""
    if size := environment.get("PALS_WORLD_SIZE") or environment.get("PMI_SIZE"):
        return int(size)
    # If MPI is missing or sees fewer ranks than there must be, `join_team` explains it.
    at_least = max(int(environment["PALS_RANKID"]) + 1, int(environment.get("PALS_LOCAL_SIZE", 1)))
    with contextlib.suppress(ImportError, RuntimeError):
        from mpi4py import MPI

        return max(MPI.COMM_WORLD.size, at_least)
    return at_least


def identify(environment: Mapping[str, str] = os.environ) -> Identity:
    for launcher, names in _LAUNCHERS.items():
        if all(name in environment for name in names):
            return Identity(launcher, *(int(environment[name]) for name in names))
    if "PALS_RANKID" in environment:  # last, since srun sets it too on a Cray
        rank, local_rank = int(environment["PALS_RANKID"]), int(environment.get("PALS_LOCAL_RANKID", 0))
        return Identity("Cray PALS", rank, _pals_size(environment), local_rank)
    return Identity()
