"""The table of what is known about each quantity. A quantity that is not in it still works, with nothing assumed."""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

Bounds = tuple[float | None, float | None]
NO_BOUNDS: Bounds = (None, None)


@dataclass(frozen=True)
class Quantity:
    name: str
    long_name: str
    standard_name: str  # of the CF conventions
    units: str  # of the ranges and bounds below
    plausible: tuple[float, float]  # wide enough for any weather and any model
    bounds: Bounds = NO_BOUNDS  # what no value can pass
    usual: tuple[float, float] | None = None  # outside it, a number such as -99 is a fill; by default `plausible`
    aliases: str = ""  # other names, which are replaced by `name`
    synonyms: str = ""  # a pattern of other names, which a field keeps
    other_units: tuple[str, ...] = ()  # in which it is often stored, to suggest when values do not fit their label
    extreme: Literal["maximum", "minimum"] | None = None
    total_units: str = ""  # of its sum over time, if it is a flux
    has_levels: bool = False
    has_daily_cycle: bool = True
    is_masked: bool = False  # it exists only over the sea, or only over land
    components: tuple[str, str] | None = None  # of the vector whose length it is

    @property
    def is_water(self) -> bool:
        """Whether it is precipitation: a skewed amount, given as a depth or as a mass."""
        return self.total_units == "mm"

    @property
    def positive(self) -> Literal["down"] | None:
        """The way that it counts, if it is a flux of energy."""
        return "down" if "_down" in self.standard_name else None


def _temperature(name: str, long_name: str, standard_name: str = "air_temperature", **rest: Any) -> Quantity:
    known: dict[str, Any] = {"usual": (176.0, 345.0), "other_units": ("K", "degC")} | rest
    return Quantity(name, long_name, standard_name, "K", (100, 400), **known)


def _water(name: str, long_name: str, standard_name: str, aliases: str, synonyms: str = "") -> Quantity:
    # The upper limit falls with the length of a step: see `units.heaviest_rain`.
    known: dict[str, Any] = {"aliases": aliases, "synonyms": synonyms, "other_units": ("mm", "mm/month", "mm/day")}
    return Quantity(name, long_name, standard_name, "mm/day", (-25, 20e3), (0, None), total_units="mm", **known)


def _wind(name: str, long_name: str, standard_name: str, **rest: Any) -> Quantity:
    known: dict[str, Any] = {"usual": None if rest.get("has_levels") else (-98.0, 98.0)} | rest
    return Quantity(name, long_name, standard_name, "m/s", (-400, 400), **known)


def _speed(name: str, long_name: str, synonyms: str, standard_name: str = "wind_speed", **rest: Any) -> Quantity:
    known: dict[str, Any] = {"bounds": (0, None), "usual": (0, 98), "synonyms": synonyms} | rest
    return Quantity(name, long_name, standard_name, "m/s", (-2, 400), **known)


def _share(name: str, long_name: str, standard_name: str, synonyms: str, most: float = 110, **rest: Any) -> Quantity:
    known: dict[str, Any] = {"bounds": (0, 100), "synonyms": synonyms, "other_units": ("1", "%")} | rest
    return Quantity(name, long_name, standard_name, "%", (-15, most), **known)


def _flux(name: str, long_name: str, standard_name: str, synonyms: str, is_positive: bool = True) -> Quantity:
    plausible, bounds = ((-50, 2500), (0, None)) if is_positive else ((-2500, 2500), NO_BOUNDS)
    known: dict[str, Any] = {"usual": (-900, 2000), "other_units": ("J m-2",), "total_units": "J m-2"}
    return Quantity(name, long_name, standard_name, "W m-2", plausible, bounds, synonyms=synonyms, **known)


