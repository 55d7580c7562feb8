"""From the arrays of a NetCDF file, Zarr store or Dataset to blocks."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.durations import HOUR
from poet_hpc.fields.grids import REGRID_IT, Grid, stored_grid
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.names import field_name
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.units import conversion, is_total
from poet_hpc.ingest.blocks import Block, Contents, Hints, Method
from poet_hpc.ingest.formats.arrays import Array
from poet_hpc.ingest.meaning.axes import find_roles
from poet_hpc.ingest.meaning.times import TimeReader, Times, is_own_form

_DEGREES = ("degrees_north", "degrees_east")


@dataclass(frozen=True)
class _Reader:
    array: Array
    time_sizes: dict[str, int]
    member: str | None
    latitude: str | None
    longitude: str | None
    level: dict[Any, slice]

    def __call__(self, rows: np.ndarray, columns: np.ndarray, latitudes: slice, longitudes: slice) -> np.ndarray:
        places = np.unravel_index(rows, tuple(self.time_sizes.values())) if self.time_sizes else ()
        times = [np.unique(place, return_inverse=True) for place in places]
        members, member_order = np.unique(columns, return_inverse=True)
        chosen: dict[str | None, Any] = {dim: pair[0] for dim, pair in zip(self.time_sizes, times, strict=True)}
        chosen |= {self.member: members, self.latitude: latitudes, self.longitude: longitudes, **self.level}
        values = self.array.take([chosen.get(dim, slice(None)) for dim in self.array.dims])

        dims = self.array.dims
        kept = [self.member, *self.time_sizes, self.latitude, self.longitude]
        others = [axis for axis, dim in enumerate(dims) if dim not in kept]
        shape = [values.shape[dims.index(dim)] if dim else 1 for dim in kept]
        layers = values.transpose(others + [dims.index(dim) for dim in kept if dim]).reshape(
            -1, shape[0], math.prod(shape[1:-2]), *shape[-2:]
        )
        values = layers[0]
        for layer in layers[1:]:  # expver: preliminary ERA5 fills in where the final one ends
            values = np.where(np.isnan(values), layer, values)
        time_order = np.ravel_multi_index([pair[1] for pair in times], shape[1:-2]) if times else rows
        for axis, order in enumerate((member_order, time_order)):
            if not np.array_equal(order, np.arange(values.shape[axis])):
                values = values.take(order, axis)
        return values


def _grid(variable: Array, roles: Mapping[str, Array], hints: Hints, where: str) -> Grid:
    if "latitude" not in roles or "longitude" not in roles:
        if variable.text("grid_mapping") or {"x", "y", "rlat", "rlon"} & {dim.lower() for dim in variable.dims}:
            raise UserError(f"{where} is on a projected or rotated grid. {REGRID_IT}")
        raise UserError(
            f"{where} has no latitude and longitude among its dimensions ({', '.join(variable.dims)}). "
            f"Name them with {hints.key('names')}: {{latitude: NAME, longitude: NAME}}."
        )
    axes = roles["latitude"], roles["longitude"]
    if any(len(axis.dims) > 1 or axis.text("units").lower() in ("m", "km", "metre", "meter") for axis in axes):
        raise UserError(f"{where} is on a projected or curvilinear grid. {REGRID_IT}")
    if axes[0].dims and axes[0].dims == axes[1].dims:
        raise UserError(f"{where} is on a reduced or unstructured grid, or at stations. {REGRID_IT}")
    sizes = [math.prod(axis.shape) for axis in axes]
    require_within_limit("points along one axis", max(sizes), where)
    require_within_limit("grid points", math.prod(sizes), where)
    if any(axis.kind not in "iuf" for axis in axes):
        raise UserError(f"{where}: its latitudes and longitudes are not numbers. {REGRID_IT}")
    return stored_grid(axes[0].read(), axes[1].read(), where)


def _members(array: Array | None, where: str) -> tuple[np.ndarray, list[str]]:
    if array is None:
        return np.zeros(1, np.int64), []
    require_within_limit("members", math.prod(array.shape), where)
    labels = np.ravel(array.read())
    for ids in [labels] if labels.dtype.kind in "iuf" else _numbers_in(labels):
        if np.all(ids % 1 == 0) and len(np.unique(ids)) == len(ids):
            return ids.astype(np.int64), []
    guess = f"'{array.name}' does not hold distinct integers, so members are numbered from 0"
    if len(np.unique(labels)) < len(labels):
        return np.arange(len(labels)), [guess]
    # So that files which list the members in different orders agree.
    return labels.argsort().argsort(), [f"{guess} in sorted order"]


def _numbers_in(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The first number in each label, such as r3i1p1, then the second, and so on. A label with none is the control."""
    found = [re.findall(r"\d{1,9}", str(label)) for label in labels]
    for place in range(max(1, *map(len, found))):
        yield np.array([int(numbers[place]) if place < len(numbers) else 0 for numbers in found])


