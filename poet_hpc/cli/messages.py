"""How a command speaks, and how it ends when something is wrong."""

import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from poet_hpc.errors import UserError
from poet_hpc.parallel.identity import Identity, identify
from poet_hpc.parallel.mpi import abort_team
from poet_hpc.parallel.rendezvous import is_first_to_fail
from poet_hpc.training import Stopped

USER_ERROR = 2
TURN_SECONDS = 4  # long enough for a launcher to end the other ranks after one has failed

# What gloo says on the ranks that outlive a failed one.
_PEER_IS_GONE = ("Connection closed by peer", "Connection reset by peer", "Broken pipe")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno == logging.WARNING else "") + record.getMessage()


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, UserError):
        return USER_ERROR, str(error)
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
        where = f" at {error.filename}" if error.filename else ""
        return USER_ERROR, f"{error.strerror}{where}. Files that were finished before are whole."
    if isinstance(error, RuntimeError) and any(words in str(error) for words in _PEER_IS_GONE):
        return 1, "Another rank has ended, so this one stops too. If it left no message, it was killed."
    return 1, "".join(traceback.format_exception(error)).rstrip()


def _end_all_ranks(me: Identity, status: int, message: str) -> NoReturn:
    """Most errors are every rank's, and the others follow from one. So only one rank says why the job ends."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # training would catch it, and outlive the launcher's request
    is_first = is_first_to_fail()
    if is_first is None and me.rank:
        # With nobody to ask, ranks take turns: the launcher ends those that are still waiting.
        time.sleep(TURN_SECONDS * (1 + (me.rank - 1) % 8))
    if is_first is False:
        time.sleep(TURN_SECONDS)
    else:
        print(f"error on rank {me.rank}: {message}", file=sys.stderr, flush=True)
        time.sleep(TURN_SECONDS / 4)  # for the launcher to pass the message on, and for slower ranks to hear of it
    abort_team(status)
    os._exit(status)  # a normal exit could wait for ever on peers that are in a collective


@contextmanager
def reported() -> Iterator[None]:
    me = identify()
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log = logging.getLogger("poet_hpc")
    log.addHandler(handler)
    log.setLevel(logging.INFO if me.rank == 0 else logging.ERROR)
    try:
        yield
    except Stopped as stopped:
        log.info("%s", stopped)
        sys.exit(stopped.status)
    except Exception as error:
        status, message = _explain(error)
        if me.size > 1:
            _end_all_ranks(me, status, message)
        print(f"error: {message}", file=sys.stderr)
        sys.exit(status)
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
