"""What other programs read: summary.json, scores.csv, events.csv, and maps as NetCDF.

The maps are for cdo and ncview, which know four axes: a time, a level, latitude and longitude.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.fields.forecast_arrays import TIME_ENCODING
from poet_hpc.fields.stations import coords_of_places, is_row, with_station_axis
from poet_hpc.files import atomic
from poet_hpc.reports.reliability import checks, reliability
from poet_hpc.reports.verdict import Verdict, direction, whole_grid
from poet_hpc.reports.wording import RAW, file_stem
from poet_hpc.scores.metrics import DESCRIPTIONS, EVENT_DESCRIPTIONS, FURTHER_DESCRIPTIONS

CSV_COLUMNS = {
    "": ["value"],
    "_interval": ["lower", "upper"],
    "_change": ["change"],
    "_change_interval": ["change_lower", "change_upper"],
}

AXES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}


def strict(values: Any) -> Any:
    """Numbers or nested lists of them for JSON, which has null and no NaN."""
    values = np.asarray(values)
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def summarise(scores: xr.Dataset, verdict: Verdict) -> dict[str, Any]:
    means = whole_grid(scores)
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
            **{name: scores.attrs[name] for name in ("years", "climate_years", "blocks")},
            **{name: scores.attrs[name] for name in ("starts_left_out", "leads_left_out")},
        },
        "seed": scores.attrs["seed"],
    }


def _describe(one: xr.Dataset) -> dict[str, Any]:
    values = one.sel(basis="values")
    described = {
        "label": one["forecast"].item(),
        "kind": one["kind"].item() or None,
        "members": int(one["members"]),
        "cross_validated": bool(one["cross_validated"]),
        **_scores(values, [*DESCRIPTIONS, *FURTHER_DESCRIPTIONS], ("acrps", "spread_error", "rpss")),
        "rank_gap": strict(one["rank_gap"]),
        "reliability": reliability(one),
        "checks": {name: check.state for name, check in checks(one).items()},
        "events": {str(name): _scores(values.sel(event=name), EVENT_DESCRIPTIONS) for name in one["event"].values},
        "anomalies": _scores(one.sel(basis="anomalies"), DESCRIPTIONS, ("acrps", "spread_error")),
    }
    if one.attrs.get("reference", described["label"]) != described["label"]:
        change = values["acrps_overall_change"]
        bounds = values["acrps_overall_change_interval"]
        described["against_reference"] = direction(float(change), bounds.values)
    return described


def _scores(one: xr.Dataset, metrics: Iterable[str], by_lead: Iterable[str] = ()) -> dict[str, Any]:
    names = {metric: f"{metric}_overall" for metric in metrics}
    names |= {f"{metric}_change": f"{metric}_overall_change" for metric in ("acrps", "crps") if metric in names}
    variables = one.variables
    bounds = {
        key: variables[f"{name}_interval"].values for key, name in names.items() if f"{name}_interval" in variables
    }
    return {
        **{key: strict(variables[name]) for key, name in names.items() if name in variables},
        **{f"{metric}_by_lead": strict(variables[metric]) for metric in by_lead},
        "intervals": {key: pair.tolist() if np.isfinite(pair).all() else None for key, pair in bounds.items()},
    }


def as_csv(scores: xr.Dataset) -> str:
    """One row for each forecast, basis, region, lead (or `all`) and metric that has a value."""
    return _csv(scores, [*DESCRIPTIONS, *FURTHER_DESCRIPTIONS], "basis")


def events_as_csv(scores: xr.Dataset) -> str:
    """The same, with an event in the place of the basis."""
    return _csv(scores, EVENT_DESCRIPTIONS, "event")


def _csv(scores: xr.Dataset, metrics: Iterable[str], second: str) -> str:
    dims = ("forecast", second, "region")
    tables = []
    for metric in metrics:
        overall = scores[f"{metric}_overall"]
        # A score that lacks one of these is of the values, or of the whole grid. Each is the first of its kind.
        levels = [[*map(as_text, scores[dim].values[: None if dim in overall.dims else 1])] for dim in dims]
        leads = [f"{lead:g}" for lead in scores["lead"].values] if metric in scores else []
        index = pd.MultiIndex.from_product([*levels, [*leads, "all"]], names=[*dims, "lead"])
        table: dict[str, Any] = {"metric": metric, "units": as_text(overall.attrs["units"])}
        for suffix, columns in CSV_COLUMNS.items():
            table |= dict.fromkeys(columns, np.nan)
            if names := [name for name in (metric + suffix, f"{metric}_overall{suffix}") if name in scores]:
                parts = [scores.variables[name].values.reshape(overall.size, -1, len(columns)) for name in names]
                table |= zip(columns, np.concatenate(parts, axis=1).reshape(len(index), -1).T, strict=True)
        tables.append(pd.DataFrame(table, index))
    return pd.concat(tables).dropna(subset="value").to_csv(float_format="%.7g", lineterminator="\n")


def as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else str(text)


def _write_maps(maps: xr.Dataset, path: Path) -> None:
    if is_row(maps):
        maps = with_station_axis(maps)
    else:
        maps = maps.assign_coords({axis: (axis, maps[axis].values, attrs) for axis, attrs in AXES.items()})
    for name in maps.indexes:
        maps[name].encoding["_FillValue"] = None
    with atomic(path) as draft:
        maps.to_netcdf(draft, engine="netcdf4")


def write_score_maps(scores: xr.Dataset, folder: Path) -> None:
    """A file for each forecast, with the maps of the values' scores. Its leads stand for levels."""
    folder.mkdir(exist_ok=True)
    names = [str(name) for name in scores.data_vars if re.search("_map(_change)?$", str(name))]
    written = set()
    for number, label in enumerate(scores["forecast"].values.tolist(), 1):
        maps = scores[[*names, "cases"]].sel(forecast=label, basis="values").reset_coords(drop=True)
        maps = maps.assign_coords(coords_of_places(scores))
        maps = maps.rename({name: name.replace("_map", "") for name in names})
        # With units of time, cdo would look for a date.
        lead = {"long_name": f"lead in {maps['lead'].attrs.get('units', 'its own units')}", "axis": "Z"}
        maps = maps.assign_coords(lead=("lead", maps["lead"].values.astype(float), lead))
        written.add(path := folder / f"{number:02d}_{file_stem(label)}.nc")
        _write_maps(maps.assign_attrs(forecast=label), path)
    for earlier in set(folder.glob("[0-9][0-9]_*.nc")) - written:
        earlier.unlink()


def write_outlook_maps(outlook: xr.Dataset, path: Path) -> None:
    """One start of outlook.nc, with the beginning of each period as its time. Its categories stand for levels."""
    periods = np.stack([outlook["period_start"].values, outlook["period_end"].values], axis=1)
    maps = outlook.drop_vars(["lead", "climate_years"]).reset_coords(drop=True).rename_dims(lead="time")
    maps = maps.assign_coords(coords_of_places(outlook))
    described = {"standard_name": "time", "long_name": "start of the period that is forecast", "axis": "T"}
    described |= {"bounds": "time_bounds", "units_metadata": "leap_seconds: none"}
    maps.coords["time"] = xr.Variable("time", periods[:, 0], described, dict(TIME_ENCODING))
    maps["time_bounds"] = xr.Variable(("time", "bounds"), periods, encoding=dict(TIME_ENCODING))
    maps.attrs = outlook.attrs | {
        "start": np.datetime_as_string(outlook["init_time"].values, "m"),
        "categories": "; ".join(outlook["category_name"].values),
    }
    maps.encoding = {"unlimited_dims": {"time"}}
    _write_maps(maps, path)
