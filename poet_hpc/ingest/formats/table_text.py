"""What the cells of a table say: the meaning of a heading, and the number or date in a text.

Texts come as a StepSeries of the distinct ones, whose index is the line on which each first occurs.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from poet_hpc.errors import UserError

ROLES = {
    "station": r"((station|stn|site|gauge|wmo|location)_?)?(id|code|no|nr|number|identifier)|station|stn|site|gauge"
    r"|wmo|staid|stid|stations_id",
    "station_name": r"((station|stn|site|gauge)_?)?name|staname|location|place",
    "latitude": r"(station_)?lat(itude)?",
    "longitude": r"(station_)?lon(g|gitude)?|lng",
    "elevation": r"(station_)?(elev(ation)?|alt(itude)?|height)",
    "valid_time": r"((valid|obs|observation)_?)?date(_?time)?|(valid|obs|observation)_?time|timestamp|datum|fecha",
    "time": r"time",
    "year": r"year|yyyy",
    "month": r"month",
    "day": r"day",
    "hour": r"hour",
}
# What station tables call a field, beside the names of the table of quantities.
FIELDS = {"tp": r"rain(fall)?|ppt|pcp", "t2m": r"(air_?)?temp(erature)?|t_?(air|mean|avg)|t|ta"}
UNITS = {"c": "degC", "°c": "degC", "degc": "degC", "f": "degF", "°f": "degF", "degf": "degF", "k": "K", "hpa": "hPa"}
UNITS |= {"deg c": "degC", "celsius": "degC", "degree_c": "degC", "deg f": "degF", "kelvin": "K"}
UNITS |= {"in": "inch", "pa": "Pa"} | {units: units for units in ("mm", "cm", "m", "ft", "inch", "mm/day", "m/s")}
MISSING = ("", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "m", "-", "--", "---", ".", "?", "#n/a")
FILLS = (-999, -999.9, -999.99, -9999, -9999.9, -99999)
_DAY_AND_MONTH = r"^(\d\d?)([-/.])(\d\d?)\2(\d{4})\b,?"
_MONTH_IN_WORDS = r"(?i)(?=.*\d{4})(?=.*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))"


class Heading(NamedTuple):
    written: str
    text: str  # without its units
    units: str
    role: str  # one of ROLES, or nothing for a column of values


def _key(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def read_heading(written: str, names: Mapping[str, str]) -> Heading:
    """From such as `precip (mm)`, `T [°C]` or `rain_mm`. `names` say what the user calls a role or a field."""
    text = written = " ".join(unicodedata.normalize("NFKC", written).split()).lstrip("# ")
    units = ""
    if bracketed := re.fullmatch(r"(.+?) ?[(\[](.*)[)\]]", text):
        text, units = bracketed[1], bracketed[2].strip()
    elif (suffixed := re.fullmatch(r"(?i)(.+?)(?:_| |,? in |, ?| ?/ ?)([^_ ]+)", text)) and suffixed[
        2
    ].lower() in UNITS:
        text, units = suffixed[1], suffixed[2]
    units = UNITS.get(units.lower(), units)
    for meaning, name in names.items():
        if _key(name) in (_key(text), _key(written)):
            return Heading(written, name, units, meaning if meaning in ROLES else "")
    roles = (role for role, pattern in ROLES.items() if role not in names and re.fullmatch(pattern, _key(text)))
    return Heading(written, text, units, next(roles, ""))


def with_row_of_units(headings: list[Heading], cells: list[str]) -> list[Heading] | None:
    """If the cells beneath the headings are their units, as loggers and ERDDAP write them."""
    units = [cell.strip("()[] ") for cell in cells]
    if any(re.match(r"-?\d", one) for one in units) or not any(one.lower() in UNITS for one in units):
        return None
    units += [""] * len(headings)
    return [
        heading._replace(units=heading.units or UNITS.get(one.lower(), one))
        for heading, one in zip(headings, units, strict=False)
    ]


def as_station(heading: Heading) -> Heading:
    """In a wide table. `Lisboa (airport)` and `Gauge C` are whole names, and `212 (mm)` has units."""
    has_units = heading.units in UNITS.values() and not re.search(r"(?i)[_ ]([a-z]|in|pa)$", heading.written)
    return heading if has_units else Heading(heading.written, heading.written, "", "")


def has_decimal_commas(cells: Iterable[str]) -> bool:
    """By any cell that can be nothing else, or by commas where no number has a point."""
    numbers = [cell for cell in map(str.strip, cells) if re.fullmatch(r"-?\d+[.,]\d+", cell)]
    with_comma = [number for number in numbers if "," in number]
    is_plain = any(not re.fullmatch(r"-?[1-9]\d?\d?,\d{3}", number) for number in with_comma)
    return is_plain or 0 < len(with_comma) == len(numbers)


def field_called(text: str) -> str:
    return next((name for name, pattern in FIELDS.items() if re.fullmatch(pattern, _key(text))), text)


def field_measured_in(units: str) -> str | None:
    return {"mm": "tp", "inch": "tp", "mm/day": "tp", "degC": "t2m", "degF": "t2m", "K": "t2m"}.get(units)


def refuse_first(texts: pd.Series, is_faulty: "pd.Series | np.ndarray", source: str, cause: str) -> None:
    if is_faulty.any():
        faulty = texts[is_faulty].sort_index()
        raise UserError(f"{source}, line {faulty.index[0]}: '{faulty.iloc[0][:60]}' {cause}")


def read_numbers(texts: pd.Series, source: str, has_decimal_comma: bool) -> np.ndarray:
    """NaN for an empty cell, and for the usual marks of a missing value."""
    numbers = np.array(pd.to_numeric(texts, errors="coerce"), float)
    is_odd = ~np.isfinite(numbers) | has_decimal_comma
    odd = texts[is_odd].str.strip().str.replace("\u2212", "-")
    is_trace = odd.str.fullmatch(r"(?i)t|tr\.?|trace|< ?[\d.,]+")
    refuse_first(odd, is_trace, source, "is a trace, which has no amount. Write 0 there, or the amount that you mean.")
    decimal, grouping = ",." if has_decimal_comma else ".,"
    is_unclear = odd.str.fullmatch(rf"[-+]?[1-9]\d?\d?[{grouping}]\d\d\d")
    refuse_first(
        odd, is_unclear, source, "may have a decimal mark or a mark of thousands. Write it without the second."
    )
    is_grouped = odd.str.fullmatch(rf"[-+]?\d+([{grouping} '\u00a0\u202f]\d\d\d)+([{decimal}]\d+)?")
    plain = odd.where(~is_grouped, odd.str.replace(rf"[{grouping} '\u00a0\u202f]", "", regex=True))
    mended = np.array(pd.to_numeric(plain.str.replace(",", "."), errors="coerce"), float)
    is_wrong = ~np.isfinite(mended) & ~odd.str.lower().isin(MISSING).to_numpy()
    refuse_first(odd, is_wrong, source, "is not a number. Write a number, or leave the cell empty if it is missing.")
    numbers[is_odd] = mended
    return np.where(np.isin(numbers, FILLS), np.nan, numbers)


def _with_year_first(texts: pd.Series, source: str) -> pd.Series:
    """03/04/2011 is read as the file's other dates must be. With dots, the day comes first."""
    parts = texts.str.extract(_DAY_AND_MONTH)
    first, second = parts[0].astype(float), parts[2].astype(float)
    is_month_first = (second > 12).any()
    if (first > 12).any():
        refuse_first(texts, second > 12, source, "has its month first, and other dates their day. Write all alike.")
    elif not is_month_first:
        cause = "may have its day or its month first, and no date in the file tells. Write dates as 2011-04-03."
        refuse_first(texts, first.notna() & (first != second) & (parts[1] != "."), source, cause)
    return texts.str.replace(_DAY_AND_MONTH, r"\4-\1-\3" if is_month_first else r"\4-\3-\1", regex=True)


