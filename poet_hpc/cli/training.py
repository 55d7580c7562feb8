"""The commands that make a model: pack and train."""

from typing import Annotated

import typer

from poet_hpc.cli.options import ConfigFile, Overrides
from poet_hpc.parallel.identity import identify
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
    local_rank: Annotated[int, typer.Option("--local_rank", hidden=True)] = 0,  # the deepspeed launcher adds it
) -> None:
    """Train a model, or resume what run_dir holds."""
    signals.listen()  # before the slow imports, so that an early signal is not fatal
    from poet_hpc.config.run import load_config

    settings = load_config(config, overrides or ())

    from poet_hpc.parallel import devices, hardware
    from poet_hpc.parallel.world import World
    from poet_hpc.training import trainer

    me = identify()
    world = World(me, devices.choose_device(me.local_rank), settings.train.group_size)
    hardware.tune_process(world.ranks_on_host)
    try:
        trainer.train(settings, world)
    except signals.Stopped:  # after any other error, closing could wait on a peer for ever
        world.close()
        raise
    world.close()
