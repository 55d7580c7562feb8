"""GRIB 1 and 2: an index of messages, kept in memory so that archives can be read-only."""

from array import array
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any

import eccodes
import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.grids import REGRID_IT, Grid, stored_grid
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.names import field_name
from poet_hpc.fields.periods import month_of, month_start
from poet_hpc.ingest.blocks import Block, Contents, Hints, Method
from poet_hpc.ingest.formats.arrays import damaged
from poet_hpc.ingest.formats.grib_messages import fields_in, opened, single_fields

_STEP_SECONDS = {0: 60, 1: HOUR, 2: DAY, 10: 3 * HOUR, 11: 6 * HOUR, 12: 12 * HOUR, 13: 1, 254: 1}
_MONTHLY_STREAMS = ("moda", "edmo")
_MISSING = 9.999e20


def _number(message: Any, key: str) -> int | None:
    if not eccodes.codes_is_defined(message, key):
        return None
    value = eccodes.codes_get_long(message, key)
    return None if value == eccodes.CODES_MISSING_LONG else int(value)


def _text(message: Any, key: str) -> str:
    return str(eccodes.codes_get_string(message, key)) if eccodes.codes_is_defined(message, key) else ""


@lru_cache(maxsize=1024)
def _moment(day: int, time: int) -> int:
    days = (date(day // 10000, day // 100 % 100, day % 100) - date(1970, 1, 1)).days
    return days * DAY + time // 100 * HOUR + time % 100 * 60


def _times(message: Any) -> tuple[int, int, int]:
    """The start of the forecast, and the span that the message covers."""
    day, time = _number(message, "hdate") or _number(message, "dataDate") or 0, _number(message, "dataTime") or 0
    start = _moment(day, time)
    if month := _number(message, "verifyingMonth"):
        # The members of a lagged seasonal ensemble share a nominal start.
        if nominal := _number(message, "indexingDate"):
            start = _moment(nominal, 0)
        begin = _moment(month * 100 + 1, 0)
        return start, begin, int(month_start(month_of(begin) + 1))
    if _text(message, "stream") in _MONTHLY_STREAMS:
        return start, int(month_start(month_of(start))), int(month_start(month_of(start) + 1))
    first, last, unit = (eccodes.codes_get_long(message, key) for key in ("startStep", "endStep", "stepUnits"))
    if unit == 3:
        return start, int(month_start(month_of(start) + first)), int(month_start(month_of(start) + last))
    return start, start + first * _STEP_SECONDS[unit], start + last * _STEP_SECONDS[unit]


def _shaped(message: Any, values: np.ndarray) -> np.ndarray:
    rows, columns = eccodes.codes_get_long(message, "Nj"), eccodes.codes_get_long(message, "Ni")
    if eccodes.codes_get_long(message, "jPointsAreConsecutive"):
        return values.reshape(columns, rows).T
    return values.reshape(rows, columns)


def _grid(message: Any, where: str) -> Grid:
    kind = _text(message, "gridType")
    if kind not in ("regular_ll", "regular_gg") or _number(message, "alternativeRowScanning"):
        described = {"reduced_gg": "a reduced Gaussian grid", "reduced_ll": "a reduced grid", "sh": "no grid"}
        raise UserError(
            f"{where} is on {described.get(kind, 'a projected, rotated or irregular grid')} ({kind}). "
            f"{REGRID_IT} MARS does so with GRID=2.5/2.5."
        )
    sizes = _number(message, "Nj") or 0, _number(message, "Ni") or 0
    require_within_limit("points along one axis", max(sizes), where)
    require_within_limit("grid points", max(sizes[0] * sizes[1], _number(message, "numberOfDataPoints") or 0), where)
    latitude, longitude = (_shaped(message, eccodes.codes_get_array(message, k)) for k in ("latitudes", "longitudes"))
    return stored_grid(latitude[:, 0].round(6), longitude[0].round(6), where)


@dataclass(frozen=True)
class _Reader:
    path: Path
    shape: tuple[int, int]
    offsets: np.ndarray  # (row, column); -1 where there is no message
    lengths: np.ndarray
    places: np.ndarray  # of each field within its message

    def __call__(self, rows: np.ndarray, columns: np.ndarray, latitudes: slice, longitudes: slice) -> np.ndarray:
        shape = len(range(self.shape[0])[latitudes]), len(range(self.shape[1])[longitudes])
        values = np.full((len(columns), len(rows), *shape), np.nan, np.float32)
        try:
            with self.path.open("rb") as stream:
                for column, row in np.ndindex(values.shape[:2]):
                    place = rows[row], columns[column]
                    if self.offsets[place] >= 0:
                        stream.seek(self.offsets[place])
                        content = single_fields(stream.read(self.lengths[place]))[self.places[place]]
                        values[column, row] = _decode(content)[latitudes, longitudes]
        except (OSError, ValueError, IndexError, eccodes.CodesInternalError) as error:
            raise damaged(self.path, error) from None
        return values


def _decode(content: bytes) -> np.ndarray:
    with opened(content) as message:
        eccodes.codes_set_double(message, "missingValue", _MISSING)
        values = _shaped(message, eccodes.codes_get_values(message))
    values[values == _MISSING] = np.nan
    return values


def _describe(message: Any, hints: Hints) -> tuple[str, str, str]:
    """The variable's name, the field's name and the units."""
    variable = next(
        (n for n in (_text(message, "cfVarName"), _text(message, "shortName")) if n not in ("unknown", "~")), ""
    )
    variable = variable or "param" + _text(message, "parameterNumber") + _text(message, "indicatorOfParameter")
    if variable in ("u100", "v100"):  # at 100 m; here those names mean 100 hPa
        variable += "m"
    kind, level = _text(message, "typeOfLevel"), eccodes.codes_get_double(message, "level")
    if kind in ("isobaricInhPa", "isobaricInPa"):
        name = field_name(
            variable, hints.names, pressure=level / (100 if kind == "isobaricInPa" else 1), has_levels=True
        )
    elif kind == "heightAboveGround":
        name = field_name(variable, hints.names, height=level)
    elif kind in ("hybrid", "theta", "potentialVorticity", "sigma"):
        name = field_name(f"{variable}_{kind}{level:g}", hints.names)
    else:
        name = field_name(variable, hints.names)
    return variable, name, hints.units_of(name, variable) or _text(message, "units")


def _block(path: Path, key: tuple[Any, ...], records: np.ndarray, hints: Hints) -> Block:
    (variable, name, units), grid, step_type, is_span = key
    start_begin_end_member, copy = records[:, :4], np.zeros(len(records), np.int64)
    # A repeated message gets a row of its own, so that reading compares it with the first.
    order = np.lexsort(start_begin_end_member.T)
    is_new = np.concatenate([[True], np.diff(start_begin_end_member[order], axis=0).any(axis=1)])
    copy[order] = np.arange(len(order)) - np.flatnonzero(is_new)[np.cumsum(is_new) - 1]
    times, row = np.unique(np.column_stack([records[:, :3], copy]), axis=0, return_inverse=True)
    members, column = np.unique(records[:, 3], return_inverse=True)
    require_within_limit("fields in one variable", len(times) * len(members), str(path))
    offsets = np.full((len(times), len(members)), -1)
    lengths, places = np.zeros(offsets.shape, np.uint32), np.zeros(offsets.shape, np.uint16)
    at = row.ravel(), column
    offsets[at], lengths[at], places[at] = records[:, 4:].T
    method: Method = "sum" if step_type == "accum" else "mean"
    if step_type == "instant" and not is_span:
        method = "unknown" if hints.observed else "point"  # CDO's daily means of analyses still say "instant"
    return Block(
        source=str(path),
        variable=variable,
        name=name,
        units=units,
        grid=grid,
        members=members,
        start=times[:, 0],
        begin=times[:, 1] if is_span else None,
        end=times[:, 2],
        method=method,
        from_grib=True,
        read=_Reader(path.absolute(), grid.shape, offsets, lengths, places),
        present=None if np.all(offsets >= 0) else offsets >= 0,
        is_indexed_by_field=True,
    )


def grib_contents(path: Path, hints: Hints) -> Contents:
    contents = Contents()
    grids: dict[str, Grid] = {}
    described: dict[object, tuple[str, str, str]] = {}
    groups: dict[tuple[Any, ...], array[int]] = {}
    messages = fields_in(path)
    try:
        for message, *position in messages:
            parameter = _number(message, "paramId"), _text(message, "typeOfLevel"), _number(message, "level")
            if parameter not in described or not parameter[0]:
                described[parameter] = _describe(message, hints)
            variable, name, _ = described[parameter]
            if (section := _text(message, "md5GridSection")) not in grids:
                try:
                    grids[section] = _grid(message, f"{path}: '{variable}'")
                except UserError as error:
                    contents.refusals[name] = str(error)
                    continue
            start, begin, end = _times(message)
            key = described[parameter], grids[section], _text(message, "stepType"), begin < end
            groups.setdefault(key, array("q")).extend((start, begin, end, _number(message, "number") or 0, *position))
    except UserError:
        raise
    except (OSError, ValueError, KeyError, eccodes.CodesInternalError) as error:
        raise damaged(path, error) from None
    finally:
        messages.close()
    contents.blocks = [_block(path, key, np.array(records).reshape(-1, 7), hints) for key, records in groups.items()]
    return contents
