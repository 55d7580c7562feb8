"""The ranks of pack, predict and verify, and how work is dealt out among them. One process needs no MPI library."""

import os
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import TYPE_CHECKING, Any, TypeVar

from poet_hpc.errors import UserError
from poet_hpc.parallel.identity import identify

if TYPE_CHECKING:
    import numpy as np

Value = TypeVar("Value")

VALUES_IN_MESSAGE = 1 << 24


def share(count: int, rank: int, size: int) -> range:
    """A rank's contiguous part of `count` items. Parts differ by at most one, and the first ranks get the larger."""
    each, extra = divmod(count, size)
    first = rank * each + min(rank, extra)
    return range(first, first + each + (rank < extra))


def own_cores() -> set[int]:
    """The cores that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


@dataclass(frozen=True)
class Team:
    """Ranks that exchange Python values of any size; by default, this process alone.

    The communicator is MPI's, or in a training job a `GlooCommunicator`, which has the same methods.
    """

    rank: int = 0
    size: int = 1
    communicator: Any = None

    def share(self, count: int) -> range:
        """This rank's part of `count` items."""
        return share(count, self.rank, self.size)

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, on the first rank; an empty list on the others."""
        return (self.communicator.gather(value) or []) if self.size > 1 else [value]

    def allgather(self, value: Value) -> list[Value]:
        return self.communicator.allgather(value) if self.size > 1 else [value]

    def exchange(self, values: list[Value]) -> list[Value]:
        """Send `values[r]` to rank r, and return what each rank sent to this one."""
        if self.size == 1:
            return values
        return [self.communicator.scatter(values if root == self.rank else None, root) for root in range(self.size)]

    def total(self, array: "np.ndarray") -> "np.ndarray":
        """The sum over the ranks of arrays of one shape, on every rank."""
        if self.size == 1:
            return array
        summed = array.copy(order="C")
        for first in range(0, array.size, VALUES_IN_MESSAGE):
            part = summed.reshape(-1)[first : first + VALUES_IN_MESSAGE]
            self.communicator.Allreduce(part.copy(), part)
        return summed

    def on_first(self, action: Callable[[], Value]) -> Value:
        """Run `action` on the first rank, and give every rank its result."""
        result: Any = action() if self.rank == 0 else None
        return self.communicator.bcast(result) if self.size > 1 else result

    def ranks_on_host(self) -> int:
        """How many ranks share this one's cores: those of its node, unless the launcher has bound them to others."""
        node = socket.gethostname(), os.environ.get("SLURMD_NODENAME")
        cores = own_cores()
        others = self.allgather((node, cores))
        return sum(other_node == node and not cores.isdisjoint(other_cores) for other_node, other_cores in others)

    def barrier(self) -> None:
        if self.size > 1:
            self.communicator.Barrier()


ALONE = Team()


def _avoid_long_addresses() -> None:
    """pip's MPICH pads its UCX address with whatever was in memory. Slurm's pmi2 cuts that short, and the ranks hang.

    Its other network layer has short addresses.
    """
    if "SLURM_STEP_ID" in os.environ and any(metadata.distributions(name="mpich")):
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def join_team() -> Team:
    """The world that the launcher made."""
    me = identify()
    if me.size == 1:
        return ALONE
    _avoid_long_addresses()
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError) as error:
        raise UserError(
            f"{me.size} ranks were started, but no MPI library could be loaded ({str(error).splitlines()[0]}). "
            "On a cluster, load its MPI module in slurm/site.sh (`module avail mpi` lists them); do not install an MPI "
            "with pip, which would hide the cluster's. On a workstation, install one with its package manager."
        ) from None
    world = MPI.COMM_WORLD
    if world.size != me.size:
        raise UserError(
            f"{me.launcher} started {me.size} ranks, but MPI sees a world of {world.size}. Start them with the "
            "mpiexec of the MPI that mpi4py loads, or give srun its --mpi type (POET_SRUN_MPI in slurm/site.sh)."
        )
    return Team(world.rank, world.size, pkl5.Intracomm(world))  # plain MPI stops at 2 GiB


def abort_team(status: int) -> None:
    """End all ranks after a failure on this one: they would otherwise wait for it for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        mpi.COMM_WORLD.Abort(status)
