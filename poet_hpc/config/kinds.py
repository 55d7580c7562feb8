"""The kinds of model, and the traits that training, prediction and the reports go by."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    is_network: bool  # trained by gradients; the others are baselines, which are fitted in one or two passes
    couples_members: bool  # a member's output depends on the other members
    mixes_members: bool  # it needs all members in memory at once, so ranks share out starts instead of members
    is_pointwise: bool = False  # each point and lead is corrected on its own, so any part of the grid or leads will do
    sees_all_leads: bool = False  # a lead's result depends on the other leads
    has_noise: bool = False  # so that a raw member can give several corrected ones
    games_fair_scores: bool = False  # training can lower its aCRPS by making members depend on each other


KINDS = {
    "trajectory": Kind(
        is_network=True, couples_members=False, mixes_members=False, sees_all_leads=True, has_noise=True
    ),
    "context": Kind(is_network=True, couples_members=True, mixes_members=False, sees_all_leads=True, has_noise=True),
    "ensemble": Kind(is_network=True, couples_members=True, mixes_members=True, games_fair_scores=True),
    "bias": Kind(is_network=False, couples_members=False, mixes_members=False, is_pointwise=True),
    "qm": Kind(is_network=False, couples_members=False, mixes_members=False, is_pointwise=True),
    "mbm": Kind(is_network=False, couples_members=True, mixes_members=True, is_pointwise=True),
    "emos": Kind(is_network=False, couples_members=True, mixes_members=True, sees_all_leads=True, has_noise=True),
}

NETWORKS = tuple(name for name, kind in KINDS.items() if kind.is_network)
BASELINES = tuple(name for name in KINDS if name not in NETWORKS)
