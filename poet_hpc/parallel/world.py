"""The ranks of a training job, over torch.distributed: NCCL between GPUs, gloo between CPUs."""

import atexit
import copy
import gc
import math
import os
import socket
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Self, TypeVar

import numpy as np
import torch

# Its functions take the group of all ranks as a default argument. Imported later, they would hold it for ever.
import torch.distributed.nn.functional
from torch import Tensor, distributed

from poet_hpc.errors import UserError
from poet_hpc.parallel import rendezvous
from poet_hpc.parallel.hardware import choose_device, describe_device, require_matching_devices, tune_process
from poet_hpc.parallel.identity import Identity, identify
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.parallel.plan import Layout, Round

TIMEOUT = timedelta(minutes=30)
# A rank may wait for hours while others pack or write. One that dies closes its sockets, which ends the wait at once.
TEAM_TIMEOUT = timedelta(days=7)

Value = TypeVar("Value")


@contextmanager
def advising_on_network() -> Iterator[None]:
    """Around all that makes a group, or is the first to use one: NCCL connects only then."""
    try:
        yield
    except RuntimeError as error:
        raise UserError(
            f"The ranks cannot connect at {os.environ.get('MASTER_ADDR')}:{os.environ.get('MASTER_PORT')} "
            f"({str(error).partition(chr(10))[0]}). Unless another rank has failed, set MASTER_ADDR and MASTER_PORT, "
            "or name the network between the nodes in GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME."
        ) from None


def connect(me: Identity, device: torch.device, timeout: timedelta) -> None:
    """Make the group of all ranks, unless this process has it already."""
    if distributed.is_initialized():
        return
    store, devices = rendezvous.meet(me, describe_device(device), timeout)
    require_matching_devices(devices)
    backend = "nccl" if device.type == "cuda" else "gloo"
    distributed.init_process_group(backend, store=store, rank=me.rank, world_size=me.size, timeout=timeout)
    atexit.register(disconnect)


def disconnect() -> None:
    """End the groups' threads while Python is still whole.

    A gloo thread needs the GIL to free the tensors of its last collective. If it asks once Python is shutting down,
    Python ends it from within, and C++ aborts the process: "terminate called without an active exception".
    The threads end only when the last reference to their group goes, which `destroy_process_group` does not ensure.
    """
    if distributed.is_initialized():
        distributed.destroy_process_group()
    rendezvous.forget_store()
    gc.collect()


class GlooCommunicator:
    """What a `Team` asks of an MPI communicator, so that the ranks of any launcher can be one without MPI."""

    def __init__(self) -> None:
        self._group = distributed.new_group(backend="gloo", timeout=TEAM_TIMEOUT)

    def gather(self, value: Any) -> list[Any] | None:
        values = [None] * distributed.get_world_size() if distributed.get_rank() == 0 else None
        distributed.gather_object(value, values, 0, self._group)
        return values

    def allgather(self, value: Any) -> list[Any]:
        values = [None] * distributed.get_world_size()
        distributed.all_gather_object(values, value, self._group)
        return values

    def scatter(self, values: list[Any] | None, root: int) -> Any:
        mine = [None]
        distributed.scatter_object_list(mine, values, root, self._group)
        return mine[0]

    def bcast(self, value: Any) -> Any:
        values = [value]
        distributed.broadcast_object_list(values, 0, self._group)
        return values[0]

    def Allreduce(self, mine: np.ndarray, total: np.ndarray) -> None:
        total[...] = mine
        distributed.all_reduce(torch.from_numpy(total), group=self._group)

    def Barrier(self) -> None:
        distributed.barrier(self._group)


def _node_key() -> tuple[str | None, ...]:
    """Equal for the ranks of one node. Nodes may share a hostname, so the launchers' numbers for them count too."""
    return socket.gethostname(), *(os.environ.get(name) for name in ("SLURM_NODEID", "GROUP_RANK", "CROSS_RANK"))


