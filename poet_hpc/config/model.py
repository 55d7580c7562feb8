"""The `model` section, which model files keep too."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from poet_hpc.config.kinds import KINDS, Kind
from poet_hpc.config.section import Settings

if TYPE_CHECKING:
    KindName = str
else:
    KindName = Literal[tuple(KINDS)]

MOST_DRAWS = 1000
WHAT_CAN_DRAW = "only `emos`, and `trajectory` and `context` with their anomalies and noise, can draw several members"


class ModelConfig(Settings):
    kind: KindName = Field(
        "trajectory",
        description="The [method](method.md#which-kind-to-pick). The networks are `trajectory`, `context` and "
        "`ensemble`; the baselines are `bias`, `qm`, `mbm` and `emos`.",
    )
    trunk: Literal["light", "poet"] | None = Field(
        None,
        description="The network: `light`, or the paper's U-Net, `poet`. By default `light`; but `poet` for `kind: "
        "ensemble`, for `anomaly: false`, and for a run or `train.init_from` model that has it.",
    )
    draws: int | None = Field(
        None,
        ge=1,
        le=MOST_DRAWS,
        description="Corrected members for each raw one. By default 1, or 50 for a single forecast.",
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

    @model_validator(mode="after")
    def _refuse_what_the_form_lacks(self) -> Self:
        if self.trunk == "light" and self.needs_poet_trunk:
            raise ValueError("`kind: ensemble` and `anomaly: false` are the paper's, so they need `trunk: poet`.")
        if (self.draws or 1) > 1 and not self.can_draw:
            raise ValueError(f"`draws` is {self.draws}, but {WHAT_CAN_DRAW}.")
        return self

    @property
    def needs_poet_trunk(self) -> bool:
        return self.is_network and (self.traits.mixes_members or not self.anomaly)

    @property
    def can_draw(self) -> bool:
        return self.traits.has_noise and (not self.is_network or (self.anomaly and self.noise_channels > 0))

    @property
    def traits(self) -> Kind:
        return KINDS[self.kind]

    @property
    def is_network(self) -> bool:
        return self.traits.is_network
