"""Which array is the latitude, the start, the lead and so on, and the values that it holds."""

import math
import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.periods import month_start, to_seconds
from poet_hpc.ingest.formats.arrays import Array
from poet_hpc.ingest.hints import Hints

# For each role, its CF standard name and then other names, likeliest first.
ROLES = {
    "latitude": "latitude lat lats nav_lat y",
    "longitude": "longitude lon lons long nav_lon x",
    "member": "realization member number ensemble_member ensemble ens member_id members perturbationnumber m",
    "level": "air_pressure level isobaricinhpa pressure_level plev lev levelist pressure isobaric isobaricinpa p",
    "height": "height heightaboveground",
    "lead": "forecast_period lead step lead_time leadtime prediction_timedelta forecastmonth leadtime_month fcmonth "
    "forecast_month leadtime_hour forecast_hour l",
    "hdate": "hdate",
    "init_time": "forecast_reference_time init_time indexing_time init initial_time initialization_time reftime "
    "reference_time forecast_time start start_time start_date sdate s",
    "valid_time": "time valid_time time date t step",
}
_DEGREES = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?"}
_SECONDS = {r"ns|nanoseconds?": 1e-9, r"us|microseconds?": 1e-6, r"ms|milliseconds?": 1e-3, r"s|secs?|seconds?": 1}
_SECONDS |= {r"mins?|minutes?": 60, r"h|hrs?|hours?": HOUR, r"d|days?": DAY, r"weeks?": 7 * DAY}
_JULIAN = "julian_day"
_JULIAN_1970 = 2440587.5  # IRI counts days so
_IN_MONTHS = r"months? since (\d{4})-(\d\d?)(?:-0?1\b.*)?"
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_SHORT_CALENDARS = {"360": "360_day", "365": "365_day", "366": "366_day"}  # as IRI writes them
_MODEL_CALENDARS = ("360_day", "365_day", "noleap", "366_day", "all_leap")
_YEARS = to_seconds(np.array(["1680", "2260"], dtype="datetime64[Y]"))


def is_dated(array: Array) -> bool:
    return array.kind == "M" or " since " in array.text("units") or array.text("units") == _JULIAN


def moment_in(attribute: Any) -> int | None:
    """Seconds since 1970, from those themselves, from 2017-01-15T12 or the like, or from NCL's 01/15/2017 (12:00)."""
    if isinstance(attribute, int | float | np.number):
        return int(attribute) if abs(float(attribute)) < 1e10 else None
    text = re.sub(r"^(\d\d)/(\d\d)/(\d{4}) \(", r"\3-\1-\2 ", str(attribute).strip())
    date = re.match(r"(\d{4})[-.](\d\d?)[-.](\d\d?)[ T_]?(\d\d?)?", text) or re.match(
        r"(\d{4})(\d\d)(\d\d)T?(\d\d)?", text
    )
    if not date:
        return None
    year, month, day, hour = (int(part or 0) for part in date.groups())
    return int(month_start((year - 1970) * 12 + month - 1)) + (day - 1) * DAY + hour * HOUR


def epoch_of(array: Array) -> int | None:
    """The date after "since" in the units of a time coordinate."""
    return moment_in((array.text("units") or array.text("decoded_from")).partition(" since ")[2])


def _rank(array: Array, role: str, hints: Hints) -> int | None:
    """How well the array fits the role: lowest is best, and None is not at all."""
    name = array.name.lower()
    standard_name = array.text("standard_name").lower()
    told = {variable.lower(): meaning for meaning, variable in hints.names.items()}
    if name in told:
        return -2 if told[name] == role else None
    standard, *names = ROLES[role].split()
    if role in _DEGREES and standard_name.startswith(("projection_", "grid_")):
        return None
    if role == "lead" and is_dated(array):
        return None
    if role in ("init_time", "valid_time") and (len(name) == 1 or name == "step") and not is_dated(array):
        return None
    if name == standard and role != "valid_time":
        return -1
    if name in names:
        # Of two names, the one that is a dimension or carries the standard name is meant.
        return names.index(name) + (0 if standard_name == standard or name == "valid_time" else 20)
    if standard_name == standard or (role == "lead" and array.kind == "m"):
        return 19
    return 50 if role in _DEGREES and re.fullmatch(_DEGREES[role], array.text("units").lower()) else None


