"""The `train` and `wandb` sections."""

import hashlib
import os
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator

from poet_hpc.config.data import Location
from poet_hpc.config.section import Settings

MOST_EPOCHS = 100
LEARNING_RATES = {"light": 2e-3, "poet": 1e-3}


class TrainConfig(Settings):
    epochs: int | None = Field(
        None,
        ge=1,
        description=f"Passes over the training starts. By default, until validation stops improving, and at most "
        f"{MOST_EPOCHS}. Raise it to continue a finished run.",
    )
    batch_size: int = Field(16, ge=1, description="Start dates in a step, over all ranks together.")
    members: int | None = Field(
        None, description="Members drawn afresh for each batch; by default all that are packed."
    )
    loss: Literal["acrps", "crps", "almost_fair", "gaussian"] = Field("acrps", description="The score to minimise.")
    learning_rate: float | None = Field(
        None, gt=0, description="Adam's first learning rate; by default 0.002, or 0.001 for the `poet` trunk."
    )
    lr_factor: float = Field(0.3, gt=0, le=1, description="What the learning rate is multiplied by on a plateau.")
    lr_patience: int = Field(10, ge=0, description="Epochs without a better validation aCRPS before that happens.")
    min_learning_rate: float = Field(5e-5, ge=0, description="Plateaus never lower the learning rate below this.")
    seed: int = Field(0, ge=0, lt=2**32, description="Decides first weights, order, member draws and noise.")
    precision: Literal["auto", "fp32", "bf16"] = Field("auto", description="`auto` is bfloat16 only where it is fast.")
    init_from: Location | None = Field(None, description="A model file or run directory whose weights to start from.")
    group_size: int | None = Field(None, ge=1, description="Ranks that share a start's members; by default one node's.")
    trajectories_in_memory: int | None = Field(
        None,
        ge=1,
        description="Members whose activations a rank holds at once; more are recomputed. By default, what fits.",
    )
    compile: bool = Field(False, description="Run the network through `torch.compile`; meant for GPUs.")
    checkpoint_steps: int | None = Field(None, ge=1, description="Also save a checkpoint every so many steps.")
    checkpoint_minutes: float = Field(15.0, gt=0, description="Also save a checkpoint after so many minutes without.")

    @field_validator("members")
    @classmethod
    def _refuse_one_member(cls, members: int | None) -> int | None:
        if members is not None and members < 2:
            raise ValueError("training needs at least 2 members, since one member has no spread to score.")
        return members

    def first_learning_rate(self, trunk: str | None) -> float:
        return self.learning_rate or LEARNING_RATES[trunk or "poet"]


class WandbConfig(Settings):
    mode: Literal["auto", "offline", "disabled"] = Field(
        "auto", description="`auto` follows `WANDB_MODE`, or else is online when logged in and offline otherwise."
    )
    project: str | None = Field(None, description="The W&B project; by default `WANDB_PROJECT`, or else `poet-hpc`.")
    entity: str | None = Field(None, description="The W&B user or team; by default `WANDB_ENTITY`, or else your own.")
    name: str | None = Field(None, description="The run's name; by default `WANDB_NAME`, or else the run directory's.")
    group: str | None = Field(
        None, description="Joins a job's training, folds and verification; by default `WANDB_RUN_GROUP`, or its own."
    )

    @property
    def chosen_mode(self) -> str:
        return self.mode if self.mode != "auto" else os.environ.get("WANDB_MODE") or "online"

    def filled_in(self, folder: Path) -> Self:
        """With the defaults of a job in `folder`. A key that is given outranks W&B's variable for it."""
        folder = folder.resolve()
        # Many jobs have a folder of the same name, and the Slurm jobs of one must agree without talking.
        own_group = f"{folder.name}-{hashlib.sha256(bytes(folder)).hexdigest()[:6]}"
        return self.model_copy(
            update={
                "project": self.project or os.environ.get("WANDB_PROJECT") or "poet-hpc",
                "entity": self.entity or os.environ.get("WANDB_ENTITY") or None,
                "name": self.name or os.environ.get("WANDB_NAME") or folder.name,
                "group": self.group or os.environ.get("WANDB_RUN_GROUP") or own_group,
            }
        )
