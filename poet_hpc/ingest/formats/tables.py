"""A text table of stations or their reports: long, with a row for each report, or wide, with a column for each station.

Cells are read as text and numbered, so each distinct text is judged once, and a fault can be traced to its line.
"""

import codecs
import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from poet_hpc.errors import UserError
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.ingest.formats.table_text import (
    UNITS,
    Heading,
    as_station,
    has_decimal_commas,
    read_heading,
    read_numbers,
    read_times,
    refuse_first,
    with_row_of_units,
)

SEPARATORS = (",", ";", "\t", "|", " ")
MOST_TITLE_LINES = 100
LONGEST_LINE = 1 << 21
CELLS_TO_JUDGE = 50_000
CELLS_AT_ONCE = 4_000_000
UNNAMED = "value"  # the one field of a wide table
OF_STATIONS = ("station", "station_name", "latitude", "longitude", "elevation")
OF_TIMES = ("valid_time", "time", "year", "month", "day", "hour")
OF_FORECASTS = r"(ensemble.)?member|realization|lead(.?time)?|step"
METRES_IN_FOOT = 0.3048


@dataclass(frozen=True)
class Reports:
    """The values that are not missing, of one field in a part of a table."""

    variable: str
    units: str
    stations: np.ndarray  # positions among the table's `stations`
    times: np.ndarray  # positions among the table's `times`
    values: np.ndarray
    lines: np.ndarray


@dataclass
class TextTable:
    source: str
    stations: pd.DataFrame  # by line, with the columns OF_STATIONS; a station may be there many times
    times: pd.Series  # by line, in seconds since 1970; so may a time
    reports: list[Reports] = field(default_factory=list)
    refusals: dict[str, str] = field(default_factory=dict)  # by column; each matters only if that column is wanted


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    headings: list[Heading]
    has_decimal_comma: bool

    def columns(self, roles: tuple[str, ...]) -> dict[str, int]:
        return {heading.role: column for column, heading in enumerate(self.headings) if heading.role in roles}


def _with_roles_settled(headings: list[Heading], source: str) -> list[Heading]:
    """A name stands in for an id, and `day` or `time` for a date."""
    # `Gauge C` heads the column of one station, and not ids in degrees Celsius.
    roles = ["" if h.role == "station" and h.units in UNITS.values() else h.role for h in headings]
    if roles.count("station") == 2 and "station_name" not in roles:
        roles = ["station_name" if h.text.lower() in ("station", "site") else h.role for h in headings]
    for lacking, stand_in in (("station", "station_name"), ("valid_time", "day"), ("valid_time", "time")):
        if lacking not in roles and stand_in in roles and (lacking == "station" or "year" not in roles):
            roles[roles.index(stand_in)] = lacking
    for role in filter(None, roles):
        if len(rivals := [h.text for h, other in zip(headings, roles, strict=True) if other == role]) > 1:
            raise UserError(
                f"{source}: both '{rivals[0]}' and '{rivals[1]}' could be the {role}. "
                f"Choose with data.observation_names: {{{role}: {rivals[0]}}}."
            )
    return [heading._replace(role=role) for heading, role in zip(headings, roles, strict=True)]


def _find_header(path: Path, encoding: str, names: Mapping[str, str]) -> _Header:
    """The line, and the separator, that name the most of the columns that we know."""
    with path.open(encoding=encoding) as file:
        lines = list(islice(iter(lambda: file.readline(LONGEST_LINE), ""), 10 * MOST_TITLE_LINES))
    best: tuple[int, bool, int] = (0, False, 0)
    header = None
    for number, line in enumerate(lines[:MOST_TITLE_LINES], 1):
        for separator in SEPARATORS if re.search("[A-Za-z]{3}", line) or names else ():
            cells = next(csv.reader([line.strip("\r\n ")], delimiter=separator, skipinitialspace=True), [])
            headings = [read_heading(cell, names) for cell in cells] if len(cells) > 1 else []
            roles = {heading.role for heading in headings} - {""}
            rank = (int(separator != " "), len(roles) > 1, sum(bool(heading.text) for heading in headings))
            if (roles & set(OF_TIMES) or "latitude" in roles) and rank > best:
                best = rank
                header = _Header(number, separator, headings, False)
    if header is None:
        raise UserError(
            f"{path}: found no header with a column of dates, nor one of latitudes. A table needs a header such as "
            "station,latitude,longitude,date,rain (mm). For other names, set data.observation_names: "
            "{valid_time: NAME, station: NAME}."
        )
    rows = list(csv.reader(lines[header.line :], delimiter=header.separator))
    if rows and (with_units := with_row_of_units(header.headings, rows[0])):
        header = replace(header, line=header.line + 1, headings=with_units)
    has_commas = has_decimal_commas(islice(chain.from_iterable(rows), CELLS_TO_JUDGE))
    return replace(header, headings=_with_roles_settled(header.headings, str(path)), has_decimal_comma=has_commas)