def find_roles(variable: Array, arrays: Mapping[str, Array], hints: Hints, where: str) -> dict[str, Array]:
    """The variable's coordinates. A dimension with no array of its own counts from 0."""
    candidates = [a for a in arrays.values() if a is not variable and set(a.dims) < set(variable.dims)]
    candidates += [a for a in arrays.values() if a is not variable and a.dims == variable.dims and len(a.dims) <= 2]
    for dim, size in zip(variable.dims, variable.shape, strict=True):
        if dim not in arrays:
            candidates.append(Array(dim, (dim,), (size,), "i", {"counted": True}, lambda _, n=size: np.arange(n)))  # type: ignore[misc]
    roles: dict[str, Array] = {}
    for role in ROLES:
        ranked = [(rank, a) for a in candidates if (rank := _rank(a, role, hints)) is not None]
        ranked = [(rank, a) for rank, a in ranked if role == "member" or "counted" not in a.attrs]
        if role not in ("lead", "init_time", "valid_time", "hdate"):
            ranked = [(rank, a) for rank, a in ranked if len(a.dims) <= (2 if role in _DEGREES else 1)]
        ranked.sort(key=lambda pair: (pair[0] > -2, not pair[1].dims, pair[0]))
        if len(ranked) > 1 and ranked[0][0] == ranked[1][0] and ranked[0][1].dims and ranked[1][1].dims:
            raise UserError(
                f"{where}: both '{ranked[0][1].name}' and '{ranked[1][1].name}' could be the {role}. "
                f"Choose with {hints.key('names')}: {{{role}: {ranked[0][1].name}}}."
            )
        if ranked:
            roles[role] = ranked[0][1]
            candidates = [a for a in candidates if a is not roles[role]]
    # grib_to_netcdf -T dates the steps of a reforecast from the day of the model's version. They are its leads.
    steps = [a for a in [*candidates, *roles.values()] if a.name.lower() == "step" and is_dated(a)]
    if "hdate" in roles and "lead" not in roles and steps:
        roles = {role: array for role, array in roles.items() if array is not steps[0]} | {"lead": steps[0]}
    # Beside a lead, a plain `time` that does not run along it is the start, as in WeatherBench 2.
    if "lead" in roles and "init_time" not in roles:
        valid = roles.get("valid_time")
        times = [a for a in [*candidates, *filter(None, [valid])] if a.name.lower() in ("time", "date")]
        told = hints.names.get("valid_time", "").lower()
        times = [a for a in times if not set(a.dims) & set(roles["lead"].dims) and a.name.lower() != told]
        if times and not (hints.observed and times[0] is valid and not roles["lead"].dims):
            roles["init_time"] = times[0]
            if times[0] is valid:
                del roles["valid_time"]
    return roles


def likely_role(array: Array | None, hints: Hints) -> str:
    """For a coordinate whose name means nothing here, what its units suggest."""
    units = array.text("units").lower() if array else ""
    if array and is_dated(array):
        return "valid_time" if hints.observed else "init_time"
    if any(re.fullmatch(pattern, units) for pattern in (*_SECONDS, "months?")):
        return "lead"
    return "level" if units in ("hpa", "pa", "mb", "millibars") else "member"


def _numbers(array: Array, where: str) -> np.ndarray:
    require_within_limit("times in one variable", math.prod(array.shape) // 2, where)
    values = array.read()
    if values.dtype.kind in "fmM" and not np.isfinite(values).all():
        raise UserError(f"{where}: '{array.name}' has missing values. Every step needs its time.")
    return values


def _spelled_date(value: Any) -> np.datetime64:
    """From 20240131, 2024013112, CDO's 20240131.5, WRF's 2024-01-31_12:00:00, or ISO 8601."""
    text = value.decode() if isinstance(value, bytes) else value if isinstance(value, str) else f"{value:.6f}"
    if digits := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\d\d)?(\.\d+)?", text.strip()):
        minutes = 60 * int(digits[4]) if digits[4] else round(1440 * float(digits[5] or 0))
        return np.datetime64("-".join(digits.groups()[:3])) + np.timedelta64(minutes, "m")
    if not re.match(r" *\d{4}-", text):
        raise ValueError(text)
    return np.datetime64(text.strip().replace("_", "T").removesuffix("Z"))


def _units_and_calendar(array: Array, like: Array | None) -> tuple[str, str]:
    units, calendar = (array.text(key) or (like or array).text(key) for key in ("units", "calendar"))
    if array.kind == "O" and hasattr(first := array.read().flat[0], "calendar"):
        units = ""
        calendar = first.calendar
    calendar = _SHORT_CALENDARS.get(calendar, calendar.lower())
    if calendar == "julian" and re.search(r"since (190[1-9]|19[1-9]\d|20\d\d)-", units):
        calendar = "standard"  # as in IMERG: the two have the same leap years from 1901 to 2099
    return units, calendar or "standard"


def model_calendar(array: Array) -> str:
    """The calendar of a time coordinate, if its days are a model's own. Counts of months are the same in all."""
    units, calendar = _units_and_calendar(array, None)
    return calendar if calendar in _MODEL_CALENDARS and not re.fullmatch(_IN_MONTHS, units.lower()) else ""


