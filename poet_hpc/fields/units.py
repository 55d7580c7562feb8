"""Units as files spell them, conversions between them, and the values that each field can take."""

import re
from functools import cache
from typing import TYPE_CHECKING, Any

from poet_hpc.fields.quantities import PRECIPITATION, quantity

if TYPE_CHECKING:
    import pint

GRAVITY = 9.80665
RAIN_RATE = "mm/day"
MEAN_MONTH = 30.4375 * 86400  # the seconds in pint's month

_SPELLINGS = {
    "K": r"k|kelvins?|deg(rees?)?[ _]?k(elvin)?|kelvin_scale",
    "degC": r"°?c|celsius|deg(rees?)?[ _]?c(elsius)?|celsius_scale",
    "degF": r"°?f|fahrenheit|deg(rees?)?[ _]?f(ahrenheit)?",
    "m": r"gpm|m of water equivalent|geopotential met(er|re)s?",
    "hPa": r"hpa|mb|mbar|millibars?",
    "Pa": r"pa",
    "1": r"\(0 ?- ?1\)|0-1|fraction|proportion|dimensionless|~",
    "percent": r"%",
}

# Wide enough for any weather and any model; narrow enough to catch an undeclared fill value or mislabelled units.
_PLAUSIBLE = {
    ("t", "t2m", "d2m", "sst"): (100.0, 400.0, "K"),
    ("u", "v", "u10", "v10", "u100m", "v100m"): (-400.0, 400.0, "m/s"),
    ("msl",): (70e3, 130e3, "Pa"),
    ("sp",): (20e3, 130e3, "Pa"),
    ("z", "gh", "orog"): (-12e3, 150e3, "m"),
    tuple(PRECIPITATION): (-25.0, 20e3, RAIN_RATE),
}
_LARGEST = 1e19


def _spelled_for_pint(units: str) -> str:
    for ours, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, units.strip(), re.IGNORECASE):
            return ours
    powers = re.sub(r"(?<=[A-Za-z])(?:\*\*|\^)?(-?\d+)", r"**\1", units.strip())
    return re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", powers)


@cache
def _registry() -> "pint.UnitRegistry[Any]":
    import pint

    return pint.UnitRegistry()


@cache
def conversion(source: str, target: str, field: str = "") -> tuple[float, float] | None:
    """(scale, offset) that take values from one unit to the other, or None if nothing does."""
    source, target = _spelled_for_pint(source), _spelled_for_pint(target)
    if source == target:
        return 1.0, 0.0
    # pint evaluates what it is given, so it sees only names with small powers.
    if not all(re.fullmatch(r"(?:[A-Za-z_ /()]|\*\*-?\d(?![\d*]))+|1", units) for units in (source, target)):
        return None
    make = _registry().Quantity
    bridges: list[Any] = [None]
    if field in PRECIPITATION:
        bridges += [make(1000.0, "kg/m**3"), make(0.001, "m**3/kg")]
    if quantity(field) in ("z", "gh", "orog"):
        bridges += [make(GRAVITY, "m/s**2"), make(1 / GRAVITY, "s**2/m")]
    for bridge in bridges:
        try:
            zero, one = ((make(x, source) if bridge is None else make(x, source) * bridge).m_as(target) for x in (0, 1))
        except Exception:  # pint's parser raises many kinds
            continue
        return float(f"{one - zero:.12g}"), float(zero)
    return None


def is_total(field: str, units: str) -> bool:
    """Whether precipitation in these units is an amount, not a rate."""
    return field in PRECIPITATION and conversion(units, "mm", field) is not None


def is_per_month(field: str, units: str) -> bool:
    return field in PRECIPITATION and re.search(r"/ *month|month(\*\*|\^)?-1", units) is not None


def per_second(units: str) -> str:
    return "W m-2" if _spelled_for_pint(units) == "J m**-2" else f"{units} s-1"


def plausible_range(field: str, units: str) -> tuple[float, float]:
    for fields, (low, high, known_units) in _PLAUSIBLE.items():
        if quantity(field) in fields and (factors := conversion(known_units, units, field)):
            return low * factors[0] + factors[1], high * factors[0] + factors[1]
    return -_LARGEST, _LARGEST
