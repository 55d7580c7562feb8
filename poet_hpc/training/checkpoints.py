"""Checkpoints: one file each, whole on any number of ranks and under any ZeRO stage.

What was fitted before the first step never changes. Where it is large, it is kept once, beside the checkpoints.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from torch import Tensor

from poet_hpc.errors import UserError
from poet_hpc.models import DamagedFileError, ModelSpec, read_tensors, write_tensors

log = logging.getLogger(__name__)

FORMAT = "poet-hpc checkpoint"
FORMAT_VERSION = 3
KEPT = 3
FITTED = "fitted.safetensors"
MOST_REPEATED_BYTES = 1 << 24


class Progress(BaseModel):
    """How far a run has come."""

    epochs: int = 0  # finished
    steps: int = 0  # over all epochs
    best_epoch: int = 0
    best_acrps: float | None = None
    best_loss: float | None = None  # on the validation starts; format version 1 chose by aCRPS alone
    learning_rate: float = 0.0
    plateau_best: float | None = None
    plateau_epochs: int = 0
    history: list[dict[str, Any]] = []


@dataclass(frozen=True)
class Checkpoint:
    spec: ModelSpec
    progress: Progress
    tensors: Mapping[str, Mapping[str, Tensor]]  # by section: model, average, best, moments, epoch


def _files(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.safetensors"), reverse=True)


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    flat = {f"{section}/{name}": value for section, part in checkpoint.tensors.items() for name, value in part.items()}
    fitted = [f"model/{name}" for name in checkpoint.tensors["model"] if name not in checkpoint.tensors["best"]]
    is_apart = sum(flat[key].nbytes for key in fitted) > MOST_REPEATED_BYTES
    if is_apart:
        apart = {key: flat.pop(key) for key in fitted}
        # Without a checkpoint beside it, the file is from a run that was killed or cleared away.
        if not (_files(folder) and (folder / FITTED).exists()):
            write_tensors(folder / FITTED, FORMAT, FORMAT_VERSION, {}, apart)
    header = {"spec": checkpoint.spec.model_dump(mode="json"), "progress": checkpoint.progress.model_dump()}
    path = folder / f"step-{checkpoint.progress.steps:09d}.safetensors"
    write_tensors(path, FORMAT, FORMAT_VERSION, header | {"fitted_apart": is_apart}, flat)
    for old in _files(folder)[KEPT:]:
        old.unlink()


def read_checkpoint(path: Path) -> Checkpoint:
    header, flat = read_tensors(path, FORMAT, FORMAT_VERSION)
    if header.get("fitted_apart"):
        if not path.with_name(FITTED).exists():
            raise UserError(f"{path} needs the file {FITTED} beside it, which holds its climatologies.")
        flat |= read_tensors(path.with_name(FITTED), FORMAT, FORMAT_VERSION)[1]
    tensors: dict[str, dict[str, Tensor]] = {}
    for key, value in flat.items():
        section, _, name = key.partition("/")
        tensors.setdefault(section, {})[name] = value
    return Checkpoint(ModelSpec.from_header(header["spec"]), Progress.model_validate(header["progress"]), tensors)


def newest_whole_checkpoint(folder: Path) -> Path | None:
    """Damaged ones that are newer are set aside, so that they neither count as kept nor get lost."""
    damaged: dict[Path, DamagedFileError] = {}
    for path in _files(folder):
        try:
            read_tensors(path, FORMAT, FORMAT_VERSION)
        except DamagedFileError as error:
            damaged[path] = error
            continue
        for bad, reason in damaged.items():
            log.warning("%s Falling back to the checkpoint before it, %s.", reason, path.name)
            bad.replace(bad.with_suffix(".damaged"))
        return path
    if damaged:
        raise UserError(
            f"Every checkpoint in {folder} is damaged. Restore one, or move the folder away to start afresh."
        )
    return None
