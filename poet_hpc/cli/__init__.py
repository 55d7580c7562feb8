"""The `poet-hpc` command. Commands import what they need when they run, so that --help is quick."""

import atexit
import gc
import os

import typer

from poet_hpc.cli import forecasting, scoring, starters, training
from poet_hpc.cli.messages import reported
from poet_hpc.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for module in (starters, training, forecasting, scoring):
    app.add_typer(module.commands)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"poet-hpc {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(False, "--version", help="Show the version.", callback=_show_version),
    local_rank: int = typer.Option(0, "--local_rank", hidden=True),  # the deepspeed launcher puts it before the command
) -> None:
    """Correct ensemble weather forecasts with a transformer: inspect, run, predict, outlook."""


def main() -> None:
    # OpenMP's idle threads spin for milliseconds by default, which on a shared node makes torch ten times slower.
    os.environ.setdefault("GOMP_SPINCOUNT", "1000")
    # Many parallel file systems refuse HDF5's locks. Each file that we write has one writer, under a draft's name.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    # Python would search all objects of torch and its like for cycles, a dozen times as they load and again at exit.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    with reported():
        app(prog_name="poet-hpc")