def _levels(roles: Mapping[str, Array], hints: Hints, where: str) -> Iterator[tuple[dict[str, slice], dict[str, Any]]]:
    """For each level, where it lies and how to name it."""
    role = "height" if "height" in roles and (roles["height"].dims or "level" not in roles) else "level"
    if role not in roles or roles[role].kind not in "iuf":
        yield {}, {}
        return
    array = roles[role]
    require_within_limit("levels", math.prod(array.shape), where)
    values = np.ravel(array.read()).astype(float)
    units = hints.units_of(array.name, "level") or array.text("units")
    meaning = "height" if role == "height" or units == "m" else "pressure"
    if meaning == "pressure":
        factors = conversion(units or ("Pa" if values.max() > 1100 else "hPa"), "hPa")
        if factors is None:
            if len(values) > 1:
                raise UserError(f"{where}: its levels (units '{units}') are not pressures. Interpolate it to those.")
            yield {}, {}
            return
        values = values * factors[0]
    for index, value in enumerate(values):
        naming = {meaning: round(value, 4), "has_levels": len(values) > 1}
        yield {dim: slice(index, index + 1) for dim in array.dims}, naming


def _method(variable: Array) -> Method:
    for names, method in re.findall(r"((?:\w+: *)+)(\w+)", variable.text("cell_methods"))[::-1]:
        if re.search(r"time|lead|step|period|\b[TL]\b", names):
            return "point" if method == "point" else "sum" if method == "sum" else "mean"
    step_type = variable.text("GRIB_stepType")
    return "sum" if step_type == "accum" else "mean" if step_type.startswith(("avg", "max", "min")) else "unknown"


def _is_field(array: Array, described: set[str]) -> bool:
    is_bounds = array.name.endswith(("_bnds", "_bounds")) or array.name in ("period_start", "period_end")
    is_coordinate = array.name in described or array.name in array.dims or array.attrs.get("is_coordinate")
    is_coordinate = is_coordinate or " since " in array.text("units") or array.text("units") in _DEGREES
    return array.kind in "iufb" and bool(array.dims) and not is_bounds and not is_coordinate


def _blocks(
    variable: Array,
    arrays: Mapping[str, Array],
    attrs: Mapping[str, Any],
    hints: Hints,
    source: str,
    known_times: dict[object, Times],
) -> Iterator[Block]:
    where = f"{source}: '{variable.name}'"
    if 0 in variable.shape:
        raise UserError(f"{where} holds no values. Download or write it again.")
    roles = find_roles(variable, arrays, hints, source)
    grid = _grid(variable, roles, hints, where)
    placed = {dim for array in roles.values() for dim in array.dims}
    for dim, size in zip(variable.dims, variable.shape, strict=True):
        if dim not in placed and size > (4 if dim.lower() == "expver" else 1):
            raise UserError(
                f"{where} has a dimension '{dim}' of unknown meaning. Say which of init_time, valid_time, lead, "
                f"member and level it is, such as {hints.key('names')}: {{member: {dim}}}. Times need a coordinate."
            )
    clock = TimeReader(variable, roles, arrays, hints, source)
    if "member" in roles and set(roles["member"].dims) & set(clock.sizes):
        raise UserError(
            f"{where} is a lagged ensemble: its members have their own start dates. "
            "Give them one nominal start, and leads counted from it."
        )
    members, guesses = _members(roles.get("member"), where)
    require_within_limit("fields in one variable", math.prod(clock.sizes.values()) * len(members), where)
    member, latitude, longitude = (
        next(iter(roles[role].dims), None) if role in roles else None for role in ("member", "latitude", "longitude")
    )
    for level, naming in _levels(roles, hints, where):
        name = field_name(variable.name, hints.names, variable.text("standard_name"), **naming)
        first_step = hints.first_step_of(name, variable.name)
        if (key := (tuple(clock.sizes), variable.text("GRIB_dataType"), first_step)) not in known_times:
            known_times[key] = clock.read(attrs.get("period"), first_step)
        times = known_times[key]
        # WeatherBench 2 gives the window of a total in its name.
        window = re.fullmatch(r"total_precipitation_(\d+)hr", variable.name.lower())
        units, begin = hints.units_of(name, variable.name) or variable.text("units"), times.begin
        if window and begin is None:
            begin = times.end - int(window[1]) * HOUR
        elif begin is not None and not times.has_bounds and hints.accumulation == "since_start":
            begin = np.minimum(times.start, begin) if is_total(quantity_of(name), units) else begin
        yield Block(
            source=source,
            variable=variable.name,
            name=name,
            units=units,
            grid=grid,
            members=members,
            start=times.start,
            begin=begin,
            end=times.end,
            method="point" if times.is_instant else _method(variable),
            from_grib="GRIB_stepType" in variable.attrs or "grib_to_netcdf" in str(attrs.get("history")),
            read=_Reader(variable, clock.sizes, member, latitude, longitude, level),
            present=None if times.is_real is None else np.repeat(times.is_real[:, None], len(members), axis=1),
            timing=times.timing,
            guesses=guesses + times.guesses,
            is_own=is_own_form(arrays),
        )


def array_contents(arrays: Mapping[str, Array], attrs: Mapping[str, Any], hints: Hints, source: str) -> Contents:
    contents = Contents()
    described = {name for a in arrays.values() for key in ("coordinates", "bounds") for name in a.text(key).split()}
    known_times: dict[object, Times] = {}
    fields = [array for array in arrays.values() if _is_field(array, described)]
    if is_own_form(arrays):
        hints = hints.for_own_form(arrays, [array.name for array in fields if not array.text("units")])
    for variable in fields:
        try:
            contents.blocks += list(_blocks(variable, arrays, attrs, hints, source, known_times))
        except UserError as error:
            if len(variable.dims) > 1 or len(fields) == 1 or variable.text("GRIB_gridType"):
                contents.refusals[field_name(variable.name, hints.names, variable.text("standard_name"))] = str(error)
    return contents
