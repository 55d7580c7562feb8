"""The reports of stations, from any number of tables, joined into one array of times by stations."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.periods import Period, date_text, month_of, month_start, to_dates
from poet_hpc.fields.stations import positions_of
from poet_hpc.ingest.formats.tables import Reports, TextTable, read_table

ROUNDING = {"latitude": 0.011, "longitude": 0.011, "elevation": 10.0}  # a station that differs by more has moved


def _stations(tables: Sequence[TextTable]) -> pd.DataFrame:
    """One row for each id. A table of coordinates may have lost the ids' leading zeros."""
    rows = pd.concat(
        [table.stations.assign(source=table.source, is_reporting=len(table.times) > 0) for table in tables]
    )
    rows = rows.rename_axis("line").reset_index()
    reporting = rows["station"][rows["is_reporting"]].unique()
    listed = rows["station"][~rows["is_reporting"]].unique()
    positions = positions_of(listed.tolist(), reporting.tolist())
    spelling = {one: reporting[position] for one, position in zip(listed, positions, strict=True) if position >= 0}
    # A wide table may head its columns with the names.
    named = rows[~rows["is_reporting"] & rows["station_name"].isin(reporting)]
    spelling = dict(zip(named["station"], named["station_name"], strict=True)) | spelling
    rows["station"] = rows["station"].where(rows["is_reporting"], [spelling.get(one, one) for one in rows["station"]])
    rows["station_name"] = rows["station_name"].replace("", None)
    for role, tolerance in ROUNDING.items():
        known = rows[rows[role].notna()]
        first = known.groupby("station")[[role, "source", "line"]].transform("first")
        change = (known[role] - first[role]).abs()
        if len(moved := known[(np.minimum(change, abs(360 - change)) if role == "longitude" else change) > tolerance]):
            now, before = moved.iloc[0], first.loc[moved.index[0]]
            raise UserError(
                f"{now['source']}, line {now['line']}: station {now['station']} has moved. Its {role} is "
                f"{now[role]:g} here, and {before[role]:g} on line {before['line']} of {before['source']}. "
                "Give each site an id of its own, or correct the coordinates."
            )
    return rows.groupby("station")[["station_name", *ROUNDING]].first()


def _line_of(tables: Sequence[TextTable], time: int) -> str:
    table = next(table for table in tables if (table.times == time).any())
    return f"{table.source}, line {table.times.index[table.times == time][0]}"


