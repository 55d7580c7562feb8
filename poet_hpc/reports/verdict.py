"""What the scores say, in plain words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.config.kinds import BASELINES, KINDS, NETWORKS
from poet_hpc.config.years import format_years, parse_years
from poet_hpc.reports.wording import amount, counted, listed, number, span
from poet_hpc.scores.anomalies import MIN_YEARS
from poet_hpc.scores.bootstrap import FEW_BLOCKS, MIN_BLOCKS

RELIABLE = (0.9, 1.1)


@dataclass(frozen=True)
class Contest:
    """A network's aCRPS minus a baseline's, with its paired interval."""

    baseline: str
    change: float
    bounds: np.ndarray
    units: str

    @property
    def outcome(self) -> str:
        return {
            "better": "beats",
            "better, untested": "is not shown to beat",
            "worse": "does not beat, and is worse than,",
        }.get(direction(self.change, self.bounds), "does not beat")

    @property
    def evidence(self) -> str:
        return f"aCRPS {_change(self.change, self.bounds, self.units)}"


@dataclass(frozen=True)
class Verdict:
    findings: dict[str, list[str]]  # by forecast
    contests: dict[str, list[Contest]]  # by network
    warnings: list[str]
    notes: list[str]

    @property
    def baselines(self) -> list[str]:
        return [
            f"'{label}' " + "; it ".join(f"{c.outcome} the baseline '{c.baseline}' ({c.evidence})" for c in its) + "."
            for label, its in self.contests.items()
        ]

    def sentences(self) -> list[str]:
        return [*(" ".join(found) for found in self.findings.values()), *self.baselines, *self.warnings, *self.notes]


def judge(scores: xr.Dataset) -> Verdict:
    means = scores.drop_dims(["lead", "latitude", "longitude", "init_time"]).sel(region="global")
    each = {str(label): means.sel(forecast=label) for label in means["forecast"].values}
    reference = each.get(scores.attrs.get("reference"))  # type: ignore[arg-type]
    return Verdict(
        {label: [_skill(label, one, reference), _reliability(one)] for label, one in each.items()},
        _against_baselines(each),
        _traps(each) + _overlaps(each, set(pd.DatetimeIndex(scores["init_time"].values).year)),
        _notes(scores),
    )


def direction(change: float, bounds: np.ndarray) -> str:
    """How a change in a score, for which less is better, reads."""
    if np.isnan(change):
        return "unknown"
    if change == 0 or bounds[0] <= 0 <= bounds[1]:
        return "no clear change"
    word = "better" if change < 0 else "worse"
    return f"{word}, untested" if np.isnan(bounds).any() else word


def reliability(one: xr.Dataset, basis: str = "values") -> str:
    ratio = float(one["spread_error_overall"].sel(basis=basis))
    low, high = one["spread_error_overall_interval"].sel(basis=basis).values
    if np.isnan(ratio):
        return "unknown"
    if RELIABLE[0] <= ratio <= RELIABLE[1]:
        return "reliable"
    if low <= 1 <= high:
        return "unclear"
    return "over-dispersive" if ratio > 1 else "under-dispersive"


def _change(change: float, bounds: np.ndarray, units: str) -> str:
    uncertainty = "no interval" if np.isnan(bounds).any() else f"95% interval {span(bounds, '+')}"
    return f"{amount(change, units, '+')}, {uncertainty}"


def _skill(label: str, one: xr.Dataset, reference: xr.Dataset | None) -> str:
    units = one.attrs["target_units"]
    compared = reference is not None and label != one.attrs["reference"]
    one = one.sel(basis="values")
    fair = one["members"] > 1 and (reference is None or not compared or reference["members"] > 1)
    metric, name = ("acrps", "aCRPS") if fair else ("crps", "CRPS")
    value = float(one[f"{metric}_overall"])
    if not compared:
        skill = float(one["acrps_skill_overall"])
        sentence = f"'{label}' has {'an' if fair else 'a'} {name} of {amount(value, units)}"
        if np.isnan(skill):
            return f"{sentence}."
        low, high = one["acrps_skill_overall_interval"].values
        doubt = ", which is within sampling error" if low <= 0 <= high else ""
        return f"{sentence}, {abs(skill):.0%} {'better' if skill > 0 else 'worse'} than climatology{doubt}."
    change, bounds = float(one[f"{metric}_overall_change"]), one[f"{metric}_overall_change_interval"].values
    phrase = {
        "better": "is better than",
        "worse": "is worse than",
        "better, untested": "looks better than",
        "worse, untested": "looks worse than",
    }.get(direction(change, bounds), "is not clearly better or worse than")
    before = value - change
    percent = f", {abs(change) / before:.0%} {'lower' if change < 0 else 'higher'}" if change and before > 0 else ""
    return (
        f"'{label}' {phrase} '{one.attrs['reference']}': its {name} is {amount(value, units)} against "
        f"{amount(before, units)}{percent} ({_change(change, bounds, units)})."
    )


def _reliability(one: xr.Dataset) -> str:
    word = reliability(one)
    if word == "unknown":
        cause = "it has one member" if one["members"] == 1 else "its mean has no error"
        return f"Its reliability cannot be measured, since {cause}."
    opening = {
        "reliable": f"It {'is' if one.attrs['blocks'] >= MIN_BLOCKS else 'looks'} reliable",
        "unclear": "There are too few cases to tell whether it is reliable",
        "over-dispersive": "It is not reliable, being over-dispersive (too much spread)",
        "under-dispersive": "It is not reliable, being under-dispersive (too little spread for its error)",
    }[word]
    if word == "reliable" and reliability(one, "anomalies").endswith("dispersive"):
        opening += " on values, though not on anomalies"
    one = one.sel(basis="values")
    bounds = one["spread_error_overall_interval"].values
    uncertainty = "" if np.isnan(bounds).any() else f" ({span(bounds)})"
    return f"{opening}: spread/error is {number(float(one['spread_error_overall']))}{uncertainty}, where 1 is ideal."


def _against_baselines(each: dict[str, xr.Dataset]) -> dict[str, list[Contest]]:
    """Each network against each kind of baseline: the best one of its own size, or failing that of any size."""
    each = {label: one.sel(basis="values") for label, one in each.items() if one["members"] > 1}
    kinds = {label: one["kind"].item() for label, one in each.items()}
    contests: dict[str, list[Contest]] = {}
    for label in (label for label, kind in kinds.items() if kind in NETWORKS):
        one = each[label]
        for kind in (kind for kind in BASELINES if kind in kinds.values()):
            _, _, rival = min(
                (bool(other["members"] != one["members"]), float(other["acrps_overall"]), name)
                for name, other in each.items()
                if kinds[name] == kind
            )
            pair = one.sel(versus=rival)
            change, bounds = float(pair["acrps_overall_versus"]), pair["acrps_overall_versus_interval"].values
            contests.setdefault(label, []).append(Contest(rival, change, bounds, one.attrs["target_units"]))
    return contests


def _traps(each: dict[str, xr.Dataset]) -> list[str]:
    dispersive: list[str] = []
    merely_wide: list[str] = []
    coupled = []
    for label, one in each.items():
        values = one.sel(basis="values")
        compared = one.attrs.get("reference", label) != label
        looks_bad = values["acrps_overall_change"] >= 0 if compared else values["acrps_skill_overall"] <= 0
        if looks_bad or one["members"] == 1:
            continue
        kind = KINDS.get(one["kind"].item())  # unknown for a forecast that is not ours
        # A bias inflates the error of the values, and can hide too much spread there.
        if basis := next((b for b in one["basis"].values if reliability(one, b) == "over-dispersive"), None):
            ratio = number(float(one["spread_error_overall"].sel(basis=basis)))
            found = merely_wide if kind and not kind.couples_members else dispersive
            found.append(f"'{label}' (spread/error {ratio}{' on anomalies' * (basis == 'anomalies')})")
        elif kind and kind.couples_members:
            coupled.append(f"'{label}'")
    warnings = []
    if dispersive:
        warnings.append(
            f"Do not trust the aCRPS of {listed(dispersive)}: it looks good while the ensemble is over-dispersive. "
            "A method that makes members depend on each other can lower aCRPS by adding spread, and the gain "
            "vanishes on a larger ensemble. The audit command tests a model for this."
        )
    if merely_wide:
        warnings.append(
            f"There is too much spread in {listed(merely_wide)}. Its members are independent, so the aCRPS is still "
            "fair. Spread that allows for an uncertain bias shows as an excess on anomalies, which have no bias."
        )
    if coupled:
        warnings.append(
            f"The members of {listed(coupled)} were adjusted using each other. aCRPS is fair only for independent "
            "members, so it may flatter them and may not hold at another ensemble size. The audit command measures it."
        )
    return warnings


def _overlaps(each: dict[str, xr.Dataset], scored: set[int]) -> list[str]:
    by_years: dict[str, list[str]] = {}
    for label, one in each.items():
        if (trained := one["training_years"].item()) and (both := scored.intersection(parse_years(trained))):
            by_years.setdefault(format_years(both), []).append(f"'{label}'")
    return [
        f"The scored years overlap the training years of {listed(labels)} in {years}, so the scores are too good. "
        "Choose other years with --years."
        for years, labels in by_years.items()
    ]


def _notes(scores: xr.Dataset) -> list[str]:
    notes = []
    valid, with_anomalies = scores["cases"].sum(["lead", "latitude", "longitude"]).values
    possible = scores.sizes["init_time"] * scores["cases"][0].size
    for what in ("start", "lead"):
        if count := scores.attrs[f"{what}s_left_out"]:
            notes.append(f"Left out: {counted(count, what)} that not all of the inputs have.")
    if valid < possible:
        notes.append(
            f"Left out of every score: {possible - valid:,} of {counted(possible, 'case')}, in which the observation "
            "or a member of a forecast is missing."
        )
    need = f"Anomalies, the RPS and skill against climatology need the same start day in at least {MIN_YEARS} years"
    if not with_anomalies:
        notes.append(f"{need}. There are too few years here, so they are not given.")
    elif with_anomalies < valid:
        notes.append(f"{need}. They are given for the {with_anomalies:,} of {valid:,} cases that have them.")
    months = f"The starts fall in {counted(scores.attrs['blocks'], 'calendar month')}"
    if scores.attrs["blocks"] < MIN_BLOCKS:
        notes.append(f"{months}: too few blocks for intervals, which need {MIN_BLOCKS}.")
    elif scores.attrs["blocks"] < FEW_BLOCKS:
        notes.append(f"{months}. With so few blocks the intervals are too narrow: read them as rough.")
    return notes
