"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

Years = Annotated[str | None, typer.Option(help="Start years to use, such as 2018-2020,2023.", show_default="all")]
ReadSettings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="How to read the files: a reading key of the config's data section."
    ),
]


ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
Overrides = Annotated[list[str] | None, typer.Argument(metavar="[KEY=VALUE...]", help="Such as train.epochs=10.")]
Observations = Annotated[
    list[str], typer.Option(metavar="FILE", help="Observations: a file, folder or quoted pattern.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