def _decoded(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    short_year = r"(?<=since )\d{1,3}(?=-\d\d?-\d\d?\b)"  # as in NCEP's 1-1-1
    attrs = {"units": re.sub(short_year, lambda year: year[0].zfill(4), units), "calendar": calendar}
    numbers = values.astype(float) if values.dtype.kind == "f" else values
    return xr.coders.CFDatetimeCoder().decode(xr.Variable("time", numbers.ravel(), attrs)).values.reshape(values.shape)


def _real_seconds(date: Any) -> int:
    """For a date of a model's calendar, the moment that is as far into the real month, to the nearest half day."""
    month = (date.year - 1970) * 12 + date.month - 1
    begin, end = month_start([month, month + 1]).tolist()
    share = (date.day - 1 + date.hour / 24) / date.daysinmonth
    return int(begin + round(2 * share * (end - begin) / DAY) * DAY // 2)


def _in_real_months(dates: np.ndarray) -> np.ndarray:
    return np.reshape([_real_seconds(date) for date in dates.flat], dates.shape)


def dates_after(array: Array, where: str, positions: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The dates at these flat `positions` of a coordinate in a model's calendar, each so many of its seconds later."""
    units, calendar = _units_and_calendar(array, None)
    values = _numbers(array, where)
    dates = (_decoded(values, units, calendar) if units else values).ravel()[positions]
    return _in_real_months(dates + np.array([timedelta(seconds=later) for later in seconds.tolist()]))


def read_dates(array: Array, where: str, like: Array | None = None, shift: float = 0) -> np.ndarray:
    """Seconds since 1970, after a `shift` in the array's own units. Bounds take the units of the coordinate `like`.

    A date of a `model_calendar` keeps its place in its month, which is all that it has in common with real ones.
    """
    values = _numbers(array, where)
    values = values.astype(float) + shift if shift else values
    units, calendar = _units_and_calendar(array, like)
    if units == _JULIAN and values.dtype.kind in "iuf":
        values = values.astype(float) - _JULIAN_1970
        units = "days since 1970-01-01"
    in_months = re.fullmatch(_IN_MONTHS, units.lower())
    if calendar not in (*_CALENDARS, *_MODEL_CALENDARS) and not in_months:
        raise UserError(
            f"{where}: '{array.name}' uses the calendar '{calendar}', whose dates are not those of observations. "
            "Convert it to the standard calendar."
        )
    try:
        if in_months:
            seconds = month_start((int(in_months[1]) - 1970) * 12 + int(in_months[2]) - 1 + np.floor(values))
        elif calendar in _MODEL_CALENDARS and (" since " in units or values.dtype.kind == "O"):
            seconds = _in_real_months(_decoded(values, units, calendar) if units else values)
        elif " since " in units:
            seconds = to_seconds(_decoded(values, units, calendar).astype("datetime64[ms]") + np.timedelta64(500, "ms"))
        elif values.dtype.kind in "iufSU" or isinstance(values.flat[0], str):
            seconds = np.reshape([to_seconds(_spelled_date(value)) for value in values.flat], values.shape)
        else:
            seconds = to_seconds(values)
    except (ValueError, OverflowError, TypeError, AttributeError):
        raise UserError(
            f"{where}: '{array.name}' (units '{units}') does not hold dates. "
            "Give it units such as 'days since 2000-01-01'."
        ) from None
    if seconds.min() < _YEARS[0] or seconds.max() > _YEARS[1]:
        raise UserError(f"{where}: '{array.name}' has dates outside the years 1680 to 2260. Check its units.")
    return seconds


def read_leads(array: Array, hints: Hints, where: str, like: Array | None = None) -> tuple[np.ndarray, float | None]:
    """The values, and the seconds in their unit: None for months."""
    values = _numbers(array, where)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), 1
    lead = like or array
    if values.dtype.kind == "M" and (epoch := epoch_of(lead)) is not None:
        return (to_seconds(values) - epoch).astype(float), 1
    units = hints.axis_units(array.text("units") or lead.text("units"), lead.name, "lead").lower().split(" since ")[0]
    if values.dtype.kind in "iuf":
        if units.startswith("month") or (units in ("", "1") and "month" in lead.name.lower()):
            if np.abs(values).max() <= 1200:
                return values.astype(float), None
        else:
            units = "hours" if not units and "hour" in lead.name.lower() else units
            for pattern, seconds in _SECONDS.items():
                if re.fullmatch(pattern, units) and np.abs(values.astype(float)).max() * seconds <= 36525 * DAY:
                    return values.astype(float), seconds
    raise UserError(
        f"{where}: '{array.name}' (units '{units}') does not hold lead times of up to a century. "
        f"Give its units with {hints.key('units')}: {{lead: hours}}, or days or months."
    )
