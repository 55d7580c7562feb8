"""The kinds of model, and the traits that training, prediction and the reports go by."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    is_network: bool  # trained by gradients; the others are baselines, which are fitted in one or two passes
    couples_members: bool  # a member's output depends on the other members
    mixes_members: bool  # it needs all members in memory at once, so ranks share out starts instead of members
    games_fair_scores: bool = False  # training can lower its aCRPS by making members depend on each other

    @property
    def is_pointwise(self) -> bool:
        """Whether each point and lead is corrected on its own, so that any part of the grid or leads will do."""
        return not self.is_network


KINDS = {
    "trajectory": Kind(is_network=True, couples_members=False, mixes_members=False),
    "context": Kind(is_network=True, couples_members=True, mixes_members=False),
    "ensemble": Kind(is_network=True, couples_members=True, mixes_members=True, games_fair_scores=True),
    "bias": Kind(is_network=False, couples_members=False, mixes_members=False),
    "qm": Kind(is_network=False, couples_members=False, mixes_members=False),
    "mbm": Kind(is_network=False, couples_members=True, mixes_members=True),
}

NETWORKS = tuple(name for name, kind in KINDS.items() if kind.is_network)
BASELINES = tuple(name for name in KINDS if name not in NETWORKS)
