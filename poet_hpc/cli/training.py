"""The commands that make a model, and the dashboard that shows its training."""

from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.options import ConfigFile, Overrides, TakesOverrides
from poet_hpc.parallel.mpi import join_team
from poet_hpc.training import signals

commands = typer.Typer()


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
