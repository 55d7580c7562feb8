"""Options that several commands take."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand


class TakesOverrides(TyperCommand):
    """A command for which --KEY=VALUE, anywhere on its line, is the same as KEY=VALUE after the config."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        from poet_hpc.config.documents import overrides_of_agent
        from poet_hpc.config.run import Config

        others, overrides = [], []
        for word in args:
            key, equals, _ = word.partition("=")
            if equals and key.startswith("--") and ("." in key or key[2:] in Config.model_fields):
                overrides += overrides_of_agent(word)
            elif equals and overrides and key.partition(".")[0] in Config.model_fields:
                overrides.append(word)  # so that the last of two values still wins
            else:
                others.append(word)
        return super().parse_args(ctx, [*others, *overrides])


Years = Annotated[
    str | None,
    typer.Option(
        help="Start years to use, such as 2018-2020,2023, or days, as 2011-04-01/2011-05-31.", show_default="all"
    ),
]
ReadSettings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="How to read the files: a reading key of the config's data section."
    ),
]


ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
Overrides = Annotated[
    list[str] | None, typer.Argument(metavar="[KEY=VALUE...]", help="Such as train.epochs=10, or --train.epochs=10.")
]
Observations = Annotated[
    list[str], typer.Option(metavar="FILE", help="Observations: a file, folder or quoted pattern.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
