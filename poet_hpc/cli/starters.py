"""Ways to begin: a look at files, the demo, a test of the cluster, and copies of the example files."""

import shlex
import sysconfig
from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.options import ReadSettings
from poet_hpc.errors import UserError, some_of
from poet_hpc.files import atomic

commands = typer.Typer()

EXAMPLES = Path(__file__).parents[1] / "examples"


@commands.command()
def inspect(
    paths: Annotated[list[str], typer.Argument(help="Files, folders or patterns.", show_default=False)],
    settings: ReadSettings = None,
    write_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a starter config for these files.")
    ] = None,
) -> None:
    """Say what is understood of forecasts, observations, static fields, shards or a model."""
    from poet_hpc.config.reading import ReadOptions, with_settings
    from poet_hpc.files import write_text
    from poet_hpc.ingest import next_step, starter_config, survey_files
    from poet_hpc.workflows import describe_own_file

    if write_config and write_config.exists():
        raise UserError(f"{write_config} already exists. Remove it, or choose another name.")
    options = ReadOptions.checked(with_settings({}, settings), "--set")
    own_files = {path: lines for path in paths if (lines := describe_own_file(Path(path)))}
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


def _content_of_copy(path: Path) -> bytes:
    """A copied site.sh names this environment, so that jobs find it even where they inherit nothing."""
    here = shlex.quote(sysconfig.get_path("scripts"))
    return path.read_bytes().replace(b"POET_BIN=$POET_SLURM_DIR/../.venv/bin", f"POET_BIN={here}".encode())


@commands.command()
def demo(out: Annotated[Path, typer.Option(help="The folder to work in.")] = Path("demo")) -> None:
    """Run the whole job on synthetic data, show the trap, and make an outlook."""
    from poet_hpc.workflows import run_demo

    run_demo(EXAMPLES / "configs" / "demo.yaml", out)


@commands.command()
def selftest(
    work: Annotated[Path, typer.Option(help="A folder on the file system where your runs will be.")] = Path(),
    out: Annotated[
        Path | None, typer.Option(help="The report to write.", show_default="poet-selftest[-JOBID].txt")
    ] = None,
    local_rank: Annotated[int, typer.Option("--local_rank", hidden=True)] = 0,  # the deepspeed launcher adds it
) -> None:
    """Check the ranks, devices, network, MPI and file system of this allocation. It needs no data."""
    from poet_hpc.workflows import run_selftest

    run_selftest(work, out)


@commands.command()
def examples(out: Annotated[Path, typer.Option(help="The folder to copy them to.")] = Path()) -> None:
    """Copy the example configs/, slurm/ and launch/ folders. Nothing is overwritten."""
    copies = {out / path.relative_to(EXAMPLES): _content_of_copy(path) for path in sorted(EXAMPLES.glob("*/*.*"))}
    if changed := [str(to) for to, content in copies.items() if to.exists() and to.read_bytes() != content]:
        raise UserError(f"{some_of(changed)} would be overwritten. Name another folder with --out.")
    for to, content in copies.items():
        with atomic(to) as draft:
            draft.write_bytes(content)
            draft.chmod(0o755 if to.suffix == ".sh" else 0o644)
    print(f"Copied configs/, slurm/ and launch/ to {out.resolve()}")
