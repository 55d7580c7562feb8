"""A text table of stations or their reports: long, with a row for each report, or wide, with a column for each station.

Cells are read as categories, so each distinct text is judged once, and a fault can be traced to its line.
"""

import codecs
import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from poet_hpc.errors import UserError
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.ingest.formats.table_text import Heading, read_heading, read_numbers, read_times, refuse_first

SEPARATORS = (",", ";", "\t", "|", " ")
MOST_TITLE_LINES = 100
LONGEST_LINE = 1 << 21
CELLS_AT_ONCE = 4_000_000
UNNAMED = "value"  # the one field of a wide table
OF_STATIONS = ("station", "station_name", "latitude", "longitude", "elevation")
OF_TIMES = ("valid_time", "time", "year", "month", "day", "hour")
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
class Table:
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
    roles = [heading.role for heading in headings]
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
                has_commas = separator != "," and any(re.search(r"\d,\d", row) for row in lines[number:])
                header = _Header(number, separator, headings, has_commas)
    if header is None:
        raise UserError(
            f"{path}: found no header with a column of dates, nor one of latitudes. A table needs a header such as "
            "station,latitude,longitude,date,rain (mm). For other names, set data.observation_names: "
            "{valid_time: NAME, station: NAME}."
        )
    return _Header(
        header.line, header.separator, _with_roles_settled(header.headings, str(path)), header.has_decimal_comma
    )


def _holds(column: pd.Series, texts: tuple[str, ...]) -> np.ndarray:
    return np.append(column.cat.categories.astype(str).str.strip().isin(texts), True)[column.cat.codes.to_numpy()]


def _chunks(path: Path, encoding: str, header: _Header) -> Iterator[pd.DataFrame]:
    """The rows, by their line, without blank ones, notes, and repeats of the header."""
    width = len(header.headings)
    keys = list(header.columns(("station", "valid_time", "year")).values())
    with pd.read_csv(
        path,
        sep=r"\s+" if header.separator == " " else header.separator,
        encoding=encoding,
        skiprows=header.line,
        names=range(width + 1),  # one more, which shows a row that is too long
        index_col=False,
        dtype="category",
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        chunksize=max(1, CELLS_AT_ONCE // width),
    ) as chunks:
        for chunk in chunks:
            chunk.index += header.line + 1
            require_within_limit("cells in a table", int(chunk.index.max()) * width if len(chunk) else 0, str(path))
            cause = "lies beyond the header's columns. If commas are decimal marks, separate cells by semicolons."
            refuse_first(chunk[width], ~_holds(chunk[width], ("",)), str(path), cause)
            is_row = np.any([~_holds(chunk[column], ("",)) for column in range(1, width)], axis=0)
            is_row &= ~_holds(chunk[keys[0]], (header.headings[keys[0]].text,))
            if is_row.any():
                yield chunk if is_row.all() else chunk[is_row]


def _distinct(chunk: pd.DataFrame, columns: Mapping[str, int]) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's position among the distinct rows of these columns, and those as text, by their first line."""
    codes = np.zeros(len(chunk), np.int64)
    for column in columns.values():
        cells = chunk[column].cat
        codes = pd.factorize(codes * (len(cells.categories) + 1) + cells.codes.to_numpy())[0]
    is_first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    texts = {role: chunk[column][is_first].astype(str).fillna("").str.strip() for role, column in columns.items()}
    return codes.astype(np.int32), pd.DataFrame(texts)


def _described_stations(texts: pd.DataFrame, header: _Header, source: str) -> pd.DataFrame:
    stations = texts.reindex(columns=OF_STATIONS, fill_value="")
    refuse_first(stations["station"], stations["station"] == "", source, "is no station. Give each row its id.")
    for role, limit in (("latitude", 90), ("longitude", 360), ("elevation", 30_000)):
        numbers = read_numbers(stations[role], source, header.has_decimal_comma and role == "elevation")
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


def _read(path: Path, encoding: str, names: Mapping[str, str]) -> Table:
    source = str(path)
    header = _find_header(path, encoding, names)
    of_stations, of_times = header.columns(OF_STATIONS), header.columns(OF_TIMES)
    if of_stations and "station" not in of_stations:
        raise UserError(f"{source}: found no column of ids. Name it with data.observation_names: {{station: NAME}}.")
    if of_times and not of_times.keys() & {"valid_time", "year"}:
        raise UserError(
            f"{source}: found no column of dates. Name it with data.observation_names: {{valid_time: NAME}}."
        )
    of_values = {c: h for c, h in enumerate(header.headings) if h.text and not h.role and of_times}
    is_wide = not of_stations
    stations = []
    if is_wide:
        ids = pd.DataFrame(
            {"station": [heading.text for heading in of_values.values()]}, [header.line] * len(of_values)
        )
        stations.append(_described_stations(ids, header, source))
    times: list[pd.Series] = []
    reports: list[Reports] = []
    refusals: dict[str, str] = {}
    for chunk in _chunks(path, encoding, header):
        if not is_wide:
            station_codes, texts = _distinct(chunk, of_stations)
            station_codes += sum(map(len, stations))
            stations.append(_described_stations(texts, header, source))
        if of_times:
            time_codes, texts = _distinct(chunk, of_times)
            time_codes += sum(map(len, times))
            times.append(_spelled_times(texts))
        for position, (column, heading) in enumerate(of_values.items()):
            if heading.text in refusals:
                continue
            codes, texts = _distinct(chunk, {UNNAMED: column})
            try:
                values = read_numbers(texts[UNNAMED], source, header.has_decimal_comma).astype(np.float32)[codes]
            except UserError as error:
                if is_wide:
                    raise
                refusals[heading.text] = str(error)
                continue
            if is_wide:
                station_codes = np.full(len(chunk), position, np.int32)
            rows = station_codes, time_codes, values, chunk.index.to_numpy(np.int32)
            variable = UNNAMED if is_wide else heading.text
            reports.append(Reports(variable, heading.units, *(part[~np.isnan(values)] for part in rows)))
    if not (times if of_times else stations) or (of_times and not of_values):
        raise UserError(f"{source} has a header on line {header.line}, but no values. Export it again.")
    spelled = pd.concat(times) if times else pd.Series([], dtype=str)
    seconds = np.zeros(0, np.int64)
    if times:
        distinct = spelled.drop_duplicates()
        seconds = read_times(distinct, source)[pd.Index(distinct).get_indexer(spelled)]
    reports = [part for part in reports if part.variable not in refusals]
    return Table(source, pd.concat(stations), pd.Series(seconds, spelled.index), reports, refusals)


def read_table(path: Path, names: Mapping[str, str]) -> Table:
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
