"""What the scores say, in plain words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.config.kinds import BASELINES, KINDS, NETWORKS
from poet_hpc.reports import cautions
from poet_hpc.reports.reliability import reliability_sentence
from poet_hpc.reports.wording import amount, span
from poet_hpc.scores.metrics import LARGEST_RATIO


@dataclass(frozen=True)
class Contest:
    """A network's scores minus a baseline's, each with its paired interval."""

    baseline: str
    changes: dict[str, tuple[float, np.ndarray]]  # by the score's name
    units: str

    @property
    def outcome(self) -> str:
        found = {direction(*change) for change in self.changes.values()}
        if found == {"worse"}:
            return "does not beat, and is worse than,"
        if found == {"better"}:
            return "beats"
        return "is not shown to beat" if found & {"better", "better, untested"} else "does not beat"

    @property
    def evidence(self) -> str:
        return "; ".join(f"{name} {_change(*change, self.units)}" for name, change in self.changes.items())


@dataclass(frozen=True)
class Verdict:
    findings: dict[str, list[str]]  # by forecast
    contests: dict[str, list[Contest]]  # by network
    warnings: list[str]
    notes: list[str]

    @property
    def baselines(self) -> list[str]:
        return [
            f"'{label}' {one.outcome} the baseline '{one.baseline}' ({one.evidence})."
            for label, its in self.contests.items()
            for one in its
        ]

    def sentences(self) -> list[str]:
        return [*(" ".join(found) for found in self.findings.values()), *self.baselines, *self.warnings, *self.notes]


def whole_grid(scores: xr.Dataset) -> xr.Dataset:
    """The means over all points, without the maps."""
    return scores.drop_dims(["latitude", "longitude", "init_time"]).sel(region="global")


def judge(scores: xr.Dataset) -> Verdict:
    means = whole_grid(scores)
    each = {str(label): means.sel(forecast=label) for label in means["forecast"].values}
    reference = each.get(scores.attrs.get("reference"))  # type: ignore[arg-type]
    return Verdict(
        {label: _findings(label, one, reference) for label, one in each.items()},
        _against_baselines(each),
        cautions.traps(each) + cautions.overlaps(each, set(pd.DatetimeIndex(scores["init_time"].values).year)),
        cautions.notes(scores),
    )


def direction(change: float, bounds: np.ndarray) -> str:
    """How a change in a score, for which less is better, reads."""
    if np.isnan(change):
        return "unknown"
    if change == 0 or bounds[0] <= 0 <= bounds[1]:
        return "no clear change"
    word = "better" if change < 0 else "worse"
    return f"{word}, untested" if np.isnan(bounds).any() else word


def _change(change: float, bounds: np.ndarray, units: str) -> str:
    uncertainty = "no interval" if np.isnan(bounds).any() else f"95% interval {span(bounds, '+')}"
    return f"{amount(change, units, '+')}, {uncertainty}"


def _findings(label: str, one: xr.Dataset, reference: xr.Dataset | None) -> list[str]:
    """Beating a biased raw forecast is easy, so a forecast that is compared with one also meets climatology."""
    values, rival = one.sel(basis="values"), None if label == one.attrs.get("reference") else reference
    found = [_skill(label, values, rival), reliability_sentence(one)]
    if rival is not None and (against := _against_climatology(values)):
        found.append(f"Its aCRPS is {against}.")
    return found


def _against_climatology(one: xr.Dataset) -> str:
    skill = float(one["acrps_skill_overall"])
    if np.isnan(skill):
        return ""
    low, high = one["acrps_skill_overall_interval"].values
    doubt = ", which is within sampling error" * bool(low <= 0 <= high)
    doubt += ", on too few cases to be sure" * bool(np.isnan(low))
    return f"{abs(skill):.0%} {'better' if skill > 0 else 'worse'} than climatology{doubt}"


def _skill(label: str, one: xr.Dataset, reference: xr.Dataset | None) -> str:
    units = one.attrs["target_units"]
    value = float(one["acrps_overall"])
    if reference is None:
        score = "a mean absolute error (the aCRPS of one member)" if one["members"] == 1 else "an aCRPS"
        sentence = f"'{label}' has {score} of {amount(value, units)}"
        return ", ".join(filter(None, [sentence, _against_climatology(one)])) + "."
    change, bounds = float(one["acrps_overall_change"]), one["acrps_overall_change_interval"].values
    phrase = {
        "better": "is better than",
        "worse": "is worse than",
        "better, untested": "looks better than",
        "worse, untested": "looks worse than",
    }.get(direction(change, bounds), "is not clearly better or worse than")
    before = value - change
    has_share = change and LARGEST_RATIO * before > value
    percent = f", {abs(change) / before:.0%} {'lower' if change < 0 else 'higher'}" if has_share else ""
    return (
        f"'{label}' {phrase} '{one.attrs['reference']}': its aCRPS is {amount(value, units)} against "
        f"{amount(before, units)}{percent} ({_change(change, bounds, units)})."
    )


def _against_baselines(each: dict[str, xr.Dataset]) -> dict[str, list[Contest]]:
    """Each network against each kind of baseline: the best one of its own size, or failing that of any size.

    aCRPS can flatter members that depend on each other. If either side has those, the plain CRPS must agree.
    """
    each = {label: one.sel(basis="values") for label, one in each.items()}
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
            pair, metrics = one.sel(versus=rival), {"aCRPS": "acrps"}
            is_coupled = KINDS[kind].couples_members or KINDS[kinds[label]].couples_members
            if is_coupled and each[rival]["members"] == one["members"] > 1:
                metrics[f"CRPS of {int(one['members'])} members"] = "crps"
            changes = {
                name: (float(pair[f"{metric}_overall_versus"]), pair[f"{metric}_overall_versus_interval"].values)
                for name, metric in metrics.items()
            }
            contests.setdefault(label, []).append(Contest(rival, changes, one.attrs["target_units"]))
    return contests
