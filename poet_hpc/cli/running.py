"""The commands that do the whole job."""

from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.options import ConfigFile, Overrides

commands = typer.Typer()


@commands.command(hidden=True)
def submit(
    config: ConfigFile,
    overrides: Overrides = None,
    scripts: Annotated[Path, typer.Option()] = Path("slurm"),
    flag: Annotated[list[str] | None, typer.Option()] = None,
) -> None:
    """The inside of slurm/submit.sh."""
    from poet_hpc.config.run import load_config
    from poet_hpc.workflows import main_chain, submit_jobs

    jobs = main_chain(load_config(config, overrides or ()), [config, *(overrides or ())])
    submit_jobs(jobs, scripts, flag or ())
