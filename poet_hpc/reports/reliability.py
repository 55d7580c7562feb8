"""Whether a forecast is reliable. It is only if its spread, bias, ranks, scales and share at a bound are all right."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from poet_hpc.reports.wording import amount, listed, number, span
from poet_hpc.scores.bootstrap import MIN_BLOCKS

RELIABLE = (0.9, 1.1)  # spread/error at points
# What each scale is called, and the spread/error that will do. Few starts make that of the area a noisy figure.
SCALES = {
    "step": ("the step between neighbouring points", (0.85, 1.15)),
    "box": ("the mean of a box", (0.85, 1.15)),
    "area": ("the whole area's mean", (0.75, 1.25)),
    "total": ("the mean over leads", (0.85, 1.15)),
}
AT_ONE_LEAD = (0.8, 1.25)
LARGEST_BIAS = 0.15  # of the RMSE
LARGEST_RANK_GAP = 0.05
LARGEST_SHARE_ERROR = 0.02
# A forecast meets many checks. So that chance seldom fails it, each has a much wider interval than 95%.
CONFIDENCE = 0.996

State = Literal["passed", "doubtful", "failed"]


@dataclass(frozen=True)
class Check:
    state: State
    flaw: str  # what is wrong, if it has not passed


def dispersion(ratio: float, bounds: np.ndarray) -> str:
    """How a spread/error at points reads."""
    if np.isnan(ratio):
        return "unknown"
    if RELIABLE[0] <= ratio <= RELIABLE[1]:
        return "reliable"
    if bounds[0] <= 1 <= bounds[1]:
        return "unclear"
    return "over-dispersive" if ratio > 1 else "under-dispersive"


def dispersion_of(one: xr.Dataset, basis: str = "values") -> str:
    """`one`, here and below, holds one forecast's scores on the whole grid."""
    return dispersion(*_estimate(one[["spread_error_overall", "spread_error_overall_interval"]].sel(basis=basis)))


def checks(one: xr.Dataset) -> dict[str, Check]:
    """All but spread/error at points, by name. Those that cannot be made are left out."""
    values = one.sel(basis="values")
    blocks = one.attrs["blocks"]

    def state(value: float, bounds: np.ndarray, allowed: tuple[float, float], worst_of: int) -> State:
        """For a value whose ideal is 0. The worst of many values must stand out further (Bonferroni)."""
        if allowed[0] <= value <= allowed[1] or bounds[0] <= 0 <= bounds[1]:
            return "passed"
        # Student's t allows for the intervals from few blocks being too narrow.
        t = stdtrit(blocks - 1, 1 - (1 - CONFIDENCE) / (2 * worst_of))
        widening = t / 1.96 * np.sqrt(blocks / max(blocks - 1, 1))
        low, high = value + (bounds - value) * widening
        return "failed" if low > 0 or high < 0 else "doubtful"

    return {
        name: Check(state(value, bounds, allowed, one.sizes["lead"] if name == "leads" else 1), flaw)
        for name, value, bounds, allowed, flaw in _deviations(values)
        if not np.isnan(value)
    }


def _deviations(one: xr.Dataset) -> Iterator[tuple[str, float, np.ndarray, tuple[float, float], str]]:
    """For each check: its name, the deviation from the ideal, its interval, what is allowed, and the flaw in words."""
    bias, bounds = _estimate(one, "bias")
    largest = LARGEST_BIAS * float(one["rmse_overall"])
    flaw = amount(bias, one.attrs["target_units"], "+")
    yield "bias", bias, bounds, (-largest, largest), f"it has a bias of {flaw}"

    for name in one["event"].values[one["is_bound"].values]:
        event = one.sel(event=name)
        forecast, observed = (float(event[f"{whose}_share_overall"]) for whose in ("forecast", "observed"))
        flaw = f"{forecast:.1%} of its values are {name}, against {observed:.1%} of those observed"
        yield str(name), *_estimate(event, "share_error"), (-LARGEST_SHARE_ERROR, LARGEST_SHARE_ERROR), flaw

    gap = float(one["rank_gap"])
    noise = float(one["rank_gap_noise"])
    yield "ranks", gap, gap + np.array([-noise, noise]), (0, LARGEST_RANK_GAP), "its rank histogram is not flat"

    ratios = {scale: (*_estimate(one, f"spread_error_{scale}"), *SCALES[scale]) for scale in SCALES}
    by_lead = one["spread_error"].values
    bounds_by_lead = one["spread_error_interval"].values
    if len(by_lead) > 1 and np.isfinite(bounds_by_lead).any():
        worst = np.nanargmax(np.fmax(bounds_by_lead[:, 0] - 1, 1 - bounds_by_lead[:, 1]))
        lead = f"the lead of {one['lead'].values[worst]:g} {one['lead'].attrs.get('units', '')}".strip()
        ratios["leads"] = by_lead[worst], bounds_by_lead[worst], lead, AT_ONE_LEAD
    for name, (ratio, bounds, what, allowed) in ratios.items():
        flaw = f"{what} has too {'much' if ratio > 1 else 'little'} spread (spread/error {number(ratio)})"
        logs = np.log(np.maximum([ratio, *bounds, *allowed], 1e-30))  # half is as far off as double
        yield name, logs[0], logs[1:3], (logs[3], logs[4]), flaw


def _estimate(one: xr.Dataset, metric: str = "spread_error") -> tuple[float, np.ndarray]:
    return float(one[f"{metric}_overall"]), one[f"{metric}_overall_interval"].values


def reliability(one: xr.Dataset) -> str:
    """reliable, over-dispersive, under-dispersive, unreliable (in another way), unclear or unknown."""
    word = dispersion_of(one)
    if word not in ("reliable", "unclear"):
        return word
    states = {check.state for check in checks(one).values()}
    return "unreliable" if "failed" in states else "unclear" if "doubtful" in states else word


def reliability_sentence(one: xr.Dataset) -> str:
    word = reliability(one)
    if word == "unknown":
        cause = "it has one member" if one["members"] == 1 else "its mean has no error"
        return f"Its reliability cannot be measured, since {cause}."
    ratio, bounds = _estimate(one.sel(basis="values"))
    spread = (
        f"spread/error is {number(ratio)}{'' if np.isnan(bounds).any() else f' ({span(bounds)})'}, where 1 is ideal"
    )
    results = checks(one)
    if word == "reliable":
        opening = f"It {'is' if one.attrs['blocks'] >= MIN_BLOCKS else 'looks'} reliable"
        opening += " on values, though not on anomalies" * dispersion_of(one, "anomalies").endswith("dispersive")
        return f"{opening}: {spread}, and its bias, ranks and other scales agree."
    if word == "unclear":
        doubts = [check.flaw for check in results.values() if check.state == "doubtful"]
        more = f" It may be that {listed(doubts[:2])}." if doubts else ""
        return f"There are too few cases to tell whether it is reliable: {spread}.{more}"
    flaws = {name: check.flaw for name, check in results.items() if check.state == "failed"}
    # A bias, or wrong spread at points, explains the ranks and the other scales.
    others = [flaw for name, flaw in flaws.items() if name not in (*SCALES, "ranks", "leads")]
    if word == "unreliable":
        named = others if "bias" in flaws else [*flaws.values()]
        return f"It is not reliable: {listed(named)}. At single points, {spread}."
    how = "too much spread" if word == "over-dispersive" else "too little spread for its error"
    return f"It is not reliable, being {word} ({how}): {spread}." + (f" Also, {listed(others)}." if others else "")
