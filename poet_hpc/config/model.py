"""The kinds of model, and the `model` section, which model files keep too."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from poet_hpc.config.section import Settings


@dataclass(frozen=True)
class Traits:
    """What training, prediction and the reports need to know of a kind of model."""

    is_network: bool  # trained by gradients; the others are baselines, which are fitted in one or two passes
    couples_members: bool  # a member's output depends on the other members
    mixes_members: bool  # it needs all members in memory at once, so ranks share out starts instead of members
    is_pointwise: bool = False  # each point and lead is corrected on its own, so any part of the grid or leads will do
    sees_all_leads: bool = False  # a lead's result depends on the other leads
    has_noise: bool = False  # so that a raw member can give several corrected ones
    games_fair_scores: bool = False  # training can lower its aCRPS by making members depend on each other


KINDS = {
    "trajectory": Traits(
        is_network=True, couples_members=False, mixes_members=False, sees_all_leads=True, has_noise=True
    ),
    "context": Traits(is_network=True, couples_members=True, mixes_members=False, sees_all_leads=True, has_noise=True),
    "ensemble": Traits(is_network=True, couples_members=True, mixes_members=True, games_fair_scores=True),
    "bias": Traits(is_network=False, couples_members=False, mixes_members=False, is_pointwise=True),
    "qm": Traits(is_network=False, couples_members=False, mixes_members=False, is_pointwise=True),
    "mbm": Traits(is_network=False, couples_members=True, mixes_members=True, is_pointwise=True),
    "emos": Traits(is_network=False, couples_members=True, mixes_members=True, sees_all_leads=True, has_noise=True),
}

NETWORKS = tuple(kind for kind, traits in KINDS.items() if traits.is_network)
BASELINES = tuple(kind for kind in KINDS if kind not in NETWORKS)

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
    def traits(self) -> Traits:
        return KINDS[self.kind]

    @property
    def is_network(self) -> bool:
        return self.traits.is_network
