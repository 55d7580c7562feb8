"""Checks of the allocation: where the ranks run, whether they can talk, and whether they can share a folder."""

import errno
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import distributed

from poet_hpc.errors import UserError, some_of
from poet_hpc.files import atomic, try_lock
from poet_hpc.parallel.hardware import cores_of_job, describe_device, node_name, was_given_gpus
from poet_hpc.parallel.mpi import Team, join_team
from poet_hpc.parallel.world import World

NETWORK_REMEDY = (
    "Name the network between the nodes in NCCL_SOCKET_IFNAME and GLOO_SOCKET_IFNAME (`ip address` lists them), "
    "in slurm/site.sh. NCCL_DEBUG=INFO shows what NCCL tries."
)
MPI_REMEDY = "Load the cluster's MPI in slurm/site.sh, and set POET_SRUN_MPI there to its type (`srun --mpi=list`)."
TIMED_VALUES = 1 << 21  # a few times the size of a network's gradient

FOLDER_REMEDY = "Work in a folder that every node can write, such as the cluster's scratch space; --work tries one."
LOCK_REMEDY = (
    "Two jobs on one run_dir could then spoil it. Work on another file system, or ask the cluster's operators for "
    "locks between nodes (on Lustre the mount option is `flock`; on NFS, leave out `nolock` and `local_lock`)."
)
SECONDS_TO_APPEAR = 65  # NFS may remember for a minute that a name was absent
RENAMES = 20
FILE_BYTES = 1 << 20


class Fault(Exception):
    """What a check found wrong, and the remedy. Every rank raises it together, so the other checks can go on."""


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
    size = world.size
    number = torch.full((8,), world.rank + 1.0, device=world.device)
    gathered = [torch.empty_like(number) for _ in range(size)]
    broadcast = number.clone()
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
    values = torch.zeros(TIMED_VALUES, device=world.device)
    seconds = []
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
    if first_problem := next(filter(None, world.allgather(problem)), None):
        raise Fault(f"{first_problem} On several ranks, pack, predict, verify and audit need it.")
    from mpi4py import MPI

    return f"{team.size} ranks, with {' '.join(MPI.Get_library_version().splitlines()[0].split())}"


def _agree(team: Team, problem: str | None, remedy: str) -> None:
    """Raise on every rank if any has a problem."""
    if problems := [(node, text) for node, text in team.allgather((node_name(), problem)) if text]:
        raise Fault(f"On {some_of(sorted({node for node, _ in problems}))}, {problems[0][1]}. {remedy}")


def check_sharing(team: Team, scratch: Path) -> str:
    """The first rank makes `scratch`, and each of the others must find it and write in it."""
    problem = None
    try:
        if team.rank == 0:
            scratch.mkdir(parents=True)
    except OSError as error:
        problem = f"{scratch.parent} cannot be written ({error.strerror})"
    _agree(team, problem, FOLDER_REMEDY)
    deadline = time.monotonic() + SECONDS_TO_APPEAR
    while not scratch.exists() and time.monotonic() < deadline:
        time.sleep(0.1)
    try:
        (scratch / f"rank {team.rank}").write_text(node_name())
    except FileNotFoundError:
        problem = f"what the first rank wrote in {scratch.parent.absolute()} is not there"
    except OSError as error:
        problem = f"{scratch.parent} cannot be written ({error.strerror})"
    _agree(team, problem, FOLDER_REMEDY)
    return f"every rank can write in {scratch.parent.absolute()}"


def _watch(path: Path) -> str | None:
    """Read until the last version appears. Version n is the byte n, repeated."""
    deadline = time.monotonic() + SECONDS_TO_APPEAR
    while time.monotonic() < deadline:
        try:
            content = path.read_bytes()
        except OSError as error:
            if error.errno == errno.ESTALE:  # NFS's word for "replaced while you were reading"
                continue
            return f"a file could not be read while it was replaced ({error.strerror})"
        if len(content) != FILE_BYTES or content.strip(content[:1]):
            return "a file was seen half written while it was replaced"
        if content[0] == RENAMES:
            return None
        time.sleep(0.001)
    return "a replaced file kept its old content"


def check_renames(team: Team, scratch: Path) -> str:
    """The first rank replaces a file again and again, as it does a model's, while the others read it."""
    path = scratch / "renamed"

    def replace(version: int) -> None:
        with atomic(path) as draft:
            draft.write_bytes(bytes([version]) * FILE_BYTES)

    team.on_first(lambda: replace(0))
    for version in range(1, RENAMES + 1) if team.rank == 0 else ():
        replace(version)
    _agree(team, _watch(path), "A crash could then spoil a checkpoint. Work on another file system.")
    return f"a file was whole whenever it was read, through {RENAMES} replacements"


def _is_locked_for_another_process(path: Path) -> bool:
    program = "import sys; from poet_hpc.files import try_lock; print(try_lock(open(sys.argv[1], 'a')))"
    return subprocess.check_output([sys.executable, "-c", program, path], text=True).strip() == "False"


def check_locks(team: Team, scratch: Path) -> str:
    """The first rank holds a lock, and every other must be refused it."""
    path = scratch / "lock"
    problem = None
    with ExitStack() as stack:
        for is_my_turn in (team.rank == 0, team.rank != 0):
            try:
                if is_my_turn and try_lock(stack.enter_context(path.open("a"))) != (team.rank == 0):
                    problem = "a lock that another rank holds was granted" if team.rank else "a free lock was refused"
            except OSError as error:
                problem = f"the file system has no locks ({error.strerror})"
            _agree(team, problem, LOCK_REMEDY)
        if team.size == 1 and not _is_locked_for_another_process(path):
            _agree(team, "a lock that another process holds was granted", LOCK_REMEDY)
    return f"a held lock is refused to {'every other rank' if team.size > 1 else 'another process'}"