_PASCALS = ("Pa", "hPa")
_HEIGHTS = (-12e3, 150e3)
# fmt: off
TABLE = (
    _temperature("t2m", "2 m temperature", synonyms="tmp_2maboveground",
                 aliases="2t tas tmp2m t_2m tref temp2m air_temperature_2m 2m_temperature temperature_2m mean2t tg"),
    _temperature("tmax", "maximum 2 m temperature", extreme="maximum",
                 synonyms=r"mx2t\d*|tasmax|tx|t2m?_?max|tmax_?2m(aboveground)?|tmmx|maximum_2m_temperature.*|"
                 "temperature_2m_max"),
    _temperature("tmin", "minimum 2 m temperature", extreme="minimum",
                 synonyms=r"mn2t\d*|tasmin|tn|t2m?_?min|tmin_?2m(aboveground)?|tmmn|minimum_2m_temperature.*|"
                 "temperature_2m_min"),
    _temperature("d2m", "2 m dew point", "dew_point_temperature", aliases="2d 2m_dewpoint_temperature",
                 synonyms="tdps|td_?2m|dpt(_?2m(aboveground)?)?"),
    _temperature("sst", "sea surface temperature", "sea_surface_temperature", aliases="tos sea_surface_temperature",
                 synonyms="wtmp(_surface)?|analysed_sst|sosstsst", usual=(265, 315),
                 is_masked=True, has_daily_cycle=False),
    _temperature("skt", "skin temperature", "surface_temperature", synonyms="tmp_surface|skin_temperature",
                 usual=(170, 365)),
    _temperature("t", "temperature", aliases="ta tmp temp air temperature air_temperature", has_levels=True,
                 usual=None),
    _water("tp", "precipitation", "lwe_precipitation_rate",
           "pr prec precip prcp prate tprate mtpr apcp rr precipitation total_precipitation total_precipitation_6hr "
           "total_precipitation_12hr total_precipitation_24hr precipitation_flux precipitation_rate "
           "precipitation_amount lwe_precipitation_rate lwe_thickness_of_precipitation_amount",
           "(apcp|prate)_surface|tot_prec|rain(fall)?"),
    _water("cp", "convective precipitation", "lwe_convective_precipitation_rate", "prc convective_precipitation",
           "(acpcp|cprat)(_surface)?"),
    _water("lsp", "large-scale precipitation", "lwe_stratiform_precipitation_rate", "large_scale_precipitation",
           "ncpcp(_surface)?"),
    _water("sf", "snowfall", "lwe_snowfall_rate", "prsn snowfall"),
    _wind("u10", "10 m eastward wind", "eastward_wind", aliases="10u uas u10m ugrd10m 10m_u_component_of_wind",
          synonyms="ugrd_10maboveground|u_10m"),
    _wind("v10", "10 m northward wind", "northward_wind", aliases="10v vas v10m vgrd10m 10m_v_component_of_wind",
          synonyms="vgrd_10maboveground|v_10m"),
    _wind("u100m", "100 m eastward wind", "eastward_wind", aliases="100u 100m_u_component_of_wind"),
    _wind("v100m", "100 m northward wind", "northward_wind", aliases="100v 100m_v_component_of_wind"),
    _wind("u", "eastward wind", "eastward_wind", aliases="ua ugrd uwnd u_component_of_wind eastward_wind",
          has_levels=True, has_daily_cycle=False),
    _wind("v", "northward wind", "northward_wind", aliases="va vgrd vwnd v_component_of_wind northward_wind",
          has_levels=True, has_daily_cycle=False),
    _speed("si10", "10 m wind speed", "10si|10ws|sfcwind|ws10m?|wspd(10m?)?|wind_?speed(_?10m?)?|10m_wind_speed|"
           "wind_10maboveground|ff10m?", components=("u10", "v10")),
    _speed("si100", "100 m wind speed", "100si|100ws|ws100m|100m_wind_speed", components=("u100m", "v100m")),
    _speed("ws", "wind speed", "", components=("u", "v"), has_levels=True, usual=None),
    _speed("fg10", "strongest 10 m gust", r"fg10_?\d+|fg\d10|10fg\d*|vmax_10m|wsgsmax|10m_wind_gust.*",
           "wind_speed_of_gust", extreme="maximum"),
    _speed("i10fg", "10 m gust", "gust(_surface)?|wind_gust|instantaneous_10m_wind_gust", "wind_speed_of_gust"),
    _share("tcc", "total cloud cover", "cloud_area_fraction", "clt|clct|tcdc.*|(total_)?cloud_cover"),
    _share("lcc", "low cloud cover", "low_type_cloud_area_fraction", "lcdc.*|low_cloud_cover"),
    _share("mcc", "medium cloud cover", "medium_type_cloud_area_fraction", "mcdc.*|medium_cloud_cover"),
    _share("hcc", "high cloud cover", "high_type_cloud_area_fraction", "hcdc.*|high_cloud_cover"),
    _share("r2", "2 m relative humidity", "relative_humidity",
           "2r|r|rh|rhum|hurs|r2m|rh_?2m?(aboveground)?|relhum_2m|(2m_)?relative_humidity(_?2m)?", 200),
    # Aloft, air may be supersaturated over ice.
    _share("r", "relative humidity", "relative_humidity", "rh|hur|rhum|relative_humidity", 300, bounds=(0, None),
           has_levels=True),
    Quantity("q", "specific humidity", "specific_humidity", "kg/kg", (-0.005, 0.2), (0, None),
             aliases="hus spfh specific_humidity", other_units=("g/kg",), has_levels=True),
    Quantity("sh2", "2 m specific humidity", "specific_humidity", "kg/kg", (-0.005, 0.2), (0, None),
             synonyms="2sh|huss|q2m", other_units=("g/kg",)),
    Quantity("msl", "mean sea level pressure", "air_pressure_at_mean_sea_level", "Pa", (70e3, 130e3),
             aliases="mslp psl slp prmsl mean_sea_level_pressure air_pressure_at_mean_sea_level "
             "air_pressure_at_sea_level", synonyms="prmsl_meansealevel|pmsl", other_units=_PASCALS),
    Quantity("sp", "surface pressure", "surface_air_pressure", "Pa", (20e3, 130e3),
             aliases="ps surface_pressure surface_air_pressure", synonyms="pres_surface", other_units=_PASCALS),
    Quantity("z", "geopotential", "geopotential", "m", _HEIGHTS, aliases="geopotential",
             other_units=("m2 s-2",), has_levels=True, has_daily_cycle=False),
    Quantity("gh", "geopotential height", "geopotential_height", "m", _HEIGHTS, aliases="zg hgt geopotential_height",
             other_units=("m2 s-2",), has_levels=True, has_daily_cycle=False),
    _flux("ssrd", "downward solar radiation", "surface_downwelling_shortwave_flux_in_air",
          "rsds|s?dswrf(_surface)?|msdwswrf|msdsrf|ghi|surface_solar_radiation_downwards"),
    _flux("strd", "downward thermal radiation", "surface_downwelling_longwave_flux_in_air",
          "rlds|s?dlwrf(_surface)?|msdwlwrf|surface_thermal_radiation_downwards"),
    _flux("ssr", "net solar radiation", "surface_net_downward_shortwave_flux", "snswrf|surface_net_solar_radiation"),
    _flux("str", "net thermal radiation", "surface_net_downward_longwave_flux",
          "snlwrf|surface_net_thermal_radiation", False),
    _flux("fdir", "direct solar radiation", "surface_direct_downwelling_shortwave_flux_in_air", ""),
    _flux("sshf", "sensible heat flux", "surface_downward_sensible_heat_flux", "surface_sensible_heat_flux", False),
    _flux("slhf", "latent heat flux", "surface_downward_latent_heat_flux", "surface_latent_heat_flux", False),
    _flux("ttr", "net thermal radiation at the top", "toa_net_downward_longwave_flux", "tnlwrf", False),
    Quantity("sd", "snow water equivalent", "lwe_thickness_of_surface_snow_amount", "m", (-0.01, 200), (0, None),
             synonyms="sdwe|swe|snw|weasd(_surface)?|snow_depth_water_equivalent", other_units=("mm",),
             is_masked=True, has_daily_cycle=False),
    Quantity("sde", "snow depth", "surface_snow_thickness", "m", (-0.01, 500), (0, None),
             synonyms="snd|snod(_surface)?|snow_depth", other_units=("cm",), is_masked=True, has_daily_cycle=False),
    _share("snowc", "snow cover", "surface_snow_area_fraction", "snc|snow_cover", is_masked=True,
           has_daily_cycle=False),
    _share("siconc", "sea ice concentration", "sea_ice_area_fraction",
           "ci|sic|aice|icec(_surface)?|ice_conc|sea_ice_(cover|concentration|fraction)", is_masked=True,
           has_daily_cycle=False),
    Quantity("sithick", "sea ice thickness", "sea_ice_thickness", "m", (-0.1, 90), (0, None), synonyms="sit|icetk",
             is_masked=True, has_daily_cycle=False),
    Quantity("swh", "significant wave height", "sea_surface_wave_significant_height", "m", (-0.1, 50), (0, None),
             synonyms="htsgw(_surface)?|vhm0|hs", is_masked=True, has_daily_cycle=False),
    Quantity("swvl", "soil moisture", "volume_fraction_of_condensed_water_in_soil", "1", (-0.1, 1.1), (0, 1),
             synonyms=r"swvl\d|vsw|soilw.*", other_units=("%",), is_masked=True, has_daily_cycle=False),
    Quantity("tcwv", "column water vapour", "atmosphere_mass_content_of_water_vapor", "kg m-2", (-2, 200), (0, None),
             synonyms="prw|pwat.*|total_column_water_vapour", has_daily_cycle=False),
    Quantity("cape", "convective available potential energy", "atmosphere_convective_available_potential_energy",
             "J kg-1", (-50, 1e5), (0, None), synonyms="mucape|cape_surface"),
    Quantity("lsm", "land-sea mask", "land_area_fraction", "1", (-0.01, 1.01), has_daily_cycle=False,
             aliases="land_sea_mask landseamask land_mask landmask land sftlf land_binary_mask land_area_fraction"),
    Quantity("orog", "surface height", "surface_altitude", "m", (-12e3, 9e3), has_daily_cycle=False,
             aliases="orography topography topo elevation surface_altitude geopotential_at_surface "
             "surface_geopotential"),
)
# fmt: on
UNKNOWN = Quantity("", "", "", "", (-math.inf, math.inf))


