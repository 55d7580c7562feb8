"""Results by station: the sortable tables of the pages, and the CSV files. A grid has neither."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.fields.stations import is_row, with_station_axis
from poet_hpc.files import write_text
from poet_hpc.reports.data_files import as_text
from poet_hpc.reports.wording import Shown

SCORES = ("acrps", "crps", "bias", "rmse", "spread_error")
QUANTILES = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
QUANTILES_ON_PAGE = (0.1, 0.5, 0.9)
DETAILS = ("station_name", "latitude", "longitude", "elevation", "has_record")


@dataclass(frozen=True)
class StationTable:
    headings: list[str]  # of the numbers, which follow the id and any name
    rows: list[tuple[str, str, bool, list[str]]]  # the id, the name, whether it has a record, and the numbers

    @classmethod
    def of(cls, stations: xr.Dataset, columns: dict[str, tuple[np.ndarray, str]]) -> "StationTable":
        """`columns` map a heading to its values and their format."""
        cells = [
            ["" if np.isnan(value) else format(value, form) for value in values] for values, form in columns.values()
        ]
        described = (stations[name].values.tolist() for name in ("station", "station_name", "has_record"))
        return cls(list(columns), list(zip(*described, map(list, zip(*cells, strict=True)), strict=True)))

    @property
    def has_names(self) -> bool:
        return any(name for _, name, _, _ in self.rows)

    @property
    def has_unobserved(self) -> bool:
        return not all(has_record for _, _, has_record, _ in self.rows)


def _format_for(values: np.ndarray, fewest: int) -> str:
    """The same decimals all down a column: three figures of its larger values, and at least the `fewest`."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
    return f"z.{int(np.clip(2 - np.floor(np.log10(largest)), fewest, 8))}f"


def score_table(scores: xr.Dataset) -> StationTable | None:
    """Each forecast's aCRPS over all leads, and the bias of the first."""
    if not is_row(scores):
        return None
    maps = with_station_axis(scores[["acrps_map", "bias_map", "cases"]].sel(basis="values"))
    means = maps[["acrps_map", "bias_map"]].weighted(maps["cases"]).mean("lead")
    labels = scores["forecast"].values.tolist()
    form = _format_for(means["acrps_map"].values, 2)
    columns = {"Cases": (maps["cases"].sum("lead").values, "d")}
    columns |= {f"aCRPS: {label}": (means["acrps_map"].sel(forecast=label).values, form) for label in labels}
    columns[f"Bias: {labels[0]}"] = means["bias_map"].sel(forecast=labels[0]).values, f"+{form}"
    return StationTable.of(maps, columns)


def with_quantiles(outlook: xr.Dataset, members: xr.DataArray) -> xr.Dataset:
    """Adds `forecast`, the quantiles of the members at each station."""
    if not is_row(outlook):
        return outlook
    by_start = [np.quantile(of_start.values, QUANTILES, axis=0).swapaxes(0, 1) for of_start in members.variable]
    attrs = {"long_name": "quantile of the members", "units": outlook["limit"].attrs["units"]}
    dims = ("init_time", "lead", "quantile", "latitude", "longitude")
    levels = xr.Variable("quantile", list(QUANTILES), {"long_name": "share of the members"}, {"_FillValue": None})
    return outlook.assign(forecast=(dims, np.array(by_start, np.float32), attrs), quantile=levels)


def outlook_table(case: xr.Dataset, shown: Shown) -> StationTable | None:
    """From outlook.nc at one start and lead."""
    if not is_row(case):
        return None
    case = with_station_axis(case)
    quantiles = shown(case["forecast"].sel(quantile=list(QUANTILES_ON_PAGE)).values)
    form = _format_for(quantiles, 1)
    units = f" ({shown.units})" if shown.units not in ("", "1") else ""
    columns = {
        f"{'Median' if level == 0.5 else f'{level:.0%} quantile'}{units}": (values, form)
        for level, values in zip(QUANTILES_ON_PAGE, quantiles, strict=True)
    }
    chances = case["probability"].where(case["tied"] != 1).values
    for name, values in zip(case["category_name"].values, chances, strict=True):
        columns[f"Chance: {name}"] = values, ".0%"
    return StationTable.of(case, columns)


def _write_csv(path: Path, stations: xr.Dataset, columns: dict[str, xr.DataArray], dims: list[str]) -> None:
    described = {name: stations[name] for name in DETAILS} | columns
    arrays = {name: array.reset_coords(drop=True) for name, array in described.items()}
    table = xr.Dataset(arrays).to_dataframe(dims).reset_index()
    for name in table.columns:
        if pd.api.types.is_string_dtype(table[name]):
            table[name] = table[name].map({text: as_text(text) for text in table[name].unique()})
    # Without the mark, Excel would take the names for Windows-1252.
    mark = "" if all(name.isascii() for name in stations["station_name"].values.tolist()) else "\ufeff"
    write_text(path, mark + table.to_csv(index=False, float_format="%.6g", lineterminator="\n"))


def write_scores_csv(scores: xr.Dataset, path: Path) -> None:
    """A row for each station, forecast and lead."""
    if not is_row(scores):
        return
    maps = with_station_axis(scores[["cases", *(f"{name}_map" for name in SCORES)]].sel(basis="values"))
    columns = {"cases": maps["cases"]} | {name: maps[f"{name}_map"] for name in SCORES}
    _write_csv(path, maps, columns, ["station", "forecast", "lead"])


def write_outlook_csv(outlook: xr.Dataset, path: Path) -> None:
    """A row for each station, start and lead."""
    if not is_row(outlook):
        return
    outlook = with_station_axis(outlook)
    columns = {name: outlook[name] for name in ("period_start", "period_end")}
    columns["units"] = xr.DataArray(outlook["forecast"].attrs["units"])
    for level in outlook["quantile"].values:
        columns[f"q{100 * level:02.0f}"] = outlook["forecast"].sel(quantile=level)
    for category, name in enumerate(outlook["category_name"].values):
        columns[f"chance {name}"] = outlook["probability"].isel(category=category)
    for boundary in range(outlook.sizes["boundary"]):
        columns[f"limit {boundary + 1}"] = outlook["limit"].isel(boundary=boundary)
    columns |= {name: outlook[name] for name in ("tied", "anomaly", "skill") if name in outlook}
    _write_csv(path, outlook, columns, ["station", "init_time", "lead"])
