"""What the header of each GRIB message says, whatever the reading options.

Run as a program, it is one of the processes that index a large archive side by side: so it imports little.
"""

import os
import pickle
import sys
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any

import eccodes
import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.periods import month_of, month_start
from poet_hpc.ingest.formats.grib_messages import opened, single_fields
from poet_hpc.ingest.formats.grib_table import COLUMNS, FINE_CONTROL, NEGATIVE, GribTable, MessageKind
from poet_hpc.ingest.formats.sources import damaged

_STEP_SECONDS = {0: 60, 1: HOUR, 2: DAY, 10: 3 * HOUR, 11: 6 * HOUR, 12: 12 * HOUR, 13: 1, 254: 1}
_MONTHLY_STREAMS = ("moda", "edmo")
_MEANS = (0, 1, 6)  # of GRIB 2's code table 4.7, which lists what can be derived from an ensemble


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


def _times(message: Any) -> tuple[int, int, int, bool]:
    """The start of the forecast, the span that the message covers, and whether it is filed as a monthly product."""
    day = _number(message, "hdate") or _number(message, "dataDate") or 0
    time = _number(message, "dataTime") or 0
    start = _moment(day, time)
    if month := _number(message, "verifyingMonth"):
        # The members of a lagged seasonal ensemble share a nominal start.
        if nominal := _number(message, "indexingDate"):
            start = _moment(nominal, 0)
        begin = _moment(month * 100 + 1, 0)
        return start, begin, int(month_start(month_of(begin) + 1)), True
    if _text(message, "stream") in _MONTHLY_STREAMS:
        return start, int(month_start(month_of(start))), int(month_start(month_of(start) + 1)), True
    first, last, step_units = (eccodes.codes_get_long(message, key) for key in ("startStep", "endStep", "stepUnits"))
    if step_units == 3:
        return start, int(month_start(month_of(start) + first)), int(month_start(month_of(start) + last)), False
    return start, start + first * _STEP_SECONDS[step_units], start + last * _STEP_SECONDS[step_units], False


def shaped(message: Any, values: np.ndarray) -> np.ndarray:
    """One value for each point of the message, as (latitude, longitude)."""
    rows, columns = eccodes.codes_get_long(message, "Nj"), eccodes.codes_get_long(message, "Ni")
    if eccodes.codes_get_long(message, "jPointsAreConsecutive"):
        return values.reshape(columns, rows).T
    return values.reshape(rows, columns)


def _grid(message: Any, where: str) -> list[list[float]] | str:
    """The latitudes and longitudes, or the type of a grid that has no such axes."""
    kind = _text(message, "gridType")
    if kind not in ("regular_ll", "regular_gg") or _number(message, "alternativeRowScanning"):
        return kind
    sizes = _number(message, "Nj") or 0, _number(message, "Ni") or 0
    require_within_limit("points along one axis", max(sizes), where)
    require_within_limit("grid points", max(sizes[0] * sizes[1], _number(message, "numberOfDataPoints") or 0), where)
    latitude, longitude = (shaped(message, eccodes.codes_get_array(message, k)) for k in ("latitudes", "longitudes"))
    return [latitude[:, 0].round(6).tolist(), longitude[0].round(6).tolist()]


def _parameter(message: Any) -> tuple[str, str, float, str]:
    """The variable's name, its type of level, its level and its units."""
    names = (
        name for name in (_text(message, "cfVarName"), _text(message, "shortName")) if name not in ("unknown", "~")
    )
    variable = next(names, "") or "param" + _text(message, "parameterNumber") + _text(message, "indicatorOfParameter")
    if variable in ("u100", "v100"):  # at 100 m; here those names mean 100 hPa
        variable += "m"
    return variable, _text(message, "typeOfLevel"), eccodes.codes_get_double(message, "level"), _text(message, "units")


def _data_type(message: Any) -> str:
    """As MARS has it: em for an ensemble's mean, es for its spread, ep for a probability or a percentile."""
    if (derived := _number(message, "derivedForecast")) is not None:
        return "em" if derived in _MEANS else "es"
    if any(eccodes.codes_is_defined(message, key) for key in ("probabilityType", "percentileValue")):
        return "ep"
    return _text(message, "dataType")


def _perturbation(message: Any) -> int | None:
    kind = _number(message, "typeOfEnsembleForecast")
    return kind if kind in (FINE_CONTROL, NEGATIVE) else None


def _step_type(message: Any) -> str:
    """As ecCodes has it, but for a mean of daily extremes. GRIB 2 lists the outer of nested time ranges first."""
    step_type = _text(message, "stepType")
    if step_type == "instant" or (_number(message, "numberOfTimeRange") or 1) == 1:
        return step_type
    processes = tuple(eccodes.codes_get_long_array(message, "typeOfStatisticalProcessing").tolist())
    return {(0, 2): "mean_daily_maximum", (0, 3): "mean_daily_minimum"}.get(processes, step_type)


def read_headers(path: Path, messages: np.ndarray) -> GribTable:
    """The table of these rows of `list_messages`."""
    parameters: dict[object, tuple[str, str, float, str]] = {}
    kinds: dict[MessageKind, int] = {}
    grids: dict[str, Any] = {}
    rows = []
    try:
        with path.open("rb") as stream:
            for offset, length, month in messages.tolist():
                for place, content in enumerate(single_fields(os.pread(stream.fileno(), length, offset))):
                    with opened(content) as message:
                        key = _number(message, "paramId"), _text(message, "typeOfLevel"), _number(message, "level")
                        if key not in parameters or not key[0]:
                            parameters[key] = _parameter(message)
                        if (grid := _text(message, "md5GridSection")) not in grids:
                            grids[grid] = _grid(message, f"{path}: '{parameters[key][0]}'")
                        start, begin, end, is_monthly = _times(message)
                        number = _number(message, "number")
                        centre = _text(message, "centre")
                        timing = _step_type(message), begin < end, is_monthly
                        membership = number is not None, None if number is None else _perturbation(message)
                        kind = MessageKind(*parameters[key], *timing, _data_type(message), *membership, centre, grid)
                    kind_index = kinds.setdefault(kind, len(kinds))
                    rows.append((kind_index, start, begin, end, number or 0, offset, length, place, month))
    except UserError:
        raise
    except (OSError, ValueError, KeyError, eccodes.CodesInternalError) as error:
        raise damaged(path, error) from None
    return GribTable(list(kinds), grids, np.array(rows, np.int64).reshape(-1, len(COLUMNS)))


def read_many(jobs: Sequence[tuple[Path, np.ndarray]]) -> list[GribTable | str]:
    """For each file and its messages, their table or why they cannot be read."""
    results: list[GribTable | str] = []
    for path, messages in jobs:
        try:
            results.append(read_headers(path, messages))
        except UserError as error:
            results.append(str(error))
    return results


if __name__ == "__main__":
    pickle.dump(read_many(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
