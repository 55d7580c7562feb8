"""The order of the checks, and the file that says how they went."""

import faulthandler
import logging
import os
import platform
import shutil
import sys
import traceback
import uuid
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from importlib import metadata
from pathlib import Path

from poet_hpc.errors import UserError
from poet_hpc.files import make_output_folder, write_text
from poet_hpc.parallel.identity import Identity, identify
from poet_hpc.parallel.rendezvous import is_first_to_fail
from poet_hpc.parallel.world import World, join_world
from poet_hpc.training import describe_wandb
from poet_hpc.version import __version__
from poet_hpc.workflows.selftest import cluster, job

log = logging.getLogger(__name__)

SECONDS_FOR_A_CHECK = 300
_PACKAGES = ("torch", "deepspeed", "mpi4py", "mpich", "numpy", "h5py", "netCDF4", "xarray", "wandb")
# Only these are shown, since the file may be made public and other variables can hold keys.
_VARIABLES = (
    *("SLURM_JOB_ID", "SLURM_JOB_PARTITION", "SLURM_STEP_NODELIST", "SLURM_GPUS_ON_NODE", "SLURM_CPUS_ON_NODE"),
    *("SLURM_MPI_TYPE", "MASTER_ADDR", "MASTER_PORT", "GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME", "NCCL_IB_HCA"),
    *("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "OMP_NUM_THREADS", "LOADEDMODULES", "WANDB_MODE"),
)

# Shorter than a check's own limit, so that a collective that hangs ends with its library's explanation.
TIMEOUT = timedelta(seconds=SECONDS_FOR_A_CHECK - 60)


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
        self.path = path
        self._rank = me.rank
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
        except cluster.Fault as fault:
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


def _connect(report: Report) -> World:
    joined: list[World] = []

    def join() -> str:
        joined.append(world := join_world(timeout=TIMEOUT))
        address = f", meeting at {os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}" if world.size > 1 else ""
        return f"{world.size} rank(s) on {world.nodes} node(s), started by {world.launcher}{address}"

    report.check("ranks", join, f"Check that every rank started, and set MASTER_ADDR. {cluster.NETWORK_REMEDY}")
    return joined[0]


def _check_in_folder(report: Report, world: World, scratch: Path) -> None:
    report.check("renames", partial(cluster.check_renames, world.team, scratch), cluster.FOLDER_REMEDY)
    report.check("locks", partial(cluster.check_locks, world.team, scratch), cluster.LOCK_REMEDY)
    wandb = partial(world.on_first, partial(describe_wandb, scratch))
    report.check("W&B", wandb, "Set wandb.mode=disabled in your config; metrics.jsonl keeps the same record.")
    small = job.SmallJob(world, scratch)
    report.check("packing", small.check_packing, job.JOB_REMEDY)
    for kind in job.TRAINED_KINDS:
        for precision in job.PRECISIONS:
            action = partial(small.check_gradient, kind, precision)
            report.check(f"{kind} gradient in {precision}", action, job.JOB_REMEDY)
    report.check("training", small.check_training, job.JOB_REMEDY)
    for kind in job.PREDICTED_KINDS:
        action = partial(job.check_prediction, world, scratch / "prediction", kind)
        report.check(f"{kind} prediction", action, job.JOB_REMEDY)


def run_selftest(work: Path, out: Path | None) -> None:
    """On every rank. Leaves the report in `out` and nothing in `work`, and raises a UserError if a check failed."""
    job_id = os.environ.get("SLURM_JOB_ID")
    report = Report(out or Path(f"poet-selftest-{job_id}.txt" if job_id else "poet-selftest.txt"), identify())
    if identify().rank == 0:
        make_output_folder(report.path.parent)
    log.info("The report is %s. If this stops without a verdict, its last line says what to do.", report.path)

    world = _connect(report)
    report.check("devices", partial(cluster.check_devices, world), job.JOB_REMEDY)
    report.check("collectives", partial(cluster.check_collectives, world), cluster.NETWORK_REMEDY)
    scratch = work / world.on_first(lambda: f".poet-selftest-{uuid.uuid4().hex[:8]}")
    try:
        if report.check("work folder", partial(cluster.check_sharing, world.team, scratch), cluster.FOLDER_REMEDY):
            _check_in_folder(report, world, scratch)
        else:
            report.add(
                "skipped", "renames, locks, W&B, gradients, training and prediction", "they need the work folder"
            )
    finally:
        if world.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
    report.check("MPI", partial(cluster.check_mpi, world), cluster.MPI_REMEDY)  # last, since a wrong MPI may crash

    world.team.barrier()  # the report is whole before any rank ends the job
    if report.failed:
        raise UserError(
            f"The selftest failed: {', '.join(report.failed)}. The remedies are above and in {report.path}, "
            "which you can attach to a bug report."
        )
    report.add("PASSED", "selftest", "all is well")
