"""A server that runs the commands of Slurm jobs in forked processes, which saves each the seconds of its imports."""

import ctypes
import json
import os
import pickle
import signal
import socket
import threading
from contextlib import suppress
from pathlib import Path

from tests.stand_ins import poet

CLONE_NEWNET = 0x40000000


def _become_command(request, files):
    for file, number in zip(files, request["files"], strict=True):
        os.dup2(file, number)
    os.environ.clear()
    os.environ.update(request["environment"])
    os.chdir(request["folder"])
    poet(*request["words"], patches=pickle.loads(Path(request["patches"]).read_bytes()))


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


def serve(home):
    """Answer relay.py at `home`/warm.socket, from inside the network of the Slurm that lives in `home`."""
    controller = (home / "controller.pid").read_text().strip()
    with Path(f"/proc/{controller}/ns/net").open() as network:
        assert ctypes.CDLL(None).setns(network.fileno(), CLONE_NEWNET) == 0
    listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    listener.bind(str(home / "warm.socket"))
    listener.listen(64)
    print("listening", flush=True)
    while True:
        with listener.accept()[0] as relay:
            if os.fork() == 0:
                listener.close()
                _supervise(relay)
