"""Checks of the ranks: where they run, and whether they can talk."""

import time
from collections import defaultdict

import torch
from torch import distributed

from poet_hpc.errors import UserError, some_of
from poet_hpc.parallel.devices import describe_device, node_name, was_given_gpus
from poet_hpc.parallel.hardware import cores_of_job
from poet_hpc.parallel.mpi import join_team
from poet_hpc.parallel.world import World
from poet_hpc.workflows.selftest.report import Fault

NETWORK_REMEDY = (
    "Name the network between the nodes in NCCL_SOCKET_IFNAME and GLOO_SOCKET_IFNAME (`ip address` lists them), "
    "in slurm/site.sh. NCCL_DEBUG=INFO shows what NCCL tries."
)
MPI_REMEDY = "Load the cluster's MPI in slurm/site.sh, and set POET_SRUN_MPI there to its type (`srun --mpi=list`)."
TIMED_VALUES = 1 << 21  # a few times the size of a network's gradient


def check_devices(world: World) -> str:
    device = describe_device(world.device)
    cores = f"{cores_of_job()} CPU core(s), with {torch.get_num_threads()} thread(s)"
    by_node = defaultdict(list)
    idle = set()
    gpu = f"{world.device} ({device['name']}) and " if world.device.type == "cuda" else ""
    mine = node_name(), f"rank {world.rank} has {gpu}{cores}", was_given_gpus()
    for node, place, was_given in world.allgather(mine):
        by_node[node].append(place)
        if was_given and world.device.type != "cuda":
            idle.add(node)
    table = "\n".join(f"{node}: {'; '.join(places)}" for node, places in by_node.items())
    runtime = torch.version.cuda or torch.version.hip
    if idle:
        cause = f"is built for runtime {runtime}, and finds none" if runtime else "is a build for CPUs only"
        raise Fault(
            f"Slurm gave GPUs on {some_of(sorted(idle))}, but torch {torch.__version__} {cause}. Install the build "
            f"of torch that suits the driver (see nvidia-smi or rocm-smi), or load it in slurm/site.sh.\n{table}"
        )
    return f"{world.device.type}{f', runtime {runtime}' if runtime else ''}\n{table}"


def check_collectives(world: World) -> str:
    """Each collective that training uses, on numbers whose result is known."""
    size, number = world.size, torch.full((8,), world.rank + 1.0, device=world.device)
    gathered, broadcast = [torch.empty_like(number) for _ in range(size)], number.clone()
    distributed.all_gather(gathered, number)
    distributed.broadcast(broadcast, size - 1)
    results = {
        "sum": world.total(number.clone()).tolist() == [size * (size + 1) / 2] * 8,
        "gather": [part[0].item() for part in gathered] == list(range(1, size + 1)),
        "broadcast": broadcast.tolist() == [size] * 8,
        "maximum": world.largest(world.rank) == [size - 1],
    }
    if wrong := sorted({name for passed in world.allgather(results) for name in passed if not passed[name]}):
        raise Fault(f"{world.backend} gives a wrong {', '.join(wrong)}. {NETWORK_REMEDY}")
    values, seconds = torch.zeros(TIMED_VALUES, device=world.device), []
    for _ in range(3):
        started = time.perf_counter()
        world.total(values)[0].item()  # which waits for the device
        seconds.append(time.perf_counter() - started)
    speed = f"; a sum of {values.nbytes >> 20} MB takes {1000 * min(seconds):.1f} ms" if size > 1 else ""
    return f"sum, gather, broadcast and maximum are right with {world.backend}{speed}"


def check_mpi(world: World) -> str:
    if world.size == 1:
        return "one rank needs none. Start several to try it."
    if world.launcher == "torchrun or deepspeed":
        return "not tried, since this launcher makes no MPI world. `train` and `run` need none."
    try:
        team = join_team()
        problem = None if team.allgather(world.rank) == list(range(world.size)) else "MPI numbers the ranks otherwise."
    except UserError as error:
        problem = str(error)
    if found := next(filter(None, world.allgather(problem)), None):
        raise Fault(f"{found} On several ranks, pack, predict, verify and audit need it.")
    from mpi4py import MPI

    return f"{team.size} ranks, with {' '.join(MPI.Get_library_version().splitlines()[0].split())}"
