"""Submitting steps to Slurm as jobs that wait for each other."""

import os
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from poet_hpc.errors import UserError

# What a new job would otherwise inherit from the one that submits it. common.sh has the same rule.
_OF_THIS_JOB = ("SLURM_", "SRUN_", "PMI_", "PMIX_")
_OF_THE_SITE = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
# The two training scripts differ only in their default config.
_SCRIPTS = {"train": "train_traj.sh"}
_OUR_SCRIPTS = Path(__file__).parents[1] / "examples" / "slurm"
_COUNTING_TASKS = ("--ntasks", "-n")
PACKING_TASKS = 8  # as in pack.sh


@dataclass(frozen=True)
class Submission:
    """A poet-hpc command, which waits for the jobs that it comes `after`."""

    name: str
    command: str
    arguments: Sequence[object]
    after: Sequence[str] = ()
    on_gpus: bool = True

    @property
    def words(self) -> list[str]:
        return [str(argument) for argument in self.arguments]


def _site_flags(scripts: Path, array: str) -> list[str]:
    program = f'source "$POET_SLURM_DIR/site.sh" >&2; printf "%s\\0" "${{{array}[@]}}"'
    environment = os.environ | {"POET_SLURM_DIR": str(scripts)}
    printed = subprocess.run(["bash", "-c", program], env=environment, stdout=subprocess.PIPE, text=True, check=False)
    return [flag for flag in printed.stdout.split("\0") if flag]


def _environment_of_new_jobs(scripts: Path) -> dict[str, str]:
    inherited = dict(os.environ)
    if "SLURM_JOB_ID" in inherited:
        inherited = {
            name: value
            for name, value in inherited.items()
            if name.startswith(_OF_THE_SITE) or not name.startswith(_OF_THIS_JOB)
        }
    # Only variables named SLURM_* reach a job under --export=NONE. Scripts copied from an older version read the rest.
    return inherited | {"SLURM_POET_DIR": str(scripts), "POET_SLURM_DIR": str(scripts), "POET_HAS_SITE_FLAGS": "1"}


def submit_jobs(jobs: Sequence[Submission], scripts: Path, gpu_flags: Sequence[str]) -> dict[str, str]:
    """Each job waits for those that it comes after, and is cancelled if one fails. Returns the job ids."""
    scripts = scripts.resolve()
    for_cpus = _site_flags(scripts, "POET_CPU_FLAGS")
    for_gpus = [*_site_flags(scripts, "POET_GPU_FLAGS"), *gpu_flags]
    environment = _environment_of_new_jobs(scripts)
    ids: dict[str, str] = {}
    for job in jobs:
        flags = ["--parsable", f"--job-name=poet-{job.name}", *(for_gpus if job.on_gpus else for_cpus)]
        if job.name == "pack" and not any(flag.startswith(_COUNTING_TASKS) for flag in flags):
            flags.append(f"--ntasks={PACKING_TASKS}")
        if job.after:
            flags += [f"--dependency=afterok:{':'.join(ids[name] for name in job.after)}", "--kill-on-invalid-dep=yes"]
        script = scripts / _SCRIPTS.get(job.command, f"{job.command}.sh")
        if not script.exists():  # a folder that was copied from an older version; its site.sh still applies
            script = _OUR_SCRIPTS / script.name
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
