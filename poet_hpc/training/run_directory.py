"""A run's folder: what it holds, and whether this config and these shards may continue it."""

import json
from pathlib import Path
from typing import Any

import yaml

from poet_hpc.config.documents import read_document
from poet_hpc.config.run import Config, differences
from poet_hpc.errors import UserError, some_of
from poet_hpc.files import remove_drafts, write_text
from poet_hpc.models import FILE_NAME, ModelSpec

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
