"""What centres call each field, and the one name used here."""

import re
from collections.abc import Mapping

SURFACE = {
    "t2m": "2t tas tmp2m t_2m tref temp2m air_temperature_2m 2m_temperature temperature_2m mean2t tg",
    "d2m": "2d 2m_dewpoint_temperature",
    "msl": "mslp psl slp prmsl mean_sea_level_pressure air_pressure_at_mean_sea_level air_pressure_at_sea_level",
    "sp": "ps surface_pressure surface_air_pressure",
    "tp": "pr prec precip prcp prate tprate mtpr apcp rr precipitation total_precipitation "
    "total_precipitation_6hr total_precipitation_12hr total_precipitation_24hr precipitation_flux precipitation_rate "
    "precipitation_amount lwe_precipitation_rate lwe_thickness_of_precipitation_amount",
    "cp": "prc convective_precipitation",
    "lsp": "large_scale_precipitation",
    "sf": "prsn snowfall",
    "u10": "10u uas u10m ugrd10m 10m_u_component_of_wind",
    "v10": "10v vas v10m vgrd10m 10m_v_component_of_wind",
    "u100m": "100u 100m_u_component_of_wind",
    "v100m": "100v 100m_v_component_of_wind",
    "sst": "tos sea_surface_temperature",
    "lsm": "land_sea_mask landseamask land_mask landmask land sftlf land_binary_mask land_area_fraction",
    "orog": "orography topography topo elevation surface_altitude geopotential_at_surface surface_geopotential",
}
UPPER_AIR = {
    "t": "ta tmp temp air temperature air_temperature",
    "z": "geopotential",
    "gh": "zg hgt geopotential_height",
    "u": "ua ugrd uwnd u_component_of_wind eastward_wind",
    "v": "va vgrd vwnd v_component_of_wind northward_wind",
    "q": "hus spfh specific_humidity",
}
PRECIPITATION = {"tp", "cp", "lsp", "sf"}

_ALIASES = {alias: name for name, aliases in (SURFACE | UPPER_AIR).items() for alias in [name, *aliases.split()]}
_AT_HEIGHT = {("t", 2): "t2m", ("t", 1.5): "t2m", ("u", 10): "u10", ("v", 10): "v10"}


def _at_pressure(name: str, hectopascals: float) -> str:
    named = f"{name}{hectopascals:g}"
    return f"{named}hpa" if named in SURFACE else named  # u10 is the wind at 10 m


def canonical(name: str) -> str:
    """The name used here for one that a file or a user wrote, such as TAS or zg_500."""
    name = name.lower().removeprefix("avg_")  # ecCodes' prefix for a mean over time
    if name in _ALIASES:
        return _ALIASES[name]
    match = re.fullmatch(r"([a-z_]+?)_?(\d+)(?:_?hpa|mb)?", name)
    if match and _ALIASES.get(match[1]) in UPPER_AIR:
        return _at_pressure(_ALIASES[match[1]], int(match[2]))
    return name


def quantity(name: str) -> str:
    """The name without its level: t for t850."""
    match = re.fullmatch(r"([a-z]+)[\d.]+(?:hpa)?", name)
    return match[1] if match and name not in SURFACE and match[1] in UPPER_AIR else name


def identity(name: str) -> str:
    """Equal for names of the same field. Geopotential and its height differ only in units."""
    name = canonical(name)
    return "z" + name[2:] if quantity(name) == "gh" else name


def field_name(
    variable: str,
    renames: Mapping[str, str],
    standard_name: str = "",
    pressure: float | None = None,
    height: float | None = None,
    has_levels: bool = False,
) -> str:
    """The field that a variable holds at a pressure (hPa) or height (m). `renames` maps fields to the file's names."""
    renamed = {theirs.lower(): canonical(ours) for ours, theirs in renames.items()}
    name = renamed.get(variable.lower(), canonical(variable))
    # Many variables share a standard name: a daily maximum is an air_temperature too. So it needs a level to count.
    standard = _ALIASES.get(standard_name, "")
    is_known = variable.lower() in renamed or quantity(name) in _ALIASES
    if not is_known and (standard in SURFACE or (standard and (pressure or height))) and not _is_extreme(name):
        name = standard
    # A merged file hangs one scalar level on all its variables, whether it applies or not.
    takes_level = has_levels or name in UPPER_AIR or not (name in SURFACE or name[-1].isdigit() or "2m" in name)
    if pressure is not None and takes_level and (has_levels or quantity(name) == name):
        name = _at_pressure(name, pressure)
    elif height is not None and (name in UPPER_AIR or (has_levels and name not in SURFACE)):
        name = _AT_HEIGHT.get((name, height), f"{name}{height:g}m")
    return name if variable.lower() in renamed else renamed.get(name, name)


def _is_extreme(name: str) -> bool:
    return bool(re.search(r"max|min|^m[xn]|^t[xn]$|anom", name))
