"""Seeded synthetic reforecasts of any size. The paper's shape is --grid 73 144 --fields 18 --starts-per-year 48."""

from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.messages import reported
from poet_hpc.config.years import parse_years
from poet_hpc.fields.periods import calendar_years
from poet_hpc.idealized.synthetic import Planet, Size


def main(
    out: Annotated[Path, typer.Option(help="The folder for reforecasts/, observations/, static.nc and best.json.")],
    years: str = "2001-2016",
    starts_per_year: int = 12,
    members: Annotated[int, typer.Option(min=1)] = 9,
    leads: Annotated[int, typer.Option(min=1)] = 6,
    grid: Annotated[tuple[int, int], typer.Option(help="Latitudes and longitudes.")] = (16, 30),
    fields: Annotated[int, typer.Option(help="How many of the paper's 18 fields.")] = 2,
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Write synthetic reforecasts, observations, static fields and each year's best possible aCRPS."""
    first, *_, last = 2 * calendar_years(parse_years(years))
    Planet(Size(range(first, last + 1), starts_per_year, members, leads, grid, fields), seed).write(out)


if __name__ == "__main__":
    with reported():
        typer.run(main)
