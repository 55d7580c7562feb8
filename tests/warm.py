"""A server that runs the ranks of real launchers as forked processes, which saves each the seconds of its imports."""

import ctypes
import json
import os
import pickle
import shlex
import signal
import socket
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tests.stand_ins import poet
from tests.support import wait_for
from tests.training.forked import Forked

RELAY = Path(__file__).with_name("relay.py")
CLONE_NEWNET = 0x40000000


def _become_command(request, files):
    for file, number in zip(files, request["files"], strict=True):
        os.dup2(file, number)
    os.environ.clear()
    os.environ.update(request["environment"])
    os.chdir(request["folder"])
    try:
        poet(*request["words"], patches=pickle.loads(Path(request["patches"]).read_bytes()))
    except SystemExit as ended:
        if mpi := sys.modules.get("mpi4py.MPI"):
            # A forked process skips the exit handlers, in which MPICH takes leave of its launcher.
            sys.stdout.flush()
            mpi.Finalize()
            ctypes.PyDLL(None).exit(ended.code or 0)
        raise


def _pass_on_signals(relay, command):
    with suppress(OSError):
        while numbers := relay.recv(1):
            os.kill(command, numbers[0])
        os.kill(command, signal.SIGKILL)  # as the relay was


def _supervise(relay):
    message, files, *_ = socket.recv_fds(relay, 1 << 20, 4)
    if (command := os.fork()) == 0:
        relay.close()
        _become_command(json.loads(message), files)
    threading.Thread(target=_pass_on_signals, args=(relay, command), daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(command, 0)[1])
    with suppress(OSError):
        relay.send(bytes([128 - status if status < 0 else status]))
    os._exit(0)


def _serve(address, neighbour):
    if neighbour:
        with Path(f"/proc/{neighbour}/ns/net").open() as network:
            assert ctypes.CDLL(None).setns(network.fileno(), CLONE_NEWNET) == 0
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(address)
    listener.listen(64)
    print("listening", flush=True)
    while True:
        with listener.accept()[0] as relay:
            if os.fork() == 0:
                listener.close()
                _supervise(relay)


@dataclass
class WarmServer:
    address: str

    def write_python(self, folder, in_ranks=":", patches=None):
        """Put a `python` in `folder` whose `-m poet_hpc` runs here. Slurm's ranks first run the bash `in_ranks`."""
        folder.mkdir(exist_ok=True)
        (folder / "patches").write_bytes(pickle.dumps(patches))
        relay = shlex.join(map(str, [sys.executable, "-IS", RELAY, self.address, folder / "patches"]))
        lines = [
            "#!/bin/bash",
            f'[[ $1 == -m ]] || exec {sys.executable} "$@"',
            f"if [[ -n $SLURM_STEP_ID ]]; then {in_ranks}; fi",
            f'exec {relay} "${{@:3}}"',
        ]
        (folder / "python").write_text("\n".join(lines))
        (folder / "python").chmod(0o755)


@contextmanager
def warm_server(neighbour=None):
    """It joins the network of the process with the id `neighbour`, if one is given."""
    with tempfile.TemporaryDirectory() as short:  # socket paths are limited in length
        address = f"{short}/socket"
        server = Forked(_serve, address, neighbour)
        try:
            wait_for(lambda: "listening" in server.output, server)
            yield WarmServer(address)
        finally:
            server.kill()
