"""The commands that take a config: the whole job, its first steps, its dashboard, and its way into Slurm."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from poet_hpc.cli.options import ConfigFile, Overrides, TakesOverrides
from poet_hpc.parallel.identity import identify
from poet_hpc.parallel.mpi import ALONE, join_team
from poet_hpc.training import signals

if TYPE_CHECKING:
    from poet_hpc.parallel.world import World

commands = typer.Typer()

Folds = Annotated[
    int | None, typer.Option(metavar="K", help="Cross-validate in K blocks of years, then fit the model on all years.")
]
PastOnly = Annotated[bool, typer.Option("--past-only", help="Let each fold learn only from the years before it.")]
OneStep = Annotated[str | None, typer.Option(metavar="NAME", help="Do only this step, as a Slurm job does.")]


@commands.command(cls=TakesOverrides)
def run(
    config: ConfigFile,
    overrides: Overrides = None,
    folds: Folds = None,
    past_only: PastOnly = False,
    step: OneStep = None,
) -> None:
    """Do the whole job: pack, train, fit baselines, predict, audit and verify. A rerun redoes only what has changed."""
    signals.listen()  # before the slow imports, so that an early signal is not fatal
    from poet_hpc import workflows
    from poet_hpc.config.run import load_config

    settings = load_config(config, overrides or ())
    steps = workflows.list_steps(settings, folds, past_only)
    trains = step is None or workflows.find_step(steps, step).trains

    @cache
    def world() -> "World":
        from poet_hpc.parallel.world import join_hosts, join_world

        return join_world(settings.train.group_size) if trains else join_hosts()

    # The ranks of torchrun and deepspeed have no MPI, so those of every launcher talk through torch.
    team = world().team if identify().size > 1 else ALONE
    ranks = workflows.Ranks(team, world)
    workflows.run_steps(settings, folds, past_only, ranks, step)
    if team.rank == 0 and step in (None, steps[-1].name):
        print("", *workflows.conclude(settings, folds), sep="\n")


@commands.command(cls=TakesOverrides)
def pack(config: ConfigFile, overrides: Overrides = None) -> None:
    """Turn forecast and observation files into shards for training. A rerun continues."""
    from poet_hpc.config.run import load_config
    from poet_hpc.shards import packer

    packer.pack(load_config(config, overrides or ()).data, join_team())


@commands.command(cls=TakesOverrides)
def train(
    config: ConfigFile,
    overrides: Overrides = None,
    pack: Annotated[bool, typer.Option("--pack", help="First pack any shards that are missing.")] = False,
    local_rank: Annotated[int, typer.Option("--local_rank", hidden=True)] = 0,  # the deepspeed launcher adds it
) -> None:
    """Train a model, or resume what run_dir holds."""
    signals.listen()  # before the slow imports, so that an early signal is not fatal
    from poet_hpc.config.run import load_config

    settings = load_config(config, overrides or ())

    from poet_hpc import training, workflows
    from poet_hpc.parallel.world import join_world

    world = join_world(settings.train.group_size)
    if pack:
        with signals.stopping_at_once(world.rank, "packing", lambda: workflows.finished_shards(settings.data)):
            workflows.pack_if_missing(settings.data, world.team)
    training.train(settings, world)


@commands.command()
def dashboard(
    entity: Annotated[str, typer.Argument(help="Your W&B user or team.")],
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CONFIG|RUN_DIR]", help="Gives the leads and project.", show_default="my.yaml, work/run"
        ),
    ] = None,
    project: Annotated[str | None, typer.Option(help="Another W&B project.")] = None,
    leads: Annotated[int | None, typer.Option(min=1, help="Another number of leads.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Only write its definition, as JSON. That needs no server.")
    ] = None,
) -> None:
    """Save a dashboard in your W&B project, and print its address."""
    from poet_hpc import training, workflows
    from poet_hpc.files import write_text

    workspace = workflows.dashboard_of(entity, source, project, leads)
    if out:
        write_text(out, training.dashboard_as_json(workspace))
        print(f"Wrote {out}")
    else:
        print(training.save_dashboard(workspace))


@commands.command(cls=TakesOverrides, hidden=True)
def preflight(
    config: ConfigFile,
    overrides: Overrides = None,
    folds: Folds = None,
    past_only: PastOnly = False,
    step: OneStep = None,
) -> None:
    """What a job script checks before it starts any rank: that the config is sound, and its files are there."""
    from poet_hpc.config.run import load_config
    from poet_hpc.workflows import list_steps, require_inputs

    settings = load_config(config, overrides or ())
    if folds is not None or past_only:
        list_steps(settings, folds, past_only)
    if step in (None, "pack"):  # later steps may find their shards elsewhere
        require_inputs(settings)


@commands.command(cls=TakesOverrides, hidden=True)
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
    from poet_hpc.workflows import Submission, list_steps, require_inputs, submit_jobs

    settings = load_config(config, overrides or ())
    steps = list_steps(settings, folds, past_only)
    require_inputs(settings)
    arguments = [config, *(overrides or ()), *([f"--folds={folds}"] if folds else []), *["--past-only"] * past_only]
    jobs = [
        Submission(step.name, "run", [*arguments, f"--step={step.name}"], step.after, step.on_gpus) for step in steps
    ]
    submit_jobs(jobs, scripts, flag or ())
