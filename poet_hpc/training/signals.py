"""Being asked to stop: SIGUSR1 is Slurm's time-limit warning, SIGTERM its cancellation."""

import logging
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger(__name__)

# Set by the job scripts, so that a run in an interactive allocation never requeues it.
REQUEUE_VARIABLE = "POET_HPC_REQUEUE"

_received: set[int] = set()


class Stopped(Exception):
    """The work has stopped because of a signal, with what it has done so far saved."""

    def __init__(self, number: int, when: str = "after a checkpoint") -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name} {when}. The same command continues.")
        self.number = number
        self.status = 128 + number if number == signal.SIGTERM else os.EX_TEMPFAIL


def _note(number: int, _: object) -> None:
    _received.add(number)


def listen() -> None:
    """From now on the two signals are only noted, and training stops at its next step."""
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, _note)


def received() -> int:
    """The signal, or 0. A cancellation outranks a warning."""
    return signal.SIGTERM if signal.SIGTERM in _received else max(_received, default=0)


def _own_job() -> str | None:
    # One task of an array has the array's own number as its SLURM_JOB_ID, and that would requeue them all.
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def requeue_if_warned(stopped: Stopped) -> None:
    """Put this job back in the queue if its time is up, but not if it was cancelled."""
    job = _own_job()
    if job and os.environ.get(REQUEUE_VARIABLE) == "1" and signal.SIGTERM not in (stopped.number, received()):
        log.info("Requeueing job %s.", job)
        if subprocess.run(["scontrol", "requeue", job], check=False).returncode:
            log.warning("Slurm did not requeue the job. Submit it again to continue.")


@contextmanager
def stopping_at_once(rank: int) -> Iterator[None]:
    """For long work that has no checkpoint, such as packing or fitting: SIGTERM ends it, and SIGUSR1 requeues the job.

    A program that has not asked to `listen` keeps its own handlers.
    """
    if signal.getsignal(signal.SIGUSR1) is not _note or threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, _: object) -> None:
        stopped = Stopped(number, "with the finished files kept")
        log.info("%s", stopped)
        requeue_if_warned(stopped)
        os._exit(stopped.status)  # an exception could be caught by whichever library is running

    handlers: dict[int, Any] = {signal.SIGTERM: signal.SIG_DFL, signal.SIGUSR1: signal.SIG_IGN if rank else stop}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        if rank == 0 and received():
            stop(received(), None)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
