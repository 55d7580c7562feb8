"""A model's description of itself."""

from typing import Any

from pydantic import BaseModel

from poet_hpc.config.model import ModelConfig
from poet_hpc.fields.contract import Schema
from poet_hpc.models.statistics.calendar import Calendar

DESIGN = 2


class ModelSpec(BaseModel, frozen=True):
    """With its tensors, all that is needed to rebuild a model."""

    model: ModelConfig
    data: Schema
    calendar: Calendar
    seed: int
    training_members: int
    validation_years: list[int] = []
    design: int = DESIGN  # the format version whose way of computing it follows; a resumed run keeps its own
    kept: dict[str, float] = {}  # the weight of each departure from the raw forecast, from 0 to 1
    provenance: dict[str, Any] = {}

    @classmethod
    def from_header(cls, header: dict[str, Any]) -> "ModelSpec":
        """Files of format version 1 do not name their design."""
        return cls.model_validate({"design": 1} | header)

    def keeping(self, weights: dict[str, float]) -> "ModelSpec":
        return self.model_copy(
            update={"kept": self.kept | {name: round(weight, 2) for name, weight in weights.items()}}
        )

    @property
    def has_climatology(self) -> bool:
        return self.model.anomaly or not self.model.is_network