def _is_called(quantity: Quantity, name: str) -> bool:
    return name in (quantity.name, *quantity.aliases.split()) or bool(re.fullmatch(quantity.synonyms, name))


@cache
def quantity_of(name: str, standard_name: str = "") -> Quantity:
    """The table's row for a field such as t2m, mx2t6 or gh500; failing that, for its CF standard name."""
    name = name.lower().removeprefix("avg_") or "?"
    at_level = re.fullmatch(r"([a-z_]+?)_?[\d.]+(?:_?hpa|mb)?", name)
    matches = [row for row in TABLE if _is_called(row, name)]
    matches += [row for row in TABLE if row.has_levels and at_level and _is_called(row, at_level[1])]
    # A standard name says nothing of maxima, and an anomaly often keeps that of its quantity.
    if standard_name and "anom" not in name:
        matches += [row for row in TABLE if row.standard_name == standard_name and not row.extreme]
    return next(iter(matches), UNKNOWN)


def typical_peak(name: str, quantity: Quantity) -> tuple[float, float] | None:
    """Between what the greatest value of a few fields lies, in the table's units, if other units would move it out."""
    if quantity.units == "%":
        return 1.05, math.inf
    if quantity.name in ("ssrd", "strd", "ssr"):
        return 0.5, math.inf
    level = re.fullmatch(r"[a-z_]+(\d+)(?:hpa)?", name)
    if quantity.name in ("z", "gh") and level and 0 < int(level[1]) <= 850:
        height = 7400 * math.log(1013 / int(level[1]))  # of that pressure, in an atmosphere at about 250 K
        return height / 2, height * 2
    return None
