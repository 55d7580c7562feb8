"""The commands that do the whole job."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from poet_hpc.cli.options import ConfigFile, Overrides
from poet_hpc.parallel.identity import identify
from poet_hpc.parallel.mpi import join_team
from poet_hpc.training import signals

if TYPE_CHECKING:
    from poet_hpc.parallel.world import World

commands = typer.Typer()

Folds = Annotated[
    int | None, typer.Option(metavar="K", help="Cross-validate in K blocks of years, then fit the model on all years.")
]
PastOnly = Annotated[bool, typer.Option("--past-only", help="Let each fold learn only from the years before it.")]


@commands.command()
def run(
    config: ConfigFile,
    overrides: Overrides = None,
    folds: Folds = None,
    past_only: PastOnly = False,
    step: Annotated[str | None, typer.Option(metavar="NAME", help="Do only this step, as a Slurm job does.")] = None,
) -> None:
    """Do the whole job: pack, train, fit baselines, predict, audit and verify. A rerun redoes only what has changed."""
    signals.listen()  # before the slow imports, so that an early signal is not fatal
    from poet_hpc import workflows
    from poet_hpc.config.run import load_config

    settings = load_config(config, overrides or ())
    steps = workflows.list_steps(settings, folds, past_only)
    on_gpus = step is None or workflows.find_step(steps, step).on_gpus

    @cache
    def world() -> "World":
        from poet_hpc.parallel.world import join_world

        return join_world(settings.train.group_size)

    # The ranks of torchrun and deepspeed have no MPI, so all that may train talk through torch.
    team = world().team if identify().size > 1 and on_gpus else join_team()
    ranks = workflows.Ranks(team, world)
    workflows.run_steps(settings, folds, past_only, ranks, step)
    if team.rank == 0 and step in (None, steps[-1].name):
        print("", *workflows.conclude(settings, folds), sep="\n")


@commands.command(hidden=True)
def submit(
    config: ConfigFile,
    overrides: Overrides = None,
    folds: Folds = None,
    past_only: PastOnly = False,
    scripts: Annotated[Path, typer.Option()] = Path("slurm"),
    flag: Annotated[list[str] | None, typer.Option()] = None,
) -> None:
    """The inside of slurm/submit.sh."""
    from poet_hpc.config.run import load_config
    from poet_hpc.workflows import Job, list_steps, require_inputs, submit_jobs

    settings = load_config(config, overrides or ())
    steps = list_steps(settings, folds, past_only)
    require_inputs(settings)
    arguments = [config, *(overrides or ()), *([f"--folds={folds}"] if folds else []), *["--past-only"] * past_only]
    jobs = [Job(step.name, "run", [*arguments, f"--step={step.name}"], step.after, step.on_gpus) for step in steps]
    submit_jobs(jobs, scripts, flag or ())
