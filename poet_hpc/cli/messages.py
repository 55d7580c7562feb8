"""How a command speaks, and how it ends when something is wrong."""

import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from poet_hpc.errors import UserError
from poet_hpc.parallel.identity import identify
from poet_hpc.parallel.mpi import abort_team
from poet_hpc.training import Stopped

USER_ERROR = 2
TRY_AGAIN = 75  # EX_TEMPFAIL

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
        sys.exit(128 + signal.SIGTERM if stopped.number == signal.SIGTERM else TRY_AGAIN)
    except Exception as error:
        status, message = _explain(error)
        if me.size == 1:
            print(f"error: {message}", file=sys.stderr)
            sys.exit(status)
        if me.rank:
            time.sleep(2)  # most errors are every rank's: let the first say it, and its launcher end the rest
        print(f"error on rank {me.rank}: {message}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # for the launcher to pass the message on
        abort_team(status)
        os._exit(status)  # a normal exit could wait for ever on peers that are in a collective
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
