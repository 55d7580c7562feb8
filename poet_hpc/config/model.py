"""The `model` section, which model files keep too."""

from typing import Literal

from pydantic import Field

from poet_hpc.config.kinds import KINDS, Kind
from poet_hpc.config.section import Settings


class ModelConfig(Settings):
    kind: Literal["trajectory", "ensemble", "bias", "mbm"] = Field(
        "trajectory",
        description="`trajectory` attends over lead times, `ensemble` over members; `bias` and `mbm` are linear.",
    )
    anomaly: bool = Field(True, description="Work on anomalies from fitted climatologies. The baselines always do.")
    trend: bool = Field(True, description="Let the climatologies have a linear trend, where the record supports one.")
    noise_channels: int = Field(2, ge=0, le=64, description="Random input fields, drawn for each member on its own.")

    @property
    def traits(self) -> Kind:
        return KINDS[self.kind]

    @property
    def is_network(self) -> bool:
        return self.traits.is_network
