"""The life of a training job's process groups: agreeing on devices, connecting, and disconnecting at exit."""

import atexit
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import numpy as np
import torch

# Its functions take the group of all ranks as a default argument. Imported later, they would hold it for ever.
import torch.distributed.nn.functional
from torch import distributed

from poet_hpc.errors import UserError
from poet_hpc.parallel import rendezvous
from poet_hpc.parallel.devices import describe_device, require_matching_devices
from poet_hpc.parallel.identity import Identity

TIMEOUT = timedelta(minutes=30)
# A rank may wait for hours while others pack or write. One that dies closes its sockets, which ends the wait at once.
TEAM_TIMEOUT = timedelta(days=7)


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
