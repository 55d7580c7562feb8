"""Real processes that cost no imports: each is forked from a server that has imported torch and DeepSpeed once."""

import multiprocessing
import os
import tempfile
from pathlib import Path

from tests.support import finish, free_port

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.training.preloaded"])


def torchrun(*words):
    from torch.distributed.run import main

    main([str(word) for word in words])


def _enter(log, environment, folder, function, arguments, options):
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    function(*arguments, **options)


class Forked:
    """`function(*arguments, **options)` in a new process, with those parts of Popen that tests/support.py uses."""

    def __init__(self, function, *arguments, env=None, cwd=".", **options):
        self._log = tempfile.NamedTemporaryFile()  # noqa: SIM115
        details = (self._log.name, dict(env or os.environ), Path(cwd).resolve(), function, arguments, options)
        self._process = _context.Process(target=_enter, args=details, daemon=True)
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    @property
    def output(self):
        return Path(self._log.name).read_text()

    def send_signal(self, number):
        os.kill(self.pid, number)

    def communicate(self, timeout=None):
        self._process.join(timeout)
        assert self.poll() is not None, f"it hangs:\n{self.output}"
        return self.output, None


def as_ranks(size, per_node=None):
    """The environment of each of a job's ranks."""
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": size}
    for rank in range(size):
        node, local_rank = divmod(rank, per_node or size)
        mine = meeting | {"RANK": rank, "LOCAL_RANK": local_rank, "GROUP_RANK": node, "SLURMD_NODENAME": f"n{node}"}
        yield os.environ | {name: str(value) for name, value in mine.items()}


def start_ranks(size, function, *arguments, per_node=None, **options):
    return [Forked(function, *arguments, env=environment, **options) for environment in as_ranks(size, per_node)]


def finish_all(ranks, status=0):
    try:
        return "".join(finish(rank, status) for rank in ranks)
    finally:
        for rank in ranks:
            rank.kill()
