"""`poet-hpc dashboard`, under its former name."""

import typer

from poet_hpc.cli.messages import reported
from poet_hpc.cli.training import dashboard as main
from poet_hpc.training import build_dashboard as build

__all__ = ["build", "main"]

if __name__ == "__main__":
    with reported():
        typer.run(main)
