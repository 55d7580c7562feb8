"""A run's folder: whether this config may continue it, and its checkpoints.

A checkpoint is one file, which is whole on any number of ranks and under any ZeRO stage. What was fitted before the
first step never changes. Where it is large, it is kept once, beside the checkpoints.
"""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel
from torch import Tensor

from poet_hpc.config.documents import read_document
from poet_hpc.config.run import Config, differences
from poet_hpc.errors import UserError, some_of
from poet_hpc.files import remove_drafts, write_text
from poet_hpc.models import FILE_NAME, DamagedFileError, ModelSpec, read_tensors, write_tensors

CONFIG = "config.yaml"
METRICS = "metrics.jsonl"
CURVES = "curves.png"
CHECKPOINTS = "checkpoints"

# These change how a result is computed or how long the run goes on, and so may differ when it resumes.
_FREE = {
    "epochs",
    "precision",
    "group_size",
    "trajectories_in_memory",
    "compile",
    "checkpoint_steps",
    "checkpoint_minutes",
}

log = logging.getLogger(__name__)

FORMAT = "poet-hpc checkpoint"
FORMAT_VERSION = 3
KEPT = 3
FITTED = "fitted.safetensors"
MOST_REPEATED_BYTES = 1 << 24


def _with_trunk(config: Config, trunk: str | None) -> Config:
    """And with that trunk's learning rate, unless the config names its own."""
    chosen = (config.model.trunk or trunk) if config.model.is_network else None
    model = config.model.model_copy(update={"trunk": chosen})
    train = config.train.model_copy(update={"learning_rate": config.train.first_learning_rate(chosen)})
    return config.model_copy(update={"model": model, "train": train})


def _binding(config: Config) -> dict[str, Any]:
    return {
        "data": config.data.packed_settings(),
        "model": config.model.model_dump(mode="json"),
        "train": config.train.model_dump(mode="json", exclude=_FREE),
        "deepspeed": {"gradient_clipping": config.deepspeed.get("gradient_clipping", 0)},
    }


def contradictions(config: Config) -> list[str]:
    """The keys in which the config differs from the run in its folder, so that it cannot continue that."""
    folder = config.run_dir
    if not ((folder / FILE_NAME).exists() or any((folder / CHECKPOINTS).glob("step-*"))):
        return []
    if not (folder / CONFIG).exists():
        raise UserError(f"run_dir: {folder} holds a model but not the {CONFIG} that made it. Name a new folder.")
    before = Config.checked(read_document(folder / CONFIG), str(folder / CONFIG))
    trunk = before.model.trunk or "poet"  # earlier releases had no other
    return differences(_binding(_with_trunk(before, trunk)), _binding(_with_trunk(config, trunk)))


def refuse_contradiction(config: Config) -> None:
    """For the holder of the folder's lock."""
    folder = config.run_dir
    if changes := contradictions(config):
        raise UserError(
            f"{folder} holds a run that this config contradicts: {some_of(changes)}. "
            "Set run_dir to a new folder; train.init_from can start it from the old weights."
        )
    if config.model.is_network and (folder / FILE_NAME).exists() and not any((folder / CHECKPOINTS).glob("step-*")):
        raise UserError(f"{folder} holds a model but no checkpoint to continue from. Set run_dir to a new folder.")


def claim(config: Config, spec: ModelSpec) -> None:
    config = _with_trunk(config, spec.model.trunk)
    for folder in (config.run_dir, config.run_dir / CHECKPOINTS):
        remove_drafts(folder)
    write_text(
        config.run_dir / CONFIG, yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False, allow_unicode=True)
    )


def write_metrics(folder: Path, history: list[dict[str, Any]]) -> None:
    """Rewritten whole from the checkpoint's history, so that no epoch can stand twice."""
    write_text(folder / METRICS, "".join(json.dumps(line, allow_nan=False) + "\n" for line in history))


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
