"""summary.json and scores.csv."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.reports.verdict import Verdict, direction, reliability
from poet_hpc.scores.metrics import DESCRIPTIONS

RAW = "raw"
CSV_COLUMNS = {"": ["value"], "_interval": ["lower", "upper"]} | {
    "_change": ["change"],
    "_change_interval": ["change_lower", "change_upper"],
}


def strict(values: Any) -> Any:
    """Numbers or nested lists of them for JSON, which has null and no NaN."""
    values = np.asarray(values)
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def summarise(scores: xr.Dataset, verdict: Verdict) -> dict[str, Any]:
    means = scores.drop_dims(["latitude", "longitude"]).sel(region="global")
    forecasts = {str(label): _describe(means.sel(forecast=label)) for label in means["forecast"].values}
    valid, with_anomalies = scores["cases"].sum(["lead", "latitude", "longitude"]).values.tolist()
    return {
        "forecast": next(iter(forecasts.values())),
        **({RAW: forecasts[RAW]} if RAW in forecasts else {}),
        "forecasts": forecasts,
        "reference": scores.attrs.get("reference"),
        "target": scores.attrs["target"],
        "units": scores.attrs["target_units"],
        "leads": strict(scores["lead"]),
        "lead_units": scores["lead"].attrs.get("units"),
        "verdict": verdict.sentences(),
        "warnings": verdict.warnings,
        "cases": {
            "starts": scores.sizes["init_time"],
            "leads": scores.sizes["lead"],
            "points": scores.sizes["latitude"] * scores.sizes["longitude"],
            "valid": valid,
            "with_anomalies": with_anomalies,
            **{name: scores.attrs[name] for name in ("years", "blocks", "starts_left_out", "leads_left_out")},
        },
        "seed": scores.attrs["seed"],
    }


def _describe(one: xr.Dataset) -> dict[str, Any]:
    values = one.sel(basis="values")
    described = {
        "label": one["forecast"].item(),
        "kind": one["kind"].item() or None,
        "members": int(one["members"]),
        **_scores(values),
        "reliability": reliability(one),
        "anomalies": _scores(one.sel(basis="anomalies")),
    }
    if one.attrs.get("reference", described["label"]) != described["label"]:
        change, bounds = values["acrps_overall_change"], values["acrps_overall_change_interval"]
        described["against_reference"] = direction(float(change), bounds.values)
    return described


def _scores(one: xr.Dataset) -> dict[str, Any]:
    names = {metric: f"{metric}_overall" for metric in DESCRIPTIONS} | {"acrps_change": "acrps_overall_change"}
    bounds = {key: one[f"{name}_interval"].values for key, name in names.items() if f"{name}_interval" in one}
    return {
        **{key: strict(one[name]) for key, name in names.items() if name in one},
        "acrps_by_lead": strict(one["acrps"]),
        "spread_error_by_lead": strict(one["spread_error"]),
        "intervals": {key: pair.tolist() if np.isfinite(pair).all() else None for key, pair in bounds.items()},
    }


def as_csv(scores: xr.Dataset) -> str:
    """One row for each forecast, basis, region, lead (or `all`) and metric that has a value."""
    leads = [*(f"{lead:g}" for lead in scores["lead"].values), "all"]
    index = pd.MultiIndex.from_product(
        [
            [_as_text(label) for label in scores["forecast"].values],
            scores["basis"].values,
            scores["region"].values,
            leads,
        ],
        names=["forecast", "basis", "region", "lead"],
    )
    tables = []
    for metric in DESCRIPTIONS:
        table = pd.DataFrame({"metric": metric, "units": _as_text(scores[metric].attrs["units"])}, index)
        for suffix, columns in CSV_COLUMNS.items():
            table[columns] = np.nan
            if metric + suffix in scores:
                overall = np.expand_dims(scores[f"{metric}_overall{suffix}"].values, 3)
                table[columns] = np.concatenate([scores[metric + suffix].values, overall], 3).reshape(len(index), -1)
        tables.append(table.dropna(subset="value"))
    return pd.concat(tables).to_csv(float_format="%.7g", lineterminator="\n")


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else str(text)