def _regular_times(tables: Sequence[TextTable]) -> np.ndarray:
    """From the first time to the last, in even steps. A table has no row for a time at which nothing was reported."""
    times = np.unique(np.concatenate([table.times for table in tables]))
    if len(times) < 2:
        return times
    gaps = np.diff(times)
    if gaps.min() >= 28 * DAY:
        offsets = np.unique(times - month_start(month_of(times)))
        months = np.arange(int(month_of(times[0])), int(month_of(times[-1])) + 1)
        return month_start(months) + offsets if len(offsets) == 1 and gaps.min() <= 31 * DAY else times
    if gaps.min() > DAY:
        return times
    step = math.gcd(int(pd.Series(np.minimum(gaps, DAY)).mode()[0]), DAY)
    is_stray = times % step != pd.Series(times % step).mode()[0]
    if is_stray.any():
        stray = times[is_stray][0]
        raise UserError(
            f"{_line_of(tables, stray)}: {date_text(stray)} lies between the other times, which are {Period(step)} "
            "apart. Give all stations the same times of day."
        )
    require_within_limit("times in one variable", int(np.ptp(times)) // step, _line_of(tables, times[-1]), "Check it.")
    return np.arange(times[0], times[-1] + 1, step)


def _field(parts: Sequence[tuple[TextTable, Reports]], times: np.ndarray, ids: pd.Index) -> np.ndarray:
    """As (time, station). A report may be repeated, but not contradicted."""
    tables = {table.source: table for table, _ in parts}
    rows = {source: np.searchsorted(times, table.times) for source, table in tables.items()}
    columns = {source: ids.get_indexer(table.stations["station"]) for source, table in tables.items()}

    def cells_of(table: TextTable, reports: Reports) -> np.ndarray:
        return rows[table.source][reports.times] * len(ids) + columns[table.source][reports.stations]

    values = np.full(len(times) * len(ids), np.nan, np.float32)
    for table, reports in parts:
        values[cells_of(table, reports)] = reports.values
    for table, reports in parts:
        if (differs := values[cells := cells_of(table, reports)] != reports.values).any():
            cell = cells[differs][0]
            rivals = [
                f"{part.values[row]:g} ({other.source}, line {part.lines[row]})"
                for other, part in parts
                for row in np.flatnonzero(cells_of(other, part) == cell)
            ]
            raise UserError(
                f"Station {ids[cell % len(ids)]} has two values of {reports.variable} for "
                f"{date_text(times[cell // len(ids)])}: {some_of(rivals, 4)}. Keep one of them."
            )
    return values.reshape(len(times), len(ids))


def _require_shared_times(values: np.ndarray, times: np.ndarray, tables: Sequence[TextTable]) -> None:
    """Daily totals that end at 06 UTC here and at 18 UTC there would pass for totals of 12 hours."""
    is_known = ~np.isnan(values)
    hours = np.unique(times[is_known.any(axis=1)] % DAY)
    if len(hours) > 1 and times[1] - times[0] < DAY and not (is_known[1:] & is_known[:-1]).any():
        raise UserError(
            f"{_line_of(tables, times[is_known.any(axis=1)][1])}: stations report at different times of day. "
            "Give the stations of one time of day, or dates without a time."
        )


def join_tables(tables: Sequence[TextTable]) -> tuple[xr.Dataset, dict[str, str]]:
    """The fields on (time, station), and why each of the other columns cannot be read."""
    sources = some_of([table.source for table in tables], 3)
    if not any(len(table.times) for table in tables):
        raise UserError(f"{sources}: found stations, but no column of dates. Give the table of their values too.")
    stations = _stations(tables)
    times = _regular_times(tables)
    require_within_limit("stations", len(stations), sources)
    require_within_limit("times by stations", len(times) * len(stations), sources, "Check the dates, or thin the data.")
    refusals = {variable: refusal for table in tables for variable, refusal in table.refusals.items()}
    by_variable: dict[str, list[tuple[TextTable, Reports]]] = {}
    for table in tables:
        for reports in table.reports:
            by_variable.setdefault(reports.variable.lower(), []).append((table, reports))
    fields = {}
    for parts in by_variable.values():
        variable = parts[0][1].variable
        try:
            if len(units := sorted({reports.units for _, reports in parts})) > 1:
                raise UserError(f"{sources}: {variable} is in '{units[0]}' and in '{units[1]}'. Give all in one.")
            values = _field(parts, times, stations.index)
            _require_shared_times(values, times, tables)
            fields[variable] = (("time", "station"), values, {"units": units[0]})
        except UserError as error:
            refusals[variable] = str(error)
    coords = {role: ("station", stations[role].to_numpy(float)) for role in ROUNDING}
    coords["station_name"] = "station", stations["station_name"].fillna("").to_numpy(str)
    return xr.Dataset(fields, {"time": to_dates(times), "station": stations.index.to_numpy(str), **coords}), refusals


@lru_cache(maxsize=1)
def _read_once(
    states: tuple[tuple[Path, ...], object], names: tuple[tuple[str, str], ...]
) -> tuple[xr.Dataset, dict[str, str]]:
    return join_tables([read_table(path, dict(names)) for path in states[0]])


def read_reports(paths: Sequence[Path], names: Mapping[str, str]) -> tuple[xr.Dataset, dict[str, str]]:
    """`join_tables` of files. Each step of a run asks for the same ones, so the last result is kept."""
    states = tuple((status.st_ino, status.st_ctime_ns, status.st_size) for status in map(Path.stat, paths))
    return _read_once((tuple(paths), states), tuple(names.items()))
