"""The order of the checks."""

import logging
import os
import shutil
import uuid
from datetime import timedelta
from functools import partial
from pathlib import Path

from poet_hpc.errors import UserError
from poet_hpc.files import make_output_folder
from poet_hpc.parallel.identity import identify
from poet_hpc.parallel.world import World, join_world
from poet_hpc.training import describe_wandb
from poet_hpc.workflows.selftest import folder, model, prediction, ranks
from poet_hpc.workflows.selftest.report import SECONDS_FOR_A_CHECK, Report

log = logging.getLogger(__name__)

# Shorter than a check's own limit, so that a collective that hangs ends with its library's explanation.
TIMEOUT = timedelta(seconds=SECONDS_FOR_A_CHECK - 60)


def _connect(report: Report) -> World:
    joined: list[World] = []

    def join() -> str:
        joined.append(world := join_world(timeout=TIMEOUT))
        address = f", meeting at {os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}" if world.size > 1 else ""
        return f"{world.size} rank(s) on {world.nodes} node(s), started by {world.launcher}{address}"

    report.check("ranks", join, f"Check that every rank started, and set MASTER_ADDR. {ranks.NETWORK_REMEDY}")
    return joined[0]


def _check_in_folder(report: Report, world: World, scratch: Path) -> None:
    report.check("renames", partial(folder.check_renames, world.team, scratch), folder.FOLDER_REMEDY)
    report.check("locks", partial(folder.check_locks, world.team, scratch), folder.LOCK_REMEDY)
    wandb = partial(world.on_first, partial(describe_wandb, scratch))
    report.check("W&B", wandb, "Set wandb.mode=disabled in your config; metrics.jsonl keeps the same record.")
    job = model.SmallJob(world, scratch)
    report.check("packing", job.check_packing, model.MODEL_REMEDY)
    for kind in model.KINDS:
        for precision in model.PRECISIONS:
            action = partial(job.check_gradient, kind, precision)
            report.check(f"{kind} gradient in {precision}", action, model.MODEL_REMEDY)
    report.check("training", job.check_training, model.MODEL_REMEDY)
    for kind in prediction.KINDS:
        action = partial(prediction.check_prediction, world, scratch / "prediction", kind)
        report.check(f"{kind} prediction", action, model.MODEL_REMEDY)


def run_selftest(work: Path, out: Path | None) -> None:
    """On every rank. Leaves the report in `out` and nothing in `work`, and raises a UserError if a check failed."""
    job = os.environ.get("SLURM_JOB_ID")
    report = Report(out or Path(f"poet-selftest-{job}.txt" if job else "poet-selftest.txt"), identify())
    if identify().rank == 0:
        make_output_folder(report.path.parent)
    log.info("The report is %s. If this stops without a verdict, its last line says what to do.", report.path)

    world = _connect(report)
    report.check("devices", partial(ranks.check_devices, world), model.MODEL_REMEDY)
    report.check("collectives", partial(ranks.check_collectives, world), ranks.NETWORK_REMEDY)
    scratch = work / world.on_first(lambda: f".poet-selftest-{uuid.uuid4().hex[:8]}")
    try:
        if report.check("work folder", partial(folder.check_sharing, world.team, scratch), folder.FOLDER_REMEDY):
            _check_in_folder(report, world, scratch)
        else:
            report.add(
                "skipped", "renames, locks, W&B, gradients, training and prediction", "they need the work folder"
            )
    finally:
        if world.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
    report.check("MPI", partial(ranks.check_mpi, world), ranks.MPI_REMEDY)  # last, since a wrong MPI may crash

    world.team.barrier()  # the report is whole before any rank ends the job
    if report.failed:
        raise UserError(
            f"The selftest failed: {', '.join(report.failed)}. The remedies are above and in {report.path}, "
            "which you can attach to a bug report."
        )
    report.add("PASSED", "selftest", "all is well")
