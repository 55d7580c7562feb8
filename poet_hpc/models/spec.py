"""A model's description of itself."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import BaseModel

from poet_hpc.config.model import ModelConfig
from poet_hpc.fields.contract import Schema
from poet_hpc.models.statistics.calendar import Calendar

DESIGN = 3
DRAWS_OF_A_SINGLE_FORECAST = 50
TRAINING_DRAWS = 8  # of a single forecast, which are then its members
PARTS = {
    "filter": "a spatial filter",
    "bias": "the mean bias",
    "season": "a seasonal bias",
    "trend": "a drifting bias",
    "shape": "the distribution's shape",
    "damping": "rescaled anomalies",
    "regression": "a regression on all fields",
    "noise": "added noise",
    "network": "the network",
    "spread": "a calibrated spread",
    "curve": "a curve for the ensemble mean",
    "signal": "a calibrated signal",
}


class ModelSpec(BaseModel, frozen=True):
    """With its tensors, all that is needed to rebuild a model."""

    model: ModelConfig
    data: Schema
    calendar: Calendar
    seed: int
    training_members: int
    validation_years: list[int] = []
    design: int = DESIGN  # the format version whose way of computing it follows; a resumed run keeps its own
    kept: dict[str, float] = {}  # of the PARTS that held-out years have judged: 0 if it was left out
    unobserved: list[int] = []  # the places that had no record, where they are corrected all the same
    provenance: dict[str, Any] = {}

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "ModelSpec":
        """Files of format version 1 do not name their design, and those before version 3 not their trunk."""
        return cls.model_validate({"design": 1} | header | {"model": {"trunk": "poet"} | header["model"]})

    def keeping(self, parts: dict[str, bool]) -> "ModelSpec":
        return self.model_copy(update={"kept": self.kept | {name: float(kept) for name, kept in parts.items()}})

    @property
    def has_climatology(self) -> bool:
        return self.model.anomaly or not self.model.is_network

    @property
    def is_single_forecast(self) -> bool:
        return self.training_members == 1

    @property
    def has_emos(self) -> bool:
        """A network builds on EMOS too where a single forecast gives it no ensemble to carry over."""
        return self.model.kind == "emos" or (self.is_single_forecast and self.model.is_network)

    @property
    def training_draws(self) -> int:
        return TRAINING_DRAWS if self.is_single_forecast and self.model.can_draw else 1

    def draws_for(self, members: int) -> int:
        """The corrected members that each of so many raw ones gives, unless the user says."""
        is_single = self.is_single_forecast and members == 1 and self.model.can_draw
        return self.model.draws or (DRAWS_OF_A_SINGLE_FORECAST if is_single else 1)

    def check_season(self, init_times: np.ndarray) -> None:
        """`bias` takes no anomalies, and the paper's form has no climatology, so those two need not know the season."""
        if self.has_climatology and self.model.kind != "bias":
            self.calendar.refuse_unknown_season(init_times)

    def what_was_kept(self) -> str:
        kept = [name for name, weight in self.kept.items() if weight]
        left_out = [name for name in self.kept if name not in kept]
        held_out = "years" if len(self.calendar.years) > 2 else "starts"
        if not kept:
            return f"Held-out {held_out} support no correction."
        rest = f"; it left out {_listed(left_out)}" if left_out else ""
        return f"On the evidence of held-out {held_out}, training kept {_listed(kept)}{rest}."


def _listed(names: Iterable[str]) -> str:
    *others, last = (PARTS[name] for name in names)
    return f"{', '.join(others)} and {last}" if others else last
