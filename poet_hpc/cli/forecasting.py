"""The commands that turn a model and a raw forecast into something to issue."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.options import Observations, Out, ReadSettings, Years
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
    out: Annotated[
        Path,
        typer.Option(help="The file to write: .nc, .grib2 or .zarr. With {start} in its name, a file for each start."),
    ],
    years: Years = None,
    members: Annotated[int | None, typer.Option(min=1, help="Use only the first so many.", show_default="all")] = None,
    seed: Annotated[int, typer.Option(min=0, help="With start date and member id, decides the noise.")] = 0,
    draws: Annotated[
        int | None, typer.Option(min=1, help="Corrected members for each raw one.", show_default="the model's")
    ] = None,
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
        draws=draws,
        precision=precision.value,
        team=team,
    )


@commands.command()
def outlook(
    forecast: Annotated[list[str], typer.Argument(metavar="FORECAST...", help="The files of one corrected ensemble.")],
    obs: Observations,
    climate: Annotated[str, typer.Option(metavar="YEARS", help="The years of the climate, such as 1991-2020.")],
    out: Out,
    scores: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Show skill, from the folder of `run --folds K` or `verify`.")
    ] = None,
    label: Annotated[
        str | None, typer.Option(help="Which forecast of the scores this is.", show_default="that of the same kind")
    ] = None,
    raw: Annotated[list[str] | None, typer.Option(metavar="FILE", help="The raw forecast, for the plumes.")] = None,
    place: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LAT,LON", help="A place, or a station's id or name, to draw a plume for; may be repeated."
        ),
    ] = None,
    box: Annotated[
        list[str] | None, typer.Option(metavar="NAME=S,N,W,E", help="The same for the mean of a box.")
    ] = None,
    quantiles: Annotated[
        str | None, typer.Option(metavar="Q,Q...", help="Of the climate, such as 0.1,0.9.", show_default="terciles")
    ] = None,
    threshold: Annotated[
        list[str] | None, typer.Option(metavar="VALUE", help="A fixed limit, such as '25 degC'; may be repeated.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="DATE", help="Use only this start.", show_default="all; the page has the last")
    ] = None,
    years: Years = None,
    target: Annotated[str | None, typer.Option(help="The field to use, if the files hold several.")] = None,
    note: Annotated[
        str, typer.Option(metavar="TEXT", help="A line for the page and each map, such as your name.")
    ] = "",
    settings: ReadSettings = None,
) -> None:
    """Turn a forecast into chances against the observed climate, and a page of maps to issue."""
    from poet_hpc.products import issue_outlook

    if join_team().rank:  # one process is quick enough
        return
    sentences = issue_outlook(
        forecast,
        obs,
        parse_years(climate),
        out,
        note=note,
        quantiles=[] if quantiles is None else quantiles.split(","),
        thresholds=threshold or (),
        places=place or (),
        boxes=box or (),
        raw=raw,
        scores=scores,
        label=label,
        start=start,
        years=None if years is None else parse_years(years),
        target=target,
        overrides=settings or (),
    )
    print(*sentences, f"Wrote {out / 'outlook.html'} and outlook.nc", sep="\n")