def _member_groups(nodes: Sequence[Hashable], group_size: int | None) -> tuple[tuple[int, ...], ...]:
    """The ranks that share a start's members: those of a node, where they talk fastest, unless a size is given."""
    ranks = range(len(nodes))
    if group_size and len(ranks) % group_size:
        raise UserError(f"train.group_size is {group_size}, which does not divide the {len(ranks)} ranks.")
    group_of: Sequence[Hashable] = [rank // group_size for rank in ranks] if group_size else nodes
    return tuple(tuple(rank for rank in ranks if group_of[rank] == group) for group in dict.fromkeys(group_of))


class World:
    """Tensors travel between the ranks' devices. Python values go through `team`, and never wait for a GPU."""

    def __init__(
        self, me: Identity, device: torch.device, group_size: int | None = None, timeout: timedelta = TIMEOUT
    ) -> None:
        self.rank, self.size = me.rank, me.size
        self.launcher = me.launcher
        self.device = device
        self.backend = "nccl" if device.type == "cuda" else "gloo"
        self.seconds_waited = 0.0
        with advising_on_network():
            self._connect(me, group_size, timeout)

    def _connect(self, me: Identity, group_size: int | None, timeout: timedelta) -> None:
        connect(me, self.device, timeout)
        self._host = distributed.new_group(backend="gloo", timeout=timeout) if self.backend == "nccl" else None
        self.team = Team(me.rank, me.size, GlooCommunicator()) if me.size > 1 else ALONE

        nodes = self.allgather(_node_key())
        self.nodes = len(set(nodes))
        groups = _member_groups(nodes, group_size)
        self.layout = Layout(self.rank, groups)
        self._group = None
        if 1 < len(groups) < self.size:
            self._group, _ = distributed.new_subgroups_by_enumeration([list(group) for group in groups], timeout)
        # NCCL connects each group on its first use. Let that fail now, and not after the fitting.
        probe = self.total(torch.zeros(1, device=self.device))
        if self._group is not None:
            distributed.all_reduce(probe, group=self._group)
        probe.item()

    def alone(self, device: torch.device) -> Self:
        """This rank as a world of one, which computes the whole of a batch on `device`."""
        one = copy.copy(self)
        one.rank, one.size, one.nodes = 0, 1, 1
        one.device = device
        one.team = ALONE
        one.layout = Layout()
        return one

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Count this time as spent waiting for other ranks."""
        started = time.perf_counter()
        yield
        self.seconds_waited += time.perf_counter() - started

    def allgather(self, value: Value) -> list[Value]:
        return self.team.allgather(value)

    def on_first(self, action: Callable[[], Value]) -> Value:
        """Run `action` on the first rank, and give every rank its result."""
        return self.team.on_first(action)

    def largest(self, *numbers: int) -> list[int]:
        """Each number's maximum over the ranks."""
        agreed = torch.tensor(numbers)
        if self.size > 1:
            with self.waiting():
                distributed.all_reduce(agreed, distributed.ReduceOp.MAX, self._host)
        return agreed.tolist()

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks of a tensor on this rank's device, in place."""
        if self.size > 1:
            with self.waiting():
                distributed.all_reduce(tensor)
        return tensor

    def total_of_holders(self, tensor: Tensor, round_: Round) -> None:
        """Likewise over the ranks that hold the round's ensembles."""
        if round_.holders > 1:
            with self.waiting():
                distributed.all_reduce(tensor, group=self._group)

    def ensembles(self, outputs: Tensor, round_: Round) -> Tensor:
        """The round's whole ensembles (case, member, lead, latitude, longitude), from each holder's samples."""
        cases, members = round_.cases.members.shape
        if round_.holders > 1:
            # Equal sizes, since gloo gathers nothing else.
            padded = outputs.new_zeros(math.ceil(cases * members / round_.holders), *outputs.shape[1:])
            padded[: len(outputs)] = outputs
            held = [torch.empty_like(padded) for _ in range(round_.holders)]
            with self.waiting():
                distributed.all_gather(held, padded, self._group)
            in_turn = held[round_.first_holder :] + held[: round_.first_holder]
            outputs = torch.stack(in_turn, dim=1).flatten(0, 1)[: cases * members]
        return outputs.view(cases, members, *outputs.shape[2:])


def join_world(group_size: int | None = None, timeout: timedelta = TIMEOUT) -> World:
    """For a command: the ranks that its launcher started, if any, each on its device. They disconnect at exit."""
    me = identify()
    world = World(me, choose_device(me.local_rank), group_size, timeout)
    tune_process(world.team.ranks_on_host())
    return world


def join_hosts() -> World:
    """For ranks that exchange only Python values, as in prediction. Without NCCL, several can share a GPU."""
    world = World(identify(), torch.device("cpu"))
    tune_process(world.team.ranks_on_host())
    return world
