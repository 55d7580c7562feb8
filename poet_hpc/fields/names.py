"""What centres call each field, and the one name used here."""

import re
from collections.abc import Mapping
from functools import cache

from poet_hpc.fields.durations import HOUR
from poet_hpc.fields.quantities import TABLE, quantity_of

_ALIASES = {alias: row.name for row in TABLE if row.aliases for alias in [row.name, *row.aliases.split()]}
SURFACE = {row.name for row in TABLE if row.aliases and not row.has_levels}
UPPER_AIR = {row.name for row in TABLE if row.aliases and row.has_levels}
_AT_HEIGHT = {("t", 2): "t2m", ("t", 1.5): "t2m", ("u", 10): "u10", ("v", 10): "v10"}


def _at_pressure(name: str, hectopascals: float) -> str:
    named = f"{name}{hectopascals:g}"
    return f"{named}hpa" if named in SURFACE else named  # u10 is the wind at 10 m


@cache
def canonical(name: str) -> str:
    """The name used here for one that a file or a user wrote, such as TAS or zg_500."""
    name = name.lower().removeprefix("avg_")  # ecCodes' prefix for a mean over time
    if name in _ALIASES:
        return _ALIASES[name]
    match = re.fullmatch(r"([a-z_]+?)_?(\d+)(?:_?hpa|mb)?", name)
    if match and _ALIASES.get(match[1]) in UPPER_AIR:
        return _at_pressure(_ALIASES[match[1]], int(match[2]))
    return name


def without_level(name: str) -> str:
    """The name without its level: t for t850."""
    match = re.fullmatch(r"([a-z]+)[\d.]+(?:hpa)?", name)
    return match[1] if match and name not in SURFACE and match[1] in UPPER_AIR else name


@cache
def identity(name: str) -> str:
    """Equal for names of the same field. Geopotential and its height differ only in units."""
    name = canonical(name)
    return "z" + name[2:] if without_level(name) == "gh" else name


@cache
def kind_of(name: str) -> str:
    """Equal for synonyms too, such as mx2t6 and tasmax, which keep their own names."""
    quantity = quantity_of(name)
    if quantity.has_levels and not quantity.aliases:
        return quantity.name + re.sub(r"^[a-z_]+", "", name.lower())
    return quantity.name if quantity.name and not quantity.has_levels else identity(name)


def window_in_name(variable: str) -> int:
    """The seconds that an ECMWF extreme such as mx2t6 or 10fg3 is taken over; 0 if its name does not say."""
    window = re.fullmatch(r"(?:m[xn]2t|10fg|fg10_)(\d\d?)", variable.lower())
    return int(window[1]) * HOUR if window else 0


def field_name(
    variable: str,
    renames: Mapping[str, str],
    standard_name: str = "",
    pressure: float | None = None,
    height: float | None = None,
    has_levels: bool = False,
) -> str:
    """The field that a variable holds at a pressure (hPa) or height (m). `renames` maps fields to the file's names."""
    renamed = {file_name.lower(): canonical(field) for field, file_name in renames.items()}
    name = renamed.get(variable.lower(), canonical(variable))
    # Many variables share a standard name: a daily maximum is an air_temperature too. So it needs a level to count.
    standard = _ALIASES.get(standard_name, "")
    is_known = variable.lower() in renamed or without_level(name) in _ALIASES
    if not is_known and (standard in SURFACE or (standard and (pressure or height))) and not _is_extreme(name):
        name = standard
    # A merged file hangs one scalar level on all its variables, whether it applies or not.
    takes_level = has_levels or name in UPPER_AIR or not (name in SURFACE or name[-1].isdigit() or "2m" in name)
    if pressure is not None and takes_level and (has_levels or without_level(name) == name):
        name = _at_pressure(name, pressure)
    elif height is not None and (name in UPPER_AIR or (has_levels and name not in SURFACE)):
        name = _AT_HEIGHT.get((name, height), f"{name}{height:g}m")
    return name if variable.lower() in renamed else renamed.get(name, name)


def _is_extreme(name: str) -> bool:
    return bool(re.search(r"max|min|^m[xn]|^t[xn]$|anom", name))
