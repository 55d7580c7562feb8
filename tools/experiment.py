"""The paper's experiment for any config: both transformers, trained on 3 and on 9 members, scored on 9 and on all.

    python tools/experiment.py CONFIG [KEY=VALUE...] --out DIR [--forecasts LARGE_ENSEMBLE] [--slurm [--flag=--nodes=2]]

As in the demo, the ensemble transformer adds no noise. The linear baselines and an audit of each transformer come
with it. A rerun continues.
"""

import shlex
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.messages import reported
from poet_hpc.cli.options import ConfigFile, Overrides
from poet_hpc.config.run import Config, load_config
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.workflows import Submission, submit_jobs
from poet_hpc.workflows.demo import KINDS

SMALL, FULL = 3, 9
SETTINGS = {"ensemble": [*KINDS["ensemble"], "train.epochs=12"]}


def repeated(flag: str, values: list[str]) -> list[str]:
    return [word for value in values for word in (flag, value)]


def run_here(jobs: list[Submission]) -> None:
    for job in jobs:
        print("== poet-hpc", shlex.join([job.command, *job.words]), flush=True)
        command = [sys.executable, "-m", "poet_hpc", job.command, *job.words]
        if status := subprocess.run(command, check=False).returncode:
            raise UserError(f"'{job.name}' ended with status {status}. A rerun continues from it.")


def plan(config: Config, arguments: list[object], forecasts: list[str], out: Path) -> list[Submission]:
    models = {f"{kind}-{size}": (kind, size) for kind, size in product(KINDS, (FULL, SMALL))}
    models |= {kind: (kind, FULL) for kind in ("bias", "mbm")}
    if not config.data.splits.test:
        raise UserError("data.splits.test is empty, so there are no years to predict and verify. Give it some.")
    years, mask = ["--years", format_years(config.data.splits.test)], config.data.static.land_sea_mask
    observations = repeated("--obs", config.data.observations)
    jobs, scored, runs = [Submission("pack", "pack", arguments, on_gpus=False)], {}, []
    for name, (kind, size) in models.items():
        run, is_network = out / name, name != kind
        settings = [f"model.kind={kind}", f"train.members={size}", f"run_dir={run}", *SETTINGS.get(kind, ())]
        jobs.append(Submission(name, "train", [*arguments, *settings], ["pack"]))
        for members in ("all", FULL) if is_network else ("all",):
            file, selection = out / f"{name}-on-{members}.nc", [] if members == "all" else ["--members", members]
            jobs.append(Submission(file.stem, "predict", [run, *forecasts, *years, *selection, "--out", file], [name]))
            scored[file.stem] = (
                f"{kind} trained on {size}, scored on {members}={file}" if is_network else f"{kind}={file}"
            )
        if is_network:
            runs += ["--run", f"{kind} trained on {size}={run}"]
            jobs.append(
                Submission(
                    f"{name}-audit", "audit", [run, *forecasts, *years, *observations, "--out", run / "audit"], [name]
                )
            )
    scoring = [*scored.values(), *observations, *repeated("--raw", forecasts), *(["--mask", mask] if mask else [])]
    return [
        *jobs,
        Submission("verify", "verify", [*scoring, *runs, "--out", out / "report"], list(scored), on_gpus=False),
    ]


def main(
    config: ConfigFile,
    out: Annotated[Path, typer.Option(help="The folder for runs, predictions and the report.")],
    overrides: Overrides = None,
    forecasts: Annotated[list[str] | None, typer.Option(help="The ensemble to score, if not data.forecasts.")] = None,
    slurm: Annotated[bool, typer.Option("--slurm", help="Submit the jobs instead of running them here.")] = False,
    flag: Annotated[list[str] | None, typer.Option(help="An sbatch flag for the jobs that use GPUs.")] = None,
) -> None:
    """Run the paper's experiment, and write one report."""
    settings = load_config(config, overrides or ())
    jobs = plan(settings, [config, *(overrides or ())], forecasts or settings.data.forecasts, out)
    if slurm:
        submit_jobs(jobs, Path(__file__).parents[1] / "slurm", flag or ())
    else:
        run_here(jobs)


if __name__ == "__main__":
    with reported():
        typer.run(main)
