"""Ways to begin: the demo, and copies of the example files."""

from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.errors import UserError, some_of
from poet_hpc.files import atomic

commands = typer.Typer()

EXAMPLES = Path(__file__).parents[1] / "examples"


@commands.command()
def demo(out: Annotated[Path, typer.Option(help="The folder to work in.")] = Path("demo")) -> None:
    """Run the whole job on synthetic data, and show the trap."""
    from poet_hpc.workflows import run_demo

    run_demo(EXAMPLES / "configs" / "demo.yaml", out)


@commands.command()
def examples(out: Annotated[Path, typer.Option(help="The folder to copy them to.")] = Path()) -> None:
    """Copy the example configs/, slurm/ and launch/ folders. Nothing is overwritten."""
    copies = {out / path.relative_to(EXAMPLES): path for path in sorted(EXAMPLES.glob("*/*.*"))}
    if changed := [str(to) for to, path in copies.items() if to.exists() and to.read_bytes() != path.read_bytes()]:
        raise UserError(f"{some_of(changed)} would be overwritten. Name another folder with --out.")
    for to, path in copies.items():
        with atomic(to) as draft:
            draft.write_bytes(path.read_bytes())
            draft.chmod(0o755 if path.suffix == ".sh" else 0o644)
    print(f"Copied configs/, slurm/ and launch/ to {out.resolve()}")
