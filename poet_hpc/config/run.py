"""A whole config."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from poet_hpc.config.data import DataConfig, Location
from poet_hpc.config.documents import read_document, with_overrides
from poet_hpc.config.model import ModelConfig
from poet_hpc.config.section import Settings
from poet_hpc.config.training import TrainConfig, WandbConfig


class Config(Settings):
    data: DataConfig
    model: ModelConfig = ModelConfig()
    train: TrainConfig = TrainConfig()
    wandb: WandbConfig = WandbConfig()
    deepspeed: dict[str, Any] = Field({}, description="Passed to DeepSpeed, such as `{zero_optimization: {stage: 1}}`.")
    run_dir: Location = Field(Path("work/run"), description="The folder for checkpoints, metrics and the model file.")


def load_config(path: Path, overrides: Iterable[str] = ()) -> Config:
    return Config.checked(with_overrides(read_document(path), overrides), str(path))


def differences(before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> list[str]:
    """One phrase for each key whose value has changed."""
    found = []
    for key in dict.fromkeys([*before, *now]):
        old, new = before.get(key), now.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            found += differences(old, new, f"{prefix}{key}.")
        elif old != new:
            old, new = ("unset" if value is None else value for value in (old, new))
            found.append(f"{prefix}{key} was {old} and is now {new}")
    return found
