"""Units as files spell them, conversions between them, and the values that each field can take."""

import math
import re
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from poet_hpc.fields.quantities import Bounds, Quantity, quantity_of

if TYPE_CHECKING:
    import numpy as np
    import pint

Limit = TypeVar("Limit", float, "np.ndarray")

GRAVITY = 9.80665
RAIN_RATE = "mm/day"
MEAN_MONTH = 30.4375 * 86400  # the seconds in pint's month

_SPANS = {3: "three_hours", 6: "six_hours", 12: "twelve_hours", 24: "dy"}
_TYPESET = str.maketrans("¹²³⁻−·\xa0", "123--  ")  # noqa: RUF001
_SPELLINGS = {
    "K": r"k|kelvins?|deg(rees?)?[ _]?k(elvin)?|kelvin_scale",
    "degC": r"[°ºo]?c|℃|celsius|deg(rees?)?[ _]?c(elsius)?|celsius_scale",
    "degF": r"°?f|fahrenheit|deg(rees?)?[ _]?f(ahrenheit)?",
    "m": r"gpm|geopotential met(er|re)s?",
    "hPa": r"hpa|mb|mbar|millibars?",
    "Pa": r"pa",
    "1": r"\(?0 ?(-|\.\.) ?1\)?|fraction|proportion|dimensionless|unitless|~|m(\*\*|\^)?3( m(\*\*|\^)?-3|/m\^?3)",
    "percent": r"%|percent(age)?|pct",
    "m/s": r"m/s|ms(\*\*|\^)?-1",
    "W/m**2": r"w/m(\*\*|\^)?2|wm(\*\*|\^)?-2",
    "dam": r"gpdm|gpdam",
    "knot": r"kts?|kn|knots?",
}


def _spelled_for_pint(units: str) -> str:
    units = re.sub(r" of water( equivalent)?|[][]", "", units).translate(_TYPESET)
    units = re.sub(r"(?i) ?(/|per) ?(dekad|pentad|season)\b", "", units)  # of no fixed length: the total of a step
    for spelling, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, units.strip(), re.IGNORECASE):
            return spelling
    units = re.sub(r"(?i)\b(mm(?=/|$| )|kg|day|hour|hr|month)\b", lambda word: word[0].lower(), units.strip())
    units = re.sub(r"/ ?(3|6|12|24) ?h(?:r|ours?)?$", lambda span: f"/{_SPANS[int(span[1])]}", units)
    powers = re.sub(r"(?<=[A-Za-z])(?:\*\*|\^)?(-?\d+)", r"**\1", re.sub(r"(?<!\*)\*(?!\*)", " ", units))
    return re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", powers)


@cache
def _registry() -> "pint.UnitRegistry[Any]":
    import pint

    registry: pint.UnitRegistry[Any] = pint.UnitRegistry()
    registry.define("okta = 0.125 = _ = octa")
    registry.define("tenths = 0.1")
    for hours, name in _SPANS.items():
        registry.define(f"{name} = {hours} * hour")
    return registry


@cache
def conversion(source: str, target: str, field: str = "") -> tuple[float, float] | None:
    """(scale, offset) that take values from one unit to the other, or None if nothing does."""
    source = _spelled_for_pint(source)
    target = _spelled_for_pint(target)
    if source == target:
        return 1.0, 0.0
    if not (source and target):
        return None
    # pint evaluates what it is given, so it sees only names with small powers.
    if not all(re.fullmatch(r"(?:[A-Za-z_ /()]|\*\*-?\d(?![\d*]))+|1", units) for units in (source, target)):
        return None
    make = _registry().Quantity
    bridges: list[Any] = [None]
    quantity = quantity_of(field)
    if quantity.is_water or quantity.name == "sd":
        bridges += [make(1000.0, "kg/m**3"), make(0.001, "m**3/kg")]
    if quantity.name in ("z", "gh", "orog"):
        bridges += [make(GRAVITY, "m/s**2"), make(1 / GRAVITY, "s**2/m")]
    for bridge in bridges:
        try:
            zero, one = ((make(x, source) if bridge is None else make(x, source) * bridge).m_as(target) for x in (0, 1))
        except Exception:  # pint's parser raises many kinds
            continue
        return float(f"{one - zero:.12g}"), float(zero)
    return None


def is_total(quantity: Quantity, units: str) -> bool:
    """Whether a flux in these units is an amount, such as mm of rain or J m-2 of sunshine, and not a rate."""
    return bool(quantity.total_units) and conversion(units, quantity.total_units, quantity.name) is not None


def is_per_month(quantity: Quantity, units: str) -> bool:
    return quantity.is_water and re.search(r"/ *month|month(\*\*|\^)?-1", units) is not None


def per_second(units: str) -> str:
    return "W m-2" if _spelled_for_pint(units) in ("J m**-2", "J/m**2", "W m**-2 s") else f"{units} s-1"


def range_in(units: str, quantity: Quantity, limits: tuple[Limit, Limit]) -> tuple[Limit, Limit]:
    """Limits in the table's units, in others. They are endless if those are not units of the quantity."""
    low, high = limits
    if not (quantity.units and units and (factors := conversion(quantity.units, units, quantity.name))):
        return -(abs(low) + math.inf), abs(high) + math.inf
    scale, offset = factors
    return low * scale + offset, high * scale + offset


def bounds_in(units: str, quantity: Quantity) -> Bounds:
    """The table's bounds in these units. A bound of zero holds even where the units are not known."""
    factors = conversion(quantity.units, units, quantity.name) if units and any(quantity.bounds) else None
    lower, upper = (
        0.0 if bound == 0 else None if bound is None or factors is None else round(bound * factors[0] + factors[1], 9)
        for bound in quantity.bounds
    )
    return lower, upper


def heaviest_rain(seconds: "np.ndarray") -> "np.ndarray":
    """The world record for rain that lasts so long, as a rate in mm/day.

    The records lie under 422 mm x hours^0.475 (Jennings 1950, Monthly Weather Review 78): 1,900 mm in a day.
    """
    hours = (seconds / 3600).clip(0.1)
    return 422 * hours**0.475 * 24 / hours
