"""The paths on a command line: labelled forecasts, run directories and the output folder."""

import glob
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from poet_hpc.errors import UserError


def labelled(arguments: Sequence[str], reserved: Sequence[str] = ()) -> dict[str, str]:
    """LABEL=PATH or PATH arguments by label. A bare path is called by its stem, or in full if that is ambiguous."""
    pairs = [_split(argument) for argument in arguments]
    stems = [label or _stem(path) for label, path in pairs]
    found: dict[str, str] = {}
    for (label, path), stem in zip(pairs, stems, strict=True):
        label = label or (stem if [*stems, *reserved].count(stem) == 1 else path)
        if label in found:
            raise UserError(f"'{label}' is given twice. Give each its own label, as LABEL=PATH.")
        found[label] = path
    return found


def _split(argument: str) -> tuple[str, str]:
    label, equals, path = argument.partition("=")
    # A path may hold '=' itself, as in year=2020/forecast.nc.
    if not equals or os.path.lexists(argument) or glob.glob(argument):  # noqa: PTH207
        return "", argument
    if not label.strip() or not label.isprintable() or not path:
        raise UserError(f"{argument!r} is neither a path nor LABEL=PATH with a printable label.")
    return label, path


def _stem(path: str) -> str:
    if not os.path.lexists(path):  # a pattern
        return path
    return (Path(path).resolve().name if Path(path).is_dir() else Path(path).stem) or path


def read_history(run: Path) -> list[dict[str, Any]]:
    """The lines of a run directory's metrics.jsonl."""
    path = run.expanduser() / "metrics.jsonl"
    try:
        # What follows the last line break may still be being written.
        lines = [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n")[:-1] if line.strip()]
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Give --run the run_dir of a training.") from None
    except ValueError as error:
        raise UserError(f"{path} is damaged ({error}). Leave this --run out.") from None
    return [line for line in lines if isinstance(line, dict) and "epoch" in line]


@dataclass(frozen=True)
class Audit:
    result: dict[str, Any]
    figure: Path | None


def read_audit(folder: Path) -> Audit:
    """What `audit` wrote."""
    path, figure = folder / "audit.json", folder / "audit.png"
    try:
        result = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        result = None
    if not isinstance(result, dict) or "verdict" not in result:
        raise UserError(f"{path} is missing or damaged. Run `audit` with --out {folder} first.")
    return Audit(result, figure if figure.is_file() else None)
