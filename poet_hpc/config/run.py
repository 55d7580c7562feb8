"""A whole config."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from poet_hpc.config.data import DataConfig, Location
from poet_hpc.config.deepspeed import working_keys
from poet_hpc.config.documents import read_document, with_overrides
from poet_hpc.config.model import ModelConfig
from poet_hpc.config.section import Settings
from poet_hpc.config.training import TrainConfig, WandbConfig
from poet_hpc.errors import UserError


class Config(Settings):
    data: DataConfig
    model: ModelConfig = ModelConfig()
    train: TrainConfig = TrainConfig()
    wandb: WandbConfig = WandbConfig()
    deepspeed: dict[str, Any] = Field(
        {},
        description="DeepSpeed's keys, such as `{zero_optimization: {stage: 1}}`, or the name of a `ds_config.json`.",
    )
    run_dir: Location = Field(Path("work/run"), description="The folder for checkpoints, metrics and the model file.")

    @field_validator("deepspeed", mode="before")
    @classmethod
    def _read_a_file(cls, given: Any) -> Any:
        return _deepspeed_section(given)


def _deepspeed_section(given: Any) -> Any:
    if isinstance(given, str):
        return read_document(Path(given).expanduser())
    return {} if given is None else given


def sweep_trial() -> str | None:
    """The id of the W&B run that a sweep's agent has started this process for."""
    trial = os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None
    if trial and not re.fullmatch(r"[\w-]+", trial):
        raise UserError(f"WANDB_RUN_ID is {trial!r}, which cannot name a trial's folder.")
    return trial


def load_config(path: Path, overrides: Iterable[str] = ()) -> Config:
    """The config of a job that is about to start. Each trial of a sweep gets a folder of its own within `run_dir`."""
    document = read_document(path)
    for override in overrides:
        if override.startswith("deepspeed."):
            document["deepspeed"] = _deepspeed_section(document.get("deepspeed"))
        document = with_overrides(document, [override])
    config = Config.checked(document, str(path))
    # This is no validator of Config, since the config that an older run has saved must still open.
    config = config.model_copy(update={"deepspeed": working_keys(config.deepspeed, str(path))})
    if (trial := sweep_trial()) and config.run_dir.name != trial:
        config = config.model_copy(update={"run_dir": config.run_dir / "trials" / trial})
    return config


def differences(before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> list[str]:
    """One phrase for each key whose value has changed."""
    changes = []
    for key in dict.fromkeys([*before, *now]):
        old, new = before.get(key), now.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            changes += differences(old, new, f"{prefix}{key}.")
        elif old != new:
            old, new = ("unset" if value is None else value for value in (old, new))
            changes.append(f"{prefix}{key} was {old} and is now {new}")
    return changes