@dataclass(frozen=True)
class _Rows:
    """A part of a table."""

    lines: np.ndarray
    codes: np.ndarray  # (row, column): each cell's position among the `texts`
    texts: np.ndarray

    @classmethod
    def of(cls, chunk: pd.DataFrame, first_line: int) -> "_Rows":
        codes, texts = pd.factorize(chunk.to_numpy().ravel("F"))
        stripped = [*map(str.strip, texts), ""]  # a cell that a short row lacks has the code -1
        return cls(
            chunk.index.to_numpy() + first_line, codes.reshape(chunk.shape, order="F"), np.array(stripped, object)
        )

    def hold(self, text: str) -> np.ndarray:
        return np.asarray(self.texts == text)[self.codes]

    def distinct(self, columns: Mapping[str, int]) -> tuple[np.ndarray, pd.DataFrame]:
        """Each row's position among the distinct rows of these columns, and those as text, by their first line."""
        positions = np.zeros(len(self.lines), np.int64)
        for column in columns.values():
            positions = pd.factorize(positions * len(self.texts) + self.codes[:, column] + 1)[0]
        first = _first_of_each(positions)
        texts = {role: self.texts[self.codes[first, column]] for role, column in columns.items()}
        return positions.astype(np.int32), pd.DataFrame(texts, self.lines[first], dtype=str)

    def numbers(self, columns: list[int], source: str, has_decimal_comma: bool) -> np.ndarray:
        """As (row, column)."""
        positions, codes = pd.factorize(self.codes[:, columns].ravel())
        texts = pd.Series(self.texts[codes], self.lines[_first_of_each(positions) // len(columns)], dtype=str)
        return read_numbers(texts, source, has_decimal_comma).astype(np.float32)[positions].reshape(-1, len(columns))


def _first_of_each(positions: np.ndarray) -> np.ndarray:
    """Where 0, 1, 2, ... first occur, which they do in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(positions), prepend=-1))


def _chunks(path: Path, encoding: str, header: _Header) -> Iterator[_Rows]:
    """The rows, without blank ones, notes, and repeats of the header."""
    width = len(header.headings)
    key = min(header.columns(("station", "valid_time", "year")).values())
    with pd.read_csv(
        path,
        sep=r"\s+" if header.separator == " " else header.separator,
        encoding=encoding,
        skiprows=header.line,
        names=range(width + 1),  # one more, which shows a row that is too long
        index_col=False,
        dtype=object,  # as categories, ids would become numbers
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        chunksize=max(1, CELLS_AT_ONCE // width),
    ) as chunks:
        for chunk in filter(len, chunks):
            rows = _Rows.of(chunk, header.line + 1)
            require_within_limit("cells in a table", int(rows.lines[-1]) * width, str(path))
            is_empty = rows.hold("")
            cause = "lies beyond the header's columns. If commas are decimal marks, separate cells by semicolons."
            refuse_first(chunk[width].set_axis(rows.lines), ~is_empty[:, width], str(path), cause)
            is_row = ~is_empty[:, 1:].all(axis=1) & ~rows.hold(header.headings[key].written)[:, key]
            if is_row.any():
                yield _Rows(rows.lines[is_row], rows.codes[is_row], rows.texts)


def _described_stations(texts: pd.DataFrame, header: _Header, source: str) -> pd.DataFrame:
    stations = texts.reindex(columns=OF_STATIONS, fill_value="")
    refuse_first(stations["station"], stations["station"] == "", source, "is no station. Give each row its id.")
    stations["station"] = stations["station"].str.replace(r"^(\d+)\.0$", r"\1", regex=True)  # once a column of floats
    for role, limit in (("latitude", 90), ("longitude", 360), ("elevation", 30_000)):
        if role == "elevation":
            numbers = read_numbers(stations[role], source, header.has_decimal_comma)
        else:  # degrees have no thousands
            numbers = read_numbers(stations[role].str.replace(",", "."), source, False)
        refuse_first(stations[role], np.abs(numbers) > limit, source, f"is no {role}. Check the columns and units.")
        stations[role] = numbers
    if any(heading.role == "elevation" and heading.units.lower() in ("ft", "feet") for heading in header.headings):
        stations["elevation"] *= METRES_IN_FOOT
    return stations


def _spelled_times(parts: pd.DataFrame) -> pd.Series:
    """One text from a date, or a year, month and day; and any time of day."""
    if "valid_time" in parts:
        dates = parts["valid_time"]
    else:
        dates = parts["year"] + "-" + parts.get("month", "") + "-" + parts.get("day", "1")
    for role in {"time", "hour"} & set(parts):
        hours = parts[role].str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
        dates = dates + " " + hours.str.replace(r"^(\d\d?)(\d\d)$", r"\1:\2", regex=True)
    return dates


def _require_utc(headings: list[Heading], source: str) -> None:
    for heading in headings:
        if re.fullmatch(r"(?i:local.*|(utc|gmt) ?[-+] ?0?[1-9].*)|(?!GMT|UT)[A-Z]{1,3}T|MES?Z", heading.units):
            raise UserError(f"{source}: '{heading.written}' is not in UTC. Convert it, or write times as 06:00+03:00.")


def _value_columns(header: _Header, is_wide: bool) -> dict[int, Heading]:
    of_values = {column: heading for column, heading in enumerate(header.headings) if heading.text and not heading.role}
    return {column: as_station(heading) for column, heading in of_values.items()} if is_wide else of_values


def _read_stations(path: Path, encoding: str, header: _Header) -> TextTable:
    """A table of coordinates, which has no times."""
    parts = [rows.distinct(header.columns(OF_STATIONS))[1] for rows in _chunks(path, encoding, header)]
    if not parts:
        raise UserError(f"{path} has a header on line {header.line}, but no stations. Export it again.")
    return TextTable(str(path), _described_stations(pd.concat(parts), header, str(path)), pd.Series([], dtype=np.int64))


def _read_reports(path: Path, encoding: str, header: _Header) -> TextTable:
    source = str(path)
    of_stations, of_times = header.columns(OF_STATIONS), header.columns(OF_TIMES)
    is_wide = not of_stations
    of_values = _value_columns(header, is_wide)
    fields: dict[tuple[str, str], list[int]] = {}  # the columns of each variable and its units
    for column, heading in of_values.items():
        fields.setdefault((UNNAMED if is_wide else heading.text, heading.units), []).append(column)
    stations: list[pd.DataFrame] = []
    times: list[pd.Series] = []
    reports: list[Reports] = []
    refusals: dict[str, str] = {}
    if is_wide:
        ids = [heading.text for heading in of_values.values()]
        stations.append(pd.DataFrame({"station": ids}, [header.line] * len(ids), dtype=str))
    for rows in _chunks(path, encoding, header):
        time_of_row, texts = rows.distinct(of_times)
        time_of_row += sum(map(len, times))
        times.append(_spelled_times(texts))
        if not is_wide:
            station_of_row, texts = rows.distinct(of_stations)
            station_of_row += sum(map(len, stations))
            stations.append(texts)
        for (variable, units), columns in fields.items():
            where = source if is_wide else f"{source}, column '{variable}'"
            try:
                values = rows.numbers(columns, where, header.has_decimal_comma)
            except UserError as error:
                refusals.setdefault(variable, str(error))
                continue
            row, among = np.nonzero(~np.isnan(values))
            station = np.searchsorted(list(of_values), columns)[among] if is_wide else station_of_row[row]
            lines = rows.lines[row].astype(np.int32)
            reports.append(Reports(variable, units, station, time_of_row[row], values[row, among], lines))
    if not (times and fields):
        raise UserError(f"{source} has a header on line {header.line}, but no values. Export it again.")
    spelled = pd.concat(times)
    distinct = spelled.drop_duplicates()
    seconds = read_times(distinct, source)[pd.Index(distinct).get_indexer(spelled)]
    described = _described_stations(pd.concat(stations), header, source)
    reports = [part for part in reports if part.variable not in refusals]
    return TextTable(source, described, pd.Series(seconds, spelled.index), reports, refusals)


def _read(path: Path, encoding: str, names: Mapping[str, str]) -> TextTable:
    header = _find_header(path, encoding, names)
    of_stations, of_times = header.columns(OF_STATIONS), header.columns(OF_TIMES)
    if of_stations and "station" not in of_stations:
        raise UserError(f"{path}: found no column of ids. Name it with data.observation_names: {{station: NAME}}.")
    if not of_times:
        return _read_stations(path, encoding, header)
    if not of_times.keys() & {"valid_time", "year"}:
        raise UserError(f"{path}: found no column of dates. Name it with data.observation_names: {{valid_time: NAME}}.")
    if of_forecasts := [one.text for one in header.headings if re.fullmatch(OF_FORECASTS, one.text.lower())]:
        raise UserError(
            f"{path} has the column '{of_forecasts[0]}', as forecasts do. A table is read as observations; "
            "write forecasts as NetCDF or Zarr, with an axis `station`."
        )
    _require_utc([header.headings[column] for column in of_times.values()], str(path))
    return _read_reports(path, encoding, header)


def read_table(path: Path, names: Mapping[str, str]) -> TextTable:
    """`names` say what the table calls a role or a field, where it does not use a usual name."""
    with path.open("rb") as file:
        is_utf_16 = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    for encoding in ["utf-16"] if is_utf_16 else ["utf-8-sig", "cp1252"]:
        try:
            return _read(path, encoding, names)
        except UnicodeError:
            continue
        except (pd.errors.ParserError, csv.Error) as error:
            cause = str(error).strip().rpartition("error: ")[2]
            raise UserError(f"{path} is not a regular table ({cause}). Give each row the header's columns.") from None
    raise UserError(f"{path} is text in neither UTF-8 nor Windows-1252. Save it as UTF-8.")
