"""What a variable's attributes and its file's history say that its values are."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from poet_hpc.fields.description import DAILY_MEAN_OF, Direction, Source, StoredStatistic, Variant, declared_statistic
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.units import is_total
from poet_hpc.ingest.blocks import step_statistic
from poet_hpc.ingest.formats.arrays import Array

_CDO_DAYS = {"day": (1, 1), "mon": (28, 31), "seas": (90, 92), "year": (365, 366), "timsel": (0, np.inf)}
_CDO_REDUCTION = rf"(?<![\w./])({'|'.join(_CDO_DAYS)})(mean|avg|sum|max|min|std|var|range)1?(?![\w.])"
_CDO_RESCALING = r"(?<![\w./])(mul|div)(c|dpm|dpy)?(?![\w.])|expr,|(set|ch)unit,|@units="
_CDO_ANOMALY = r"(?<![\w./])y(mon|day|seas|hour)(sub|add)(?![\w.])"
_STATISTICS: dict[str, StoredStatistic] = {"mean": "mean", "avg": "mean", "sum": "total"}
_STATISTICS |= {"max": "maximum", "min": "minimum"}
_UPWARD_NAMES = r"hf[ls]s|[ls]htfl.*|rlut|olr"  # of CMIP, NCEP and NOAA


def last_reduction(history: Any, lengths: np.ndarray | None) -> str:
    """What cdo last did over time, such as mean or sum, if that made steps of these lengths and nothing rescaled them.

    cdo sets cell_methods only where there are none, so after a second operation they are out of date. Its history has
    the latest command first, and in a chain the last operator first.
    """
    operator = re.search(_CDO_REDUCTION, str(history))
    if not operator or lengths is None or re.search(_CDO_RESCALING, str(history)[: operator.start()]):
        return ""
    shortest, longest = _CDO_DAYS[operator[1]]
    return operator[2] if shortest <= np.median(lengths) / DAY <= longest else ""


def units_of(variable: Array) -> str:
    """Its own, unless its cell_methods say that it is a mean of daily totals."""
    units = variable.text("units")
    is_of_days = re.search(r"sum within days.*mean over days", variable.text("cell_methods"))
    is_amount = is_of_days and any(is_total(quantity_of(flux), units) for flux in ("tp", "ssrd"))
    return f"{units}/day" if is_amount else units


def statistic_of(variable: Array, reduction: str) -> StoredStatistic | None:
    declared = declared_statistic(variable.text("cell_methods"))
    declared = declared or step_statistic(variable.text("GRIB_stepType"), variable.text("GRIB_dataType"))
    last = _STATISTICS.get(reduction)
    if last == "mean" and declared in (*DAILY_MEAN_OF, *DAILY_MEAN_OF.values()):
        return DAILY_MEAN_OF.get(declared, declared)
    return last or declared


def variant_of(variable: Array, history: Any, reduction: str) -> tuple[Variant, str]:
    """Whether it holds the quantity's own values or something made from them, and what says so."""
    names = ("standard_name", "long_name", "GRIB_name")
    if keys := [key for key in names if re.search(r"anomal|(departure|deviation) from", variable.text(key).lower())]:
        return "anomalies", ", ".join(keys)
    if "difference" in variable.text("units_metadata"):
        return "anomalies", "units_metadata"
    if re.search(r" (standard_error|number_of_observations|status_flag)$", variable.text("standard_name")):
        return "a measure of quality", "standard_name"
    if re.search(r"(time|lead|step): *(standard_deviation|variance|range)", variable.text("cell_methods")):
        return "a spread", "cell_methods"
    if re.match(r"standard deviation|variance", variable.text("long_name").lower()):
        return "a spread", "long_name"
    if "over years" in variable.text("cell_methods"):
        return "a climatology", "cell_methods"
    if reduction in ("std", "var", "range"):
        return "a spread", "history"
    latest = re.search(_CDO_ANOMALY, str(history))
    return ("anomalies", "history") if latest and latest[2] == "sub" else ("values", "")


def direction_of(variable: Array, from_grib: bool) -> tuple[Direction | None, Source]:
    """Which way a vertical flux counts as positive, if the file says.

    ECMWF's fluxes count downward, but its converters give some of them a standard name that says upward.
    """
    positive = variable.text("positive").lower()
    if positive in ("up", "down"):
        return "up" if positive == "up" else "down", "file"
    is_named_as_ecmwfs = quantity_of(variable.name).positive == "down"
    if is_named_as_ecmwfs and from_grib:
        return "down", "table"
    for key in ("long_name", "standard_name"):
        if match := re.search(r"(up|down)ward|outgoing", variable.text(key).lower()):
            is_in_doubt = match[1] != "down" and is_named_as_ecmwfs and key == "standard_name"
            return "down" if match[1] == "down" else "up", "guess" if is_in_doubt else "file"
    return "up" if re.fullmatch(_UPWARD_NAMES, variable.name.lower()) else None, "table"


def is_rotated(variable: Array, arrays: Mapping[str, Array]) -> bool:
    """Whether its grid is declared not to be one of true latitudes and longitudes, whatever its axes are called."""
    mapping = arrays.get(variable.text("grid_mapping"))
    is_mapped = mapping is not None and mapping.text("grid_mapping_name") == "rotated_latitude_longitude"
    return is_mapped or variable.text("GRIB_gridType").startswith("rotated")
