"""Running checks one after another, and keeping the file that says how they went."""

import faulthandler
import logging
import os
import platform
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from poet_hpc.errors import UserError
from poet_hpc.files import write_text
from poet_hpc.parallel.identity import Identity
from poet_hpc.parallel.rendezvous import is_first_to_fail
from poet_hpc.version import __version__

log = logging.getLogger(__name__)

SECONDS_FOR_A_CHECK = 300
_PACKAGES = ("torch", "deepspeed", "mpi4py", "mpich", "numpy", "h5py", "netCDF4", "xarray", "wandb")
# Only these are shown, since the file may be made public and other variables can hold keys.
_VARIABLES = (
    *("SLURM_JOB_ID", "SLURM_JOB_PARTITION", "SLURM_STEP_NODELIST", "SLURM_GPUS_ON_NODE", "SLURM_CPUS_ON_NODE"),
    *("SLURM_MPI_TYPE", "MASTER_ADDR", "MASTER_PORT", "GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME", "NCCL_IB_HCA"),
    *("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "OMP_NUM_THREADS", "LOADEDMODULES", "WANDB_MODE"),
)


class Fault(Exception):
    """What a check found wrong, and the remedy. Every rank raises it together, so the other checks can go on."""


@contextmanager
def quietly() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)


def _software() -> list[str]:
    installed = [f"{name} {package.version}" for name in _PACKAGES for package in metadata.distributions(name=name)]
    return [
        f"poet-hpc {__version__} selftest, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        f"Python {platform.python_version()} at {sys.executable}, on {platform.platform()}",
        ", ".join(installed),
        *(f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ),
        "",
    ]


class Report:
    """Every rank keeps the same lines, and the first writes them."""

    def __init__(self, path: Path, me: Identity) -> None:
        self.path, self._rank = path, me.rank
        self._lines = _software()
        self.failed: list[str] = []

    def _write(self, *more: str) -> None:
        write_text(self.path, "\n".join([*self._lines, *more]) + "\n")

    def add(self, verdict: str, name: str, text: str) -> None:
        line = f"{verdict:<7} {name}: {text}".replace("\n", "\n" + " " * 10)
        self._lines.append(line)
        log.info("%s", line)
        if self._rank == 0:
            self._write()

    def check(self, name: str, action: Callable[[], str], remedy: str) -> bool:
        """Run `action`, which says what it saw or raises a Fault. `remedy` is for a crash or a hang."""
        if self._rank == 0:  # written beforehand, since MPI or a driver may end the process without a word
            self._write(f"FAILED  {name}: it did not finish. {remedy}")
        faulthandler.dump_traceback_later(SECONDS_FOR_A_CHECK, exit=True, file=2)
        try:
            self.add("ok", name, action())
        except Fault as fault:
            self.add("FAILED", name, str(fault))
            self.failed.append(name)
        except Exception as error:
            # The other ranks may be waiting for this one, so nothing more can be tried.
            cause = str(error) if isinstance(error, UserError) else f"{error!r}. {remedy}"
            if is_first_to_fail() is not False:
                self._write(f"FAILED  {name}, on rank {self._rank}: {cause}", "", traceback.format_exc())
            raise UserError(f"The selftest failed at '{name}': {cause} See {self.path}.") from None
        finally:
            faulthandler.cancel_dump_traceback_later()
        return name not in self.failed
