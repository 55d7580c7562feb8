"""From the arrays of a NetCDF file, Zarr store or Dataset to blocks."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import declared_bounds
from poet_hpc.fields.durations import HOUR
from poet_hpc.fields.forecast_arrays import MODEL_KIND, draws_of
from poet_hpc.fields.grids import REGRID_IT, Grid, stored_grid
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.names import SURFACE, field_name
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.stations import StationRow
from poet_hpc.fields.units import conversion
from poet_hpc.ingest.blocks import Block, Contents
from poet_hpc.ingest.formats.arrays import Array
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.axes import find_roles, likely_role
from poet_hpc.ingest.meaning.declarations import (
    direction_of,
    is_rotated,
    last_reduction,
    statistic_of,
    units_of,
    variant_of,
)
from poet_hpc.ingest.meaning.facts import settle
from poet_hpc.ingest.meaning.members import declared_product, member_ids
from poet_hpc.ingest.meaning.stations import read_stations, station_axis, without_ragged_layout
from poet_hpc.ingest.meaning.times import TimeReader, Times, is_own_form

_DEGREES = ("degrees_north", "degrees_east")


@dataclass(frozen=True)
class _ArrayReader:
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
    if any("rotated" in axis.text("long_name").lower() for axis in axes):
        raise UserError(f"{where} is on a rotated grid, as the long_name of its axes says. {REGRID_IT}")
    if any(len(axis.dims) > 1 or axis.text("units").lower() in ("m", "km", "metre", "meter") for axis in axes):
        raise UserError(f"{where} is on a projected or curvilinear grid. {REGRID_IT}")
    if axes[0].dims and axes[0].dims == axes[1].dims:
        raise UserError(
            f"{where} is on a reduced or unstructured grid. {REGRID_IT} If these are stations, name their ids with "
            f"{hints.key('names')}: {{station: NAME}}."
        )
    sizes = [math.prod(axis.shape) for axis in axes]
    require_within_limit("points along one axis", max(sizes), where)
    require_within_limit("grid points", math.prod(sizes), where)
    if any(axis.kind not in "iuf" for axis in axes):
        raise UserError(f"{where}: its latitudes and longitudes are not numbers. {REGRID_IT}")
    for axis in axes:
        units = axis.text("units").lower()
        if units.startswith("rad") or (re.fullmatch(r"degrees?_?(w(est)?|s(outh)?)", units) and axis.read().max() > 0):
            raise UserError(f"{where}: '{axis.name}' is in {units}. Convert it to degrees north or east.")
    return stored_grid(axes[0].read(), axes[1].read(), where)


def _levels(roles: Mapping[str, Array], hints: Hints, where: str) -> Iterator[tuple[dict[str, slice], dict[str, Any]]]:
    """For each level, where it lies and how to name it."""
    role = "height" if "height" in roles and (roles["height"].dims or "level" not in roles) else "level"
    if role not in roles or roles[role].kind not in "iuf":
        yield {}, {}
        return
    array = roles[role]
    require_within_limit("levels", math.prod(array.shape), where)
    values = np.ravel(array.read()).astype(float)
    units = hints.axis_units(array.text("units"), array.name, "level")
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


def _doubts_about_level(name: str, naming: Mapping[str, Any], variable: Array) -> list[str]:
    """For a name such as u10 or t850 beside another level. That may be left over from a merged file."""
    in_name = re.fullmatch(r"[a-z]+(\d+)(m|hpa)?", name)
    kind = "height" if name in SURFACE else "pressure"
    if not (in_name and quantity_of(name).name and kind in naming) or abs(naming[kind] - int(in_name[1])) < 1:
        return []
    return [f"its file gives a {kind} of {naming[kind]:g}, but '{variable.name}' is taken to be {name}"]


def _categories(variable: Array) -> dict[float, str]:
    """What each value means, by CF's flag_values; or each bit, by its flag_masks."""
    flags = variable.attrs.get("flag_values", variable.attrs.get("flag_masks", []))
    values = re.findall(r"-?\d+\.?\d*", flags) if isinstance(flags, str) else np.ravel(flags)
    meanings = variable.text("flag_meanings").replace(",", " ").split()
    if len(values) != len(meanings):
        return {}
    named = {float(value): meaning.lower() for value, meaning in zip(values, meanings, strict=True)}
    if "flag_values" in variable.attrs or not named:
        return named
    return {float(sum_): " ".join(named[bit] for bit in named if int(bit) & sum_) for sum_ in range(256)}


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
    stations: tuple[str, StationRow] | None,
) -> Iterator[Block]:
    where = f"{source}: '{variable.name}'"
    if 0 in variable.shape:
        raise UserError(f"{where} holds no values. Download or write it again.")
    axis, row = stations if stations and stations[0] in variable.dims else (None, None)
    roles = find_roles(variable, {name: a for name, a in arrays.items() if a.dims != (axis,)}, hints, source)
    if is_rotated(variable, arrays):
        raise UserError(f"{where} is on a rotated grid, as its grid mapping says. {REGRID_IT}")
    grid = row or _grid(variable, roles, hints, where)
    placed = {dim for array in roles.values() for dim in array.dims} | {axis}
    for dim, size in zip(variable.dims, variable.shape, strict=True):
        if dim not in placed and size > (4 if dim.lower() == "expver" else 1):
            role = likely_role(arrays.get(dim), hints)
            raise UserError(
                f"{where} has a dimension '{dim}' of unknown meaning. Say which of init_time, valid_time, lead, "
                f"member and level it is, such as {hints.key('names')}: {{{role}: {dim}}}. Times need a coordinate. "
                "If it is none of these, such as a depth or a model, select one of its values first."
            )
    sizes = TimeReader(variable, roles, arrays, attrs, hints, source).sizes
    if "member" in roles and set(roles["member"].dims) & set(sizes):
        raise UserError(
            f"{where} is a lagged ensemble: its members have their own start dates. "
            "Give them one nominal start, and leads counted from it."
        )
    members, is_member, guesses = member_ids(roles.get("member"), where)
    require_within_limit("fields in one variable", math.prod(sizes.values()) * len(members), where)
    member, latitude, longitude = (
        next(iter(roles[role].dims), None) if role in roles else None for role in ("member", "latitude", "longitude")
    )
    from_grib = "GRIB_stepType" in variable.attrs or "grib_to_netcdf" in str(attrs.get("history"))
    positive, positive_source = direction_of(variable, from_grib)
    for level, naming in _levels(roles, hints, where):
        name = field_name(variable.name, hints.names, variable.text("standard_name"), **naming)
        first_step = hints.first_step_of(name, variable.name)
        stamped = hints.with_stamp_for(name, variable.name, from_grib)
        if (key := (tuple(sizes), variable.text("GRIB_dataType"), first_step, stamped.stamp)) not in known_times:
            known_times[key] = TimeReader(variable, roles, arrays, attrs, stamped, source).read(first_step)
        times = known_times[key]
        reduction = last_reduction(attrs.get("history"), None if times.begin is None else times.end - times.begin)
        statistic = statistic_of(variable, reduction)
        if times.is_instant and not (statistic and hints.observed):  # some bound a day's mean by its date, twice
            statistic = "instant"
        variant, variant_source = variant_of(variable, attrs.get("history"), reduction)
        block = Block(
            source=source,
            variable=variable.name,
            name=name,
            units=units_of(variable),
            grid=grid,
            members=members,
            start=times.start,
            begin=times.begin,
            end=times.end,
            statistic=statistic,
            from_grib=from_grib,
            read=_ArrayReader(variable, sizes, member, latitude, axis or longitude, level),
            timing=times.timing,
            guesses=guesses + times.guesses + _doubts_about_level(name, naming, variable),
            has_bounds=times.has_bounds,
            is_reduced=times.is_of_samples or bool(reduction),
            variant=variant,
            variant_source=variant_source,
            positive=positive,
            sources={"positive": positive_source} if positive else {},
            masks_zero=variable.masks_zero,
            is_own=is_own_form(arrays),
            is_corrected=MODEL_KIND in attrs or MODEL_KIND in variable.attrs,
            has_members="member" in roles,
            draws=draws_of({**attrs, **variable.attrs}),
            derived=declared_product(variable) if len(members) == 1 else "",
            centre=variable.text("GRIB_centre") or str(attrs.get("GRIB_centre", "")),
            standard_name=variable.text("standard_name"),
            long_name=variable.text("long_name"),
            categories=_categories(variable),
            bounds=declared_bounds(variable.attrs),
            lead_label=roles["lead"].text("units") if "lead" in roles else "",
            stamp=times.stamp,
        )
        block.keep_only(is_member if times.is_real is None else times.is_real[:, None] & is_member)
        # WeatherBench 2 gives the window of a total in its name.
        if (window := re.fullmatch(r"total_precipitation_(\d+)hr", variable.name.lower())) and block.begin is None:
            block.begin = times.end - int(window[1]) * HOUR
            block.has_bounds = True
        yield settle(block, hints)


def array_contents(arrays: Mapping[str, Array], attrs: Mapping[str, Any], hints: Hints, source: str) -> Contents:
    contents = Contents()
    if hints.ignored:
        arrays = {name: array.without(hints.ignored) for name, array in arrays.items()}
        attrs = {key: value for key, value in attrs.items() if key not in hints.ignored}
    arrays = without_ragged_layout(arrays, hints, source)
    axis = station_axis(arrays, hints)
    stations = None if axis is None else (axis, read_stations(axis, arrays, hints, source))
    described = {name for a in arrays.values() for key in ("coordinates", "bounds") for name in a.text(key).split()}
    known_times: dict[object, Times] = {}
    fields = [array for array in arrays.values() if _is_field(array, described) and array.dims != (axis,)]
    if is_own_form(arrays):
        hints = hints.for_own_form(arrays, [array.name for array in fields if not array.text("units")])
    for variable in fields:
        try:
            contents.blocks += list(_blocks(variable, arrays, attrs, hints, source, known_times, stations))
        except UserError as error:
            if len(variable.dims) > 1 or len(fields) == 1 or variable.text("GRIB_gridType"):
                contents.refusals[field_name(variable.name, hints.names, variable.text("standard_name"))] = str(error)
    return contents
