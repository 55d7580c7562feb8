"""The `model` section, which model files keep too."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from poet_hpc.config.kinds import KINDS, Kind
from poet_hpc.config.section import Settings

if TYPE_CHECKING:
    KindName = str
else:
    KindName = Literal[tuple(KINDS)]


class ModelConfig(Settings):
    kind: KindName = Field(
        "trajectory",
        description="The [method](method.md#which-kind-to-pick). The networks are `trajectory`, `context` and "
        "`ensemble`; the baselines are `bias`, `qm` and `mbm`.",
    )
    anomaly: bool = Field(
        True, description="Correct anomalies from fitted climatologies. `false` gives the paper's network and loss."
    )
    trend: bool = Field(True, description="Let the climatologies have a trend, where the record supports one.")
    noise_channels: int = Field(
        2,
        ge=0,
        le=64,
        description="0 turns a network's noise off. With `anomaly: false`, it is the number of random input fields.",
    )

    @model_validator(mode="after")
    def _refuse_context_without_anomalies(self) -> Self:
        if self.kind == "context" and not self.anomaly:
            raise ValueError("kind `context` calibrates anomalies, so it needs `anomaly: true`.")
        return self

    @property
    def traits(self) -> Kind:
        return KINDS[self.kind]

    @property
    def is_network(self) -> bool:
        return self.traits.is_network
