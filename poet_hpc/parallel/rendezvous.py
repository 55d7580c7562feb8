"""Where the ranks of a training job meet, before they have a process group."""

import json
import logging
import os
import socket
import subprocess
from datetime import timedelta
from functools import cache
from typing import Any

from poet_hpc.errors import UserError
from poet_hpc.parallel.identity import Identity
from poet_hpc.parallel.mpi import join_team

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"

_store: Any = None  # the table of keys and values that the first rank serves to the others


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def _scontrol(*arguments: str) -> list[str]:
    """The words that `scontrol show` prints, or none if it fails."""
    try:
        return subprocess.check_output(["scontrol", "show", *arguments], stderr=subprocess.DEVNULL, text=True).split()
    except (OSError, subprocess.CalledProcessError):
        return []


def _first_slurm_node() -> str:
    """Its NodeAddr, since Slurm's names need not resolve. Where PrivateData=nodes hides that, its name."""
    nodes = os.environ["SLURM_STEP_NODELIST"]
    names = _scontrol("hostnames", nodes)
    if not names:
        raise UserError(f"`scontrol show hostnames {nodes}` fails. Set MASTER_ADDR to the first node's address.")
    name = names[0]
    return next((word.partition("=")[2] for word in _scontrol("node", name) if word.startswith("NodeAddr=")), name)


def _export_address(me: Identity) -> None:
    """Set the variables that torch and DeepSpeed read, keeping an address and port that are already given."""
    address, port = os.environ.get("MASTER_ADDR"), os.environ.get("MASTER_PORT")
    if me.size == 1:
        address, port = LOOPBACK, port or "0"
    elif me.launcher == "srun":
        if "SLURM_PTY_PORT" in os.environ and os.isatty(0):
            log.warning("Waiting for the %d tasks of this shell's srun. To train alone, use `srun -n1`.", me.size)
        address = address or _first_slurm_node()
        # Below the ephemeral range, and different for jobs and steps that share a node.
        port = port or str(15000 + (int(os.environ["SLURM_JOB_ID"]) * 7 + int(os.environ["SLURM_STEP_ID"])) % 15000)
    elif not (address and port):
        team = join_team()
        hosts = team.allgather(socket.gethostname())
        address = address or (LOOPBACK if len(set(hosts)) == 1 else hosts[0])
        port = port or str(team.on_first(_free_port))
    os.environ.update(MASTER_ADDR=address, MASTER_PORT=port, RANK=str(me.rank), WORLD_SIZE=str(me.size))
    if address in (LOOPBACK, "localhost"):
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")


def meet(me: Identity, facts: Any, timeout: timedelta) -> tuple[Any, list[Any]]:
    """Wait for all ranks. Returns the store that they share, and each one's `facts`, which must fit in JSON."""
    global _store
    from torch import distributed

    _export_address(me)
    if me.size == 1:
        return distributed.HashStore(), [facts]
    store, *_ = next(distributed.rendezvous("env://", me.rank, me.size, timeout=timeout))
    # torchrun may keep one store through its restarts.
    _store = distributed.PrefixStore(f"poet-hpc {os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    _store.set(f"facts {me.rank}", json.dumps(facts))
    return _store, [json.loads(value) for value in _store.multi_get([f"facts {rank}" for rank in range(me.size)])]


@cache
def is_first_to_fail() -> bool | None:
    """True on exactly one of the ranks that ask. None if the ranks have not met, or the first one has ended."""
    if _store is None:
        return None
    stderr = os.dup(2)
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 2)  # torch prints a page of C++ frames if the store is gone
    try:
        return _store.add("failures", 1) == 1
    except RuntimeError:
        return None
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)


def forget_store() -> None:
    global _store
    _store = None
