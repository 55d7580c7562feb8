"""What a reader of the scores should be warned of, and what the scores leave out."""

import numpy as np
import xarray as xr

from poet_hpc.config.kinds import KINDS
from poet_hpc.config.years import format_years, parse_years
from poet_hpc.reports.reliability import dispersion_of
from poet_hpc.reports.wording import RAW, counted, listed, number
from poet_hpc.scores.anomalies import MIN_YEARS
from poet_hpc.scores.bootstrap import FEW_BLOCKS, MIN_BLOCKS


def traps(each: dict[str, xr.Dataset]) -> list[str]:
    """Warnings about corrected forecasts whose aCRPS looks good, and may not be fair."""
    dispersive: list[str] = []
    merely_wide: list[str] = []
    coupled = []
    for label, one in each.items():
        values, kind = one.sel(basis="values"), KINDS.get(one["kind"].item())  # no kind if it is not ours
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


def overlaps(each: dict[str, xr.Dataset], scored: set[int]) -> list[str]:
    """Warnings about scored years that a model has seen."""
    effects = {"training": "the scores are too good", "validation": "the scores may be a little too good"}
    warnings = []
    for split, effect in effects.items():
        by_years: dict[str, list[str]] = {}
        for label, one in each.items():
            seen = "" if one["cross_validated"] else one[f"{split}_years"].item()
            if seen and (both := scored.intersection(parse_years(seen))):
                by_years.setdefault(format_years(both), []).append(f"'{label}'")
        warnings += [
            f"The scored years overlap the {split} years of {listed(labels)} in {years}, so {effect}. "
            "Choose other years with --years."
            for years, labels in by_years.items()
        ]
    return warnings


def notes(scores: xr.Dataset) -> list[str]:
    found = []
    if folded := [f"'{label}'" for label in scores["forecast"].values[scores["cross_validated"].values]]:
        found.append(f"Cross-validated: each year of {listed(folded)} was corrected by a model that never saw it.")
    if single := [f"'{label}'" for label in scores["forecast"].values[scores["members"].values == 1]]:
        found.append(
            f"One member is scored as a certain forecast: the aCRPS of {listed(single)} is its absolute error."
        )
    has_draws = (scores["independent_members"] < scores["members"]).values
    if drawn := [f"'{label}'" for label in scores["forecast"].values[has_draws]]:
        found.append(
            f"There are several draws of each raw member in {listed(drawn)}. Fair scores pair only draws of different "
            "raw members, and ranks are among one draw of each."
        )
    valid, with_anomalies = scores["cases"].sum(["lead", "latitude", "longitude"]).values
    possible = scores.sizes["init_time"] * scores["cases"][0].size
    for what in ("start", "lead"):
        if count := scores.attrs[f"{what}s_left_out"]:
            found.append(f"Left out: {counted(count, what)} that not all of the inputs have.")
    if valid < possible:
        found.append(
            f"Left out of every score: {possible - valid:,} of {counted(possible, 'case')}, in which the observation "
            "or a member of a forecast is missing."
        )
    if scores.attrs["climate_years"] != scores.attrs["years"]:
        found.append(f"Climatology and terciles are those of the observations of {scores.attrs['climate_years']}.")
        need = f"Anomalies need the same start day in at least {MIN_YEARS} scored years"
    else:
        need = f"Anomalies, terciles and skill against climatology need a start day in at least {MIN_YEARS} years"
    if not with_anomalies:
        found.append(f"{need}. There are too few years here, so they are not given.")
    elif with_anomalies < valid:
        found.append(f"{need}. They are given for the {with_anomalies:,} of {valid:,} cases that have them.")
    shares = scores["observed_share_overall"].sel(region="global")[0].values
    for name, years, share in zip(scores["event"].values, scores["fewest_years"].values, shares, strict=True):
        if np.isnan(share) and years > MIN_YEARS:
            found.append(f"The event '{name}' is not scored: its quantile needs the same start day in {years} years.")
    months = f"The starts of each month of each year are one block, which makes {scores.attrs['blocks']}"
    if scores.attrs["blocks"] < MIN_BLOCKS:
        found.append(f"{months}: too few blocks for intervals, which need {MIN_BLOCKS}.")
    elif scores.attrs["blocks"] < FEW_BLOCKS:
        found.append(f"{months}. With so few blocks the intervals are too narrow: read them as rough.")
    return found
