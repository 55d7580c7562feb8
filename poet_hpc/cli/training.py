"""The commands that make a model: pack and train."""

from typing import Annotated

import typer

from poet_hpc.cli.options import ConfigFile, Overrides
from poet_hpc.parallel.mpi import join_team
from poet_hpc.training import signals

commands = typer.Typer()


@commands.command()
def pack(config: ConfigFile, overrides: Overrides = None) -> None:
    """Turn forecast and observation files into shards for training. A rerun continues."""
    from poet_hpc.config.run import load_config
    from poet_hpc.shards import packer

    packer.pack(load_config(config, overrides or ()).data, join_team())


@commands.command()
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


@commands.command(hidden=True)
def preflight(config: ConfigFile, overrides: Overrides = None) -> None:
    """What a job script checks before it starts any rank: that the config is sound, and its files are there."""
    from poet_hpc.config.run import load_config
    from poet_hpc.workflows import require_inputs

    require_inputs(load_config(config, overrides or ()))
