"""What an audit finds, in plain words: independent members, honest dependence, or the trap."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from poet_hpc.reports.reliability import dispersion
from poet_hpc.reports.wording import amount, counted, listed, number, span
from poet_hpc.scores.bootstrap import FEW_BLOCKS, MIN_BLOCKS

BySize = Sequence[Mapping[str, Any]]

PASSING = ("independent", "honest")
LEAST_GAIN = 0.01  # of the score with all members; a smaller gain from dropping members is no evidence


def judge_audit(
    direct_tests: Mapping[str, Mapping[str, Any]],
    by_size: BySize,
    units: str,
    blocks: int,
    *,
    couples_members: bool,
    games_fair_scores: bool,
) -> tuple[str, list[str]]:
    """The outcome (independent, honest, unreliable or trap) and its sentences.

    A single forecast has no direct tests, and its sizes count draws.
    """
    dependence = _dependence(direct_tests, couples_members or games_fair_scores, units)
    figures = _figures(by_size, "members" if direct_tests else "draws", units, blocks)
    if not dependence:
        reason = "no member's output depends on the others, beyond rounding"
        if not direct_tests:
            reason = "a single forecast has no other member to depend on, and each draw is made on its own"
        return "independent", [f"The model is independent of ensemble size: {reason}.", *figures]
    # Any model that takes the sampling noise out of the ensemble's mean gains some aCRPS from being given few members.
    # The trap is to buy that gain with too much spread. The plain CRPS is proper at each size, and must never gain.
    flattery = _gain_from_fewer_members(by_size, "acrps", "aCRPS")
    spreads = _wrong_spreads(by_size, may_be_evenly_spaced=couples_members and not games_fair_scores)
    flaws = [*spreads.values(), *_gain_from_fewer_members(by_size, "crps", "plain CRPS")]
    # A kind that is calibrated in another way can be just as wide on unusual years, without gaming anything.
    if games_fair_scores or (flattery and "over-dispersive" in spreads and not couples_members):
        causes = flaws + flattery or [
            "it was trained on an aCRPS that its members can lower by depending on each other"
        ]
        outcome = "trap"
        finding = f"It fails: {listed(causes)}. Its aCRPS is not fair, and holds only at the size tested."
    elif flaws:
        outcome = "unreliable"
        finding = f"It fails on these years, though not by the trap: {listed(flaws)}."
    else:
        outcome = "honest"
        finding = "It passes, since the dependence is honest: no size tested has a clearly wrong spread"
        finding += (
            ", and fewer members never give a better CRPS." if len(by_size) > 1 else ". Only one size was tested."
        )
    if flattery and outcome != "trap":
        finding += f" Compare it by plain CRPS, since {flattery[0]}."
    return outcome, [f"{dependence} {finding}", *figures]


def _dependence(direct_tests: Mapping[str, Mapping[str, Any]], by_design: bool, units: str) -> str:
    if not direct_tests:
        return "The draws of this single forecast depend on each other by the model's design." if by_design else ""
    changing = direct_tests["changing_one_member"]
    adding = direct_tests["adding_members"]
    opening = "The model depends on ensemble size"
    if not changing["passed"]:
        return f"{opening}: changing one member moves the others by {amount(changing['difference'], units)}."
    if not adding["passed"]:
        return f"{opening}: a member's output moves by {amount(adding['difference'], units)} when others join it."
    return f"{opening} by its design, though with these weights too weakly to measure." if by_design else ""


def _gain_from_fewer_members(by_size: BySize, metric: str, name: str) -> list[str]:
    """In words, if there is a clear one."""
    best = min(by_size, key=lambda one: one[metric])
    whole = by_size[-1]
    gain = -best[f"{metric}_change"]
    bounds = best["intervals"][f"{metric}_change"]
    if not gain > LEAST_GAIN * whole[metric] > 0 or (bounds and bounds[1] >= 0):
        return []
    share = gain / whole[metric]
    return [f"its {name} is {share:.0%} lower with {best['members']} members than with {whole['members']}"]


def _wrong_spreads(by_size: BySize, may_be_evenly_spaced: bool) -> dict[str, str]:
    """Spread/error allows for the sampling error of N independent members, which evenly spaced ones do not have.

    If those are reliable, it is therefore up to sqrt((N + 1) / (N - 1)).
    """
    sizes: dict[str, list[str]] = {}
    for one in by_size:
        ratio = np.array(one["spread_error"], float)
        bounds = one["intervals"]["spread_error"] or [np.nan] * 2
        highest_ideal = np.sqrt((one["members"] + 1) / (one["members"] - 1)) if may_be_evenly_spaced else 1
        ideal = np.clip(ratio, 1, highest_ideal)
        if (word := dispersion(float(ratio / ideal), np.array(bounds) / ideal)).endswith("dispersive"):
            sizes.setdefault(word, []).append(str(one["members"]))
    return {word: f"it is {word} with {listed(counts)} members" for word, counts in sizes.items()}


def _figures(by_size: BySize, what: str, units: str, blocks: int) -> list[str]:
    sentences = []
    for one in by_size:
        bounds = one["intervals"]["spread_error"]
        sentences.append(
            f"With {one['members']} {what}: aCRPS {amount(one['acrps'], units)}, CRPS {amount(one['crps'], units)}, "
            f"spread/error {number(one['spread_error'])}{f' ({span(bounds)})' if bounds else ''}."
        )
    if blocks < FEW_BLOCKS:
        effect = f"too few for intervals, which need {MIN_BLOCKS}" if blocks < MIN_BLOCKS else "the intervals are rough"
        sentences.append(f"The starts fall in {counted(blocks, 'calendar month')}: {effect}.")
    return sentences
