"""What the scores say in plain words, what their reader should be warned of, and what they leave out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.config.model import BASELINES, KINDS, NETWORKS
from poet_hpc.config.years import format_years, parse_years
from poet_hpc.fields.periods import in_years, to_seconds
from poet_hpc.reports.reliability import dispersion_of, reliability_sentence
from poet_hpc.reports.wording import RAW, amount, counted, listed, number, span
from poet_hpc.scores.bootstrap import FEW_BLOCKS, MIN_BLOCKS
from poet_hpc.scores.climate import MIN_YEARS
from poet_hpc.scores.metrics import LARGEST_RATIO


@dataclass(frozen=True)
class Contest:
    """A network's scores minus a baseline's, each with its paired interval."""

    baseline: str
    changes: dict[str, tuple[float, np.ndarray]]  # by the score's name
    units: str

    @property
    def outcome(self) -> str:
        directions = {direction(*change) for change in self.changes.values()}
        if directions == {"worse"}:
            return "does not beat, and is worse than,"
        if directions == {"better"}:
            return "beats"
        return "is not shown to beat" if directions & {"better", "better, untested"} else "does not beat"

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
            for label, contests in self.contests.items()
            for one in contests
        ]

    def sentences(self) -> list[str]:
        return [
            *(" ".join(findings) for findings in self.findings.values()),
            *self.baselines,
            *self.warnings,
            *self.notes,
        ]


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
        _traps(each) + _overlaps(each, scores["init_time"].values),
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


def _change(change: float, bounds: np.ndarray, units: str) -> str:
    uncertainty = "no interval" if np.isnan(bounds).any() else f"95% interval {span(bounds, '+')}"
    return f"{amount(change, units, '+')}, {uncertainty}"


def _findings(label: str, one: xr.Dataset, reference: xr.Dataset | None) -> list[str]:
    """Beating a biased raw forecast is easy, so a forecast that is compared with one also meets climatology."""
    values = one.sel(basis="values")
    rival = None if label == one.attrs.get("reference") else reference
    sentences = [_skill(label, values, rival), reliability_sentence(one)]
    if rival is not None and (against := _against_climatology(values)):
        sentences.append(f"Its aCRPS is {against}.")
    return sentences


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
    change = float(one["acrps_overall_change"])
    bounds = one["acrps_overall_change_interval"].values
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
            pair = one.sel(versus=rival)
            metrics = {"aCRPS": "acrps"}
            is_coupled = KINDS[kind].couples_members or KINDS[kinds[label]].couples_members
            if is_coupled and each[rival]["members"] == one["members"] > 1:
                metrics[f"CRPS of {int(one['members'])} members"] = "crps"
            changes = {
                name: (float(pair[f"{metric}_overall_versus"]), pair[f"{metric}_overall_versus_interval"].values)
                for name, metric in metrics.items()
            }
            contests.setdefault(label, []).append(Contest(rival, changes, one.attrs["target_units"]))
    return contests


def _traps(each: dict[str, xr.Dataset]) -> list[str]:
    """Warnings about corrected forecasts whose aCRPS looks good, and may not be fair."""
    dispersive: list[str] = []
    merely_wide: list[str] = []
    coupled = []
    for label, one in each.items():
        values = one.sel(basis="values")
        kind = KINDS.get(one["kind"].item())  # no kind if it is not ours
        reference = one.attrs.get("reference", label)
        # Someone else's forecast is known to be a corrected one only if it comes with its raw forecast.
        is_corrected = kind or (RAW in each and label != RAW)
        looks_bad = values["acrps_overall_change"] >= 0 if reference != label else values["acrps_skill_overall"] <= 0
        if looks_bad or one["members"] == 1 or not is_corrected:
            continue
        # A bias inflates the error of the values, and can hide too much spread there.
        basis = next((b for b in one["basis"].values if dispersion_of(one, b) == "over-dispersive"), None)
        is_calibrated = kind and kind.couples_members and not kind.games_fair_scores
        if basis == "values" or (basis and not is_calibrated):
            ratio = number(float(one["spread_error_overall"].sel(basis=basis)))
            named = merely_wide if kind and not kind.couples_members else dispersive
            named.append(f"'{label}' (spread/error {ratio}{' on anomalies' * (basis == 'anomalies')})")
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
        harmless = " Spread that allows for an uncertain bias shows as an excess on anomalies, which have no bias."
        warnings.append(
            f"There is too much spread in {listed(merely_wide)}. Its members are independent, so the aCRPS is still "
            "fair." + harmless * any("on anomalies" in one for one in merely_wide)
        )
    if coupled:
        warnings.append(
            f"The members of {listed(coupled)} were adjusted using each other. aCRPS is fair only for independent "
            "members, so it may flatter them: compare their plain CRPS too. The audit command tests other sizes."
        )
    return warnings


def _overlaps(each: dict[str, xr.Dataset], starts: np.ndarray) -> list[str]:
    """Warnings about scored years that a model has seen."""
    effects = {"training": "the scores are too good", "validation": "the scores may be a little too good"}
    warnings = []
    for split, effect in effects.items():
        by_years: dict[str, list[str]] = {}
        for label, one in each.items():
            seen = "" if one["cross_validated"] else one[f"{split}_years"].item()
            if not seen or not len(both := starts[in_years(to_seconds(starts), parse_years(seen))]):
                continue
            dates = pd.DatetimeIndex(both)
            shared = f"{dates.min():%F}/{dates.max():%F}" if "/" in seen else format_years(dates.year)
            by_years.setdefault(shared, []).append(f"'{label}'")
        warnings += [
            f"The scored years overlap the {split} years of {listed(labels)} in {years}, so {effect}. "
            "Choose other years with --years."
            for years, labels in by_years.items()
        ]
    return warnings


def _notes(scores: xr.Dataset) -> list[str]:
    sentences = []
    if folded := [f"'{label}'" for label in scores["forecast"].values[scores["cross_validated"].values]]:
        is_short = np.ptp(scores["init_time"].values) < np.timedelta64(2 * 365, "D")
        held_out = "start" if is_short else "year"
        sentences.append(
            f"Cross-validated: each {held_out} of {listed(folded)} was corrected by a model that never saw it."
        )
    if single := [f"'{label}'" for label in scores["forecast"].values[scores["members"].values == 1]]:
        sentences.append(
            f"One member is scored as a certain forecast: the aCRPS of {listed(single)} is its absolute error."
        )
    has_draws = (scores["independent_members"] < scores["members"]).values
    if drawn := [f"'{label}'" for label in scores["forecast"].values[has_draws]]:
        sentences.append(
            f"There are several draws of each raw member in {listed(drawn)}. Fair scores pair only draws of different "
            "raw members, and ranks are among one draw of each."
        )
    valid, with_anomalies = scores["cases"].sum(["lead", "latitude", "longitude"]).values
    possible = scores.sizes["init_time"] * scores["cases"][0].size
    for what in ("start", "lead"):
        if count := scores.attrs[f"{what}s_left_out"]:
            sentences.append(f"Left out: {counted(count, what)} that not all of the inputs have.")
    if valid < possible:
        sentences.append(
            f"Left out of every score: {possible - valid:,} of {counted(possible, 'case')}, in which the observation "
            "or a member of a forecast is missing."
        )
    if scores.attrs["climate_years"] != scores.attrs["years"]:
        sentences.append(f"Climatology and terciles are those of the observations of {scores.attrs['climate_years']}.")
        need = f"Anomalies need the same start day in at least {MIN_YEARS} scored years"
    else:
        need = f"Anomalies, terciles and skill against climatology need a start day in at least {MIN_YEARS} years"
    if not with_anomalies:
        sentences.append(f"{need}. There are too few years here, so they are not given.")
    elif with_anomalies < valid:
        sentences.append(f"{need}. They are given for the {with_anomalies:,} of {valid:,} cases that have them.")
    shares = scores["observed_share_overall"].sel(region="global")[0].values
    for name, years, share in zip(scores["event"].values, scores["fewest_years"].values, shares, strict=True):
        if np.isnan(share) and years > MIN_YEARS:
            sentences.append(
                f"The event '{name}' is not scored: its quantile needs the same start day in {years} years."
            )
    months = f"The starts of each month of each year are one block, which makes {scores.attrs['blocks']}"
    if scores.attrs["blocks"] < MIN_BLOCKS:
        sentences.append(f"{months}: too few blocks for intervals, which need {MIN_BLOCKS}.")
    elif scores.attrs["blocks"] < FEW_BLOCKS:
        sentences.append(f"{months}. With so few blocks the intervals are too narrow: read them as rough.")
    return sentences