def read_times(texts: pd.Series, source: str) -> np.ndarray:
    """Seconds since 1970. A time without a zone is in UTC."""
    spelled = _with_year_first(texts.str.strip(), source)
    spelled = spelled.str.replace(r"^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)?$", r"\1\2\3T\4\5", regex=True)
    spelled = spelled.str.replace(r"(?:UTC|GMT) ?(?=[-+]\d)", "", regex=True)  # pandas takes UTC+3 to lie west
    # pandas would make some date of a decimal year, and of a span.
    is_whole = spelled.str.match(r"\d{4}(?:[-/]|\.\d\d?\.)\d|\d{8}") | spelled.str.match(_MONTH_IN_WORDS)
    is_span = spelled.str.count(r"(?<![.\d])(?:\d{4}[-/.]\d\d?[-/.]|\d{8})") > 1
    refuse_first(texts, is_span, source, "holds two dates. Write only the one at which the period starts or ends.")
    cause = "is not a date with a year of four digits. Write dates as 2011-04-03, or 2011-04-03 06:00."
    refuse_first(texts, ~is_whole, source, cause)
    ends_day = spelled.str.contains(r"[ T]24:00").to_numpy()
    spelled = spelled.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    has_offset = spelled.str.contains(r"[ T]\d[^-+]*[-+]\d")  # pandas 2 would carry it over to the next without one
    times = pd.to_datetime(spelled.mask(has_offset), format="ISO8601", errors="coerce", utc=True)
    dates = np.array(times.dt.tz_localize(None), "datetime64[s]")
    others = pd.to_datetime(spelled[np.isnat(dates)], format="mixed", errors="coerce", utc=True)
    dates[np.isnat(dates)] = np.array(others.dt.tz_localize(None), "datetime64[s]")
    dates[ends_day] += np.timedelta64(1, "D")
    is_possible = (np.datetime64("1680") <= dates) & (dates < np.datetime64("2260"))
    refuse_first(texts, ~is_possible, source, "is not a date of the years 1680 to 2260. Write dates as 2011-04-03.")
    return dates.astype(np.int64)
