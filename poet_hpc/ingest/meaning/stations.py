"""Which axis of an array runs over stations, and what its file says of each."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.stations import StationRow
from poet_hpc.fields.units import conversion
from poet_hpc.ingest.formats.arrays import Array, dataset_arrays
from poet_hpc.ingest.formats.reports import join_tables
from poet_hpc.ingest.formats.table_text import ROLES
from poet_hpc.ingest.formats.tables import Reports, TextTable
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.axes import is_dated, read_dates

AXIS_NAMES = r"(n_?)?(stations?|sites?|locations?|gauges?|stn|wmo)(_?(id|index|code|name|number))?"
STANDARD_NAMES = {"station_name": ("platform_name",), "elevation": ("surface_altitude", "altitude")}


def _described_by(role: str, along: list[Array], hints: Hints) -> Array | None:
    for fits in (
        lambda array: array.name.lower() == hints.names.get(role, "").lower(),
        lambda array: role == "station" and array.text("cf_role") == "timeseries_id",
        lambda array: array.name not in array.dims and re.fullmatch(ROLES[role], array.name.lower()),
        lambda array: re.fullmatch(AXIS_NAMES if role == "station" else ROLES[role], array.name.lower()),
        lambda array: array.text("standard_name") in STANDARD_NAMES.get(role, (role,)),
    ):
        if array := next(filter(fits, along), None):
            return array
    return None


def _along(axis: str, arrays: Mapping[str, Array]) -> list[Array]:
    return [array for array in arrays.values() if array.dims == (axis,)]


def station_axis(arrays: Mapping[str, Array], hints: Hints) -> str | None:
    """The axis that is named as one of stations, or along which ids lie. A reduced grid has no ids."""
    for axis in dict.fromkeys(dim for array in arrays.values() for dim in array.dims):
        ids = _described_by("station", _along(axis, arrays), hints)
        is_marked = ids and (ids.text("cf_role") or ids.name == hints.names.get("station"))
        is_placed = ids and _described_by("latitude", _along(axis, arrays), hints)
        if is_marked or is_placed or re.fullmatch(AXIS_NAMES, axis.lower()):
            return axis
    return None


def _texts(array: Array) -> np.ndarray:
    def text(value: object) -> str:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    return np.array([text(value).strip() for value in array.read().tolist()])


def read_stations(axis: str, arrays: Mapping[str, Array], hints: Hints, source: str) -> StationRow:
    along = _along(axis, arrays)
    names = _described_by("station_name", along, hints)
    if not (id_array := _described_by("station", along, hints) or names):
        raise UserError(f"{source}: its stations have no ids. Name them with {hints.key('names')}: {{station: NAME}}.")
    require_within_limit("stations", id_array.shape[0], source)
    ids = _texts(id_array)
    if len(repeated := ids[pd.Index(ids).duplicated()]):
        raise UserError(f"{source}: the station {some_of(repeated.tolist())} occurs twice. Give each its own id.")

    def numbers(role: str, limit: float) -> np.ndarray:
        array = _described_by(role, along, hints)
        if array is None or array.kind not in "iuf":
            return np.full(len(ids), np.nan)
        stored = array.read()
        values = (stored.astype(str) if stored.dtype == np.float32 else stored).astype(float)
        if role == "elevation":
            metres = (conversion(array.text("units") or "m", "m") or (np.nan,))[0]
            return np.where(values > -999, values * metres, np.nan)
        if np.any(np.abs(values) > limit):
            raise UserError(f"{source}: '{array.name}' is not in degrees of {role}. Convert it to those.")
        return values

    has_record = arrays["has_record"].read() if "has_record" in arrays else np.ones(len(ids))
    return StationRow(
        latitude=numbers("latitude", 90),
        longitude=numbers("longitude", 360),
        ids=ids,
        names=_texts(names) if names else np.full(len(ids), ""),
        elevation=numbers("elevation", np.inf),
        has_record=has_record.astype(np.int8),
    )


def without_ragged_layout(arrays: Mapping[str, Array], hints: Hints, source: str) -> Mapping[str, Array]:
    """CF's time series in which each station has its own times, as arrays of times by stations."""
    axis = station_axis(arrays, hints)
    counts = next((array for array in arrays.values() if array.text("sample_dimension")), None)
    index = next((array for array in arrays.values() if array.text("instance_dimension")), None)
    dated = [array for array in arrays.values() if is_dated(array)]
    own_times = next((time for time in dated if len(time.dims) == 2 and axis in time.dims), None)
    if axis is None or not (counts or index or own_times):
        return arrays
    row = read_stations(axis, arrays, hints, source)
    dims: tuple[str, ...]
    if counts:
        dims = (counts.text("sample_dimension"),)
        owners = np.repeat(np.arange(len(row.ids)), counts.read().astype(int))
    elif index:
        dims = index.dims
        owners = index.read()
    else:
        assert own_times
        dims = own_times.dims
        owners = np.indices(own_times.shape)[dims.index(axis)].ravel()
    time = next((array for array in dated if array.dims == dims), None)
    if time is None or time.text("bounds") or len(owners) != np.prod(time.shape):
        raise UserError(
            f"{source}: a ragged time series is read only if each report has one time, and no bounds. If it has "
            "bounds, set data.ignore_attributes: [bounds], and data.observation_stamp."
        )
    stamps = time.read().ravel()
    is_used = pd.notna(stamps) & pd.notna(owners)
    distinct, positions = np.unique(stamps[is_used], return_inverse=True)
    seconds = read_dates(Array(time.name, ("time",), distinct.shape, time.kind, time.attrs, lambda _: distinct), source)
    described = {"station": row.ids, "station_name": row.names, "elevation": row.elevation}
    stations = pd.DataFrame(described | {"latitude": row.latitude, "longitude": row.longitude})
    table = TextTable(source, stations, pd.Series(seconds, np.unique(positions, return_index=True)[1]))
    fields = [a for a in arrays.values() if a.dims == dims and a.kind in "iuf" and a is not index and not is_dated(a)]
    for array in fields:
        values = array.read().ravel()[is_used].astype(np.float32)
        known = np.flatnonzero(~np.isnan(values))
        reports = owners[is_used][known].astype(int), positions[known], values[known], known
        table.reports.append(Reports(array.name, array.text("units"), *reports))
    dataset, refusals = join_tables([table])
    if refusals:
        raise UserError(next(iter(refusals.values())))
    joined = dataset_arrays(dataset)[0]
    for array in fields:
        meaning = {key: array.text(key) for key in ("units", "standard_name", "long_name", "cell_methods")}
        joined[array.name] = replace(joined[array.name], attrs=meaning)
    return joined
