"""Checks of the work folder: all nodes must see it, and its renames and locks must hold between them."""

import errno
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from poet_hpc.errors import some_of
from poet_hpc.files import atomic, try_lock
from poet_hpc.parallel.devices import node_name
from poet_hpc.parallel.mpi import Team
from poet_hpc.workflows.selftest.report import Fault

FOLDER_REMEDY = "Work in a folder that every node can write, such as the cluster's scratch space; --work tries one."
LOCK_REMEDY = (
    "Two jobs on one run_dir could then spoil it. Work on another file system, or ask the cluster's operators for "
    "locks between nodes (on Lustre the mount option is `flock`; on NFS, leave out `nolock` and `local_lock`)."
)
SECONDS_TO_APPEAR = 65  # NFS may remember for a minute that a name was absent
RENAMES = 20
FILE_BYTES = 1 << 20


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
    path, problem = scratch / "lock", None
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
