"""The commands that turn a model and a raw forecast into something to issue."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.options import ReadSettings, Years
from poet_hpc.config.years import parse_years
from poet_hpc.parallel.mpi import join_team

commands = typer.Typer()


class Precision(StrEnum):
    AUTO = "auto"
    FP32 = "fp32"
    BF16 = "bf16"


@commands.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model file or a run directory.")],
    forecasts: Annotated[list[str], typer.Argument(metavar="FORECAST...", help="Files, folders or patterns.")],
    out: Annotated[Path, typer.Option(help="The file to write: .nc for NetCDF, .zarr for Zarr.")],
    years: Years = None,
    members: Annotated[int | None, typer.Option(min=1, help="Use only the first so many.", show_default="all")] = None,
    seed: Annotated[int, typer.Option(min=0, help="With start date and member id, decides the noise.")] = 0,
    precision: Annotated[Precision, typer.Option(help="auto is bfloat16 only where it is fast.")] = Precision.AUTO,
    settings: ReadSettings = None,
) -> None:
    """Correct forecasts of any ensemble size. A rerun continues from finished parts."""
    from poet_hpc.inference import prediction
    from poet_hpc.parallel import hardware

    team = join_team()
    hardware.tune_process(team.ranks_on_host())
    chosen = parse_years(years) if years is not None else None
    prediction.predict(
        model,
        forecasts,
        out,
        years=chosen,
        members=members,
        overrides=settings or (),
        seed=seed,
        precision=precision.value,
        team=team,
    )
