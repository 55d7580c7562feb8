"""Being asked to stop: SIGUSR1 is Slurm's time-limit warning, SIGTERM its cancellation."""

import logging
import os
import re
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger(__name__)

# Set by the job scripts, so that a run in an interactive allocation never requeues it.
REQUEUE_VARIABLE = "POET_HPC_REQUEUE"

_received: set[int] = set()
_progress = threading.Event()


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


def note_progress() -> None:
    """This job has saved work that the next need not do again. Without that, a requeued job would only repeat it."""
    _progress.set()


def _own_job() -> str | None:
    # One task of an array has the array's own number as its SLURM_JOB_ID, and that would requeue them all.
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def _longer_limit(job: str) -> str:
    """The advice for a job that was too short. Unfinished work cannot tell its length, so the limit is doubled."""
    facts = subprocess.run(["scontrol", "show", "job", job], capture_output=True, text=True, check=False).stdout
    limit = re.search(r"\bTimeLimit=((?:(\d+)-)?(\d+):(\d+):\d+)", facts)
    if not limit:
        return "It needs a longer time limit, or more ranks."
    days, hours, minutes = (int(part or 0) for part in limit.groups()[1:])
    doubled = 2 * (60 * (24 * days + hours) + minutes)
    return (
        f"It needs a longer time limit than {limit[1]}, since the warning comes before the limit. "
        f"Submit it again with --time={doubled // 60}:{doubled % 60:02d}:00, or with more ranks."
    )


def requeue_if_warned(stopped: Stopped) -> None:
    """Put this job back in the queue if its time is up, but not if it was cancelled or would get no further."""
    job = _own_job()
    if not job or os.environ.get(REQUEUE_VARIABLE) != "1" or signal.SIGTERM in (stopped.number, received()):
        return
    if not _progress.is_set():
        log.error(
            "error: job %s saved nothing in the time that it had, so it is not requeued. %s", job, _longer_limit(job)
        )
        return
    log.info("Requeueing job %s.", job)
    if subprocess.run(["scontrol", "requeue", job], check=False).returncode:
        log.warning("Slurm did not requeue the job. Submit it again to continue.")


@contextmanager
def stopping_at_once(
    rank: int, work: str, finished: Callable[[], object] = lambda: None, before_exit: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """For long `work` that has no checkpoint, such as fitting: SIGTERM ends it, and SIGUSR1 requeues the job.

    Work that is saved piece by piece tells which pieces are `finished`, and a change in them counts as progress.
    A program that has not asked to `listen` keeps its own handlers.
    """
    if signal.getsignal(signal.SIGUSR1) is not _note or threading.current_thread() is not threading.main_thread():
        yield
        return
    finished_before = finished()

    def note_new_pieces() -> None:
        if finished() != finished_before:
            note_progress()

    def stop(number: int, _: object) -> None:
        stopped = Stopped(number, f"while {work}, with the finished files kept")
        log.info("%s", stopped)
        note_new_pieces()
        before_exit()
        requeue_if_warned(stopped)
        os._exit(stopped.status)  # an exception could be caught by whichever library is running

    handlers: dict[int, Any] = {signal.SIGTERM: signal.SIG_DFL, signal.SIGUSR1: signal.SIG_IGN if rank else stop}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        if rank == 0 and received():
            stop(received(), None)
        yield
        note_new_pieces()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
