"""Submitting steps to Slurm, as jobs that wait for each other."""

import os
import subprocess
from collections.abc import Sequence
from pathlib import Path

from poet_hpc.errors import UserError
from poet_hpc.workflows.steps import Job


def _site_flags(scripts: Path, array: str) -> list[str]:
    program = f'source "$POET_SLURM_DIR/site.sh" >&2; printf "%s\\0" "${{{array}[@]}}"'
    environment = os.environ | {"POET_SLURM_DIR": str(scripts)}
    printed = subprocess.run(["bash", "-c", program], env=environment, stdout=subprocess.PIPE, text=True, check=False)
    return [flag for flag in printed.stdout.split("\0") if flag]


def submit_jobs(jobs: Sequence[Job], scripts: Path, gpu_flags: Sequence[str]) -> dict[str, str]:
    """Each job waits for those that it comes after, and is cancelled if one fails. Returns the job ids."""
    scripts = scripts.resolve()
    on_cpus, on_gpus = _site_flags(scripts, "POET_CPU_FLAGS"), [*_site_flags(scripts, "POET_GPU_FLAGS"), *gpu_flags]
    ids: dict[str, str] = {}
    for job in jobs:
        flags = [
            "--parsable",
            f"--job-name=poet-{job.name}",
            *(on_cpus if job.command in ("pack", "verify") else on_gpus),
        ]
        if job.after:
            flags += [f"--dependency=afterok:{':'.join(ids[name] for name in job.after)}", "--kill-on-invalid-dep=yes"]
        # The two training scripts differ only in their default config.
        script = scripts / ("train_traj.sh" if job.command == "train" else f"{job.command}.sh")
        environment = os.environ | {"POET_SLURM_DIR": str(scripts), "POET_HAS_SITE_FLAGS": "1"}
        answer = subprocess.run(
            ["sbatch", *flags, script, *job.words], env=environment, capture_output=True, text=True, check=False
        )
        if answer.returncode:
            if ids:
                subprocess.run(["scancel", *ids.values()], check=False)
            raise UserError(f"Slurm refused '{job.name}', so the whole chain was withdrawn: {answer.stderr.strip()}")
        ids[job.name] = answer.stdout.strip().partition(";")[0]
        print(f"{ids[job.name]} {job.name}")
    return ids
