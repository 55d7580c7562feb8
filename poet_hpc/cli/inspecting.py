"""The `inspect` command."""

from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.options import ReadSettings
from poet_hpc.errors import UserError

commands = typer.Typer()


@commands.command()
def inspect(
    paths: Annotated[list[str], typer.Argument(help="Files, folders or patterns.", show_default=False)],
    settings: ReadSettings = None,
    write_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a starter config for these files.")
    ] = None,
) -> None:
    """Say what is understood of forecasts, observations, static fields, shards or a model."""
    from poet_hpc.config.documents import with_overrides
    from poet_hpc.config.reading import ReadOptions
    from poet_hpc.files import write_text
    from poet_hpc.ingest import next_step, starter_config, survey_files
    from poet_hpc.workflows import describe_ours

    if write_config and write_config.exists():
        raise UserError(f"{write_config} already exists. Remove it, or choose another name.")
    keys = [setting.removeprefix("data.") for setting in settings or []]
    options = ReadOptions.checked(with_overrides({}, keys), "--set")
    own_files = {path: lines for path in paths if (lines := describe_ours(Path(path)))}
    for lines in own_files.values():
        print("\n".join(lines))
    if not (paths := [path for path in paths if path not in own_files]):
        if write_config:
            raise UserError("--write-config needs forecast and observation files, not shards or a model.")
        return
    survey = survey_files(paths, options)
    print("\n".join(survey.lines))
    if write_config:
        try:
            write_text(write_config, starter_config(survey, paths, options))
        except OSError as error:
            raise UserError(f"Cannot write {write_config}: {error.strerror}. Choose another place.") from None
        print(next_step(survey, str(write_config)))
