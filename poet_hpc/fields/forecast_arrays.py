"""The one xarray form of forecasts: to plain arrays, and to the CF layout of the files that we write."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.description import CELL_METHODS, Description, declared_bounds, declared_statistic
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.stations import StationRow, coords_of_places, is_row
from poet_hpc.fields.units import bounds_in

DIMS = ("init_time", "member", "lead", "latitude", "longitude")
PERIOD_START = "start of the verifying period"
"""The long name of `valid_time` in our own data. Unlike bounds, it stays with a variable taken from its Dataset."""
TIME_ENCODING = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian", "dtype": "int64"}
MODEL_KIND = "poet_hpc_model_kind"  # the attribute that marks a prediction
DRAWS = "poet_hpc_draws"
"""The attribute that gives D, the corrected members for each raw one. Member m comes from raw member m // D."""


def draws_of(attributes: Mapping[Any, Any]) -> int:
    written = attributes.get(DRAWS, 1)
    if not (str(written).isdecimal() and int(written) > 0):
        raise UserError(f"The attribute {DRAWS} is '{written}'. It must be a whole number of at least 1.")
    return int(written)


def stacked_fields(forecasts: xr.Dataset, names: Sequence[str], part: tuple[slice, ...] = ()) -> np.ndarray:
    """Read the fields, or a `part` of their first axes, as (init_time, member, lead, field, latitude, longitude)."""
    fields = [forecasts.variables[name][part] for name in names]
    shape = fields[0].shape
    values = np.empty((*shape[:3], len(names), *shape[3:]), np.float32)
    for position, field in enumerate(fields):
        values[:, :, :, position] = field.values
    return values


def periods_of(forecasts: xr.Dataset) -> np.ndarray:
    """The start and end of each verifying period, as (init_time, lead, 2)."""
    return np.stack([forecasts.period_start.values, forecasts.period_end.values], axis=-1).astype("datetime64[s]")


def grid_of(data: xr.Dataset | xr.DataArray) -> Grid:
    if is_row(data):
        return StationRow.of(data)
    return Grid(*(np.atleast_1d(data[axis].values).astype(float) for axis in ("latitude", "longitude")))


def with_observed_coordinates(forecasts: xr.Dataset, observed: xr.DataArray) -> xr.Dataset:
    """Stations that lack coordinates take those of their observations, and the order that goes with them."""
    if not grid_of(forecasts).lacks_coordinates:
        return forecasts
    placed = StationRow.of(observed)
    return forecasts.isel(longitude=StationRow.of(forecasts).find(placed)).assign_coords(placed.coords())


def cf_coordinates(forecasts: xr.Dataset) -> xr.Dataset:
    """A data set without fields, described so that any CF reader finds starts, members and periods."""
    periods = periods_of(forecasts).astype("datetime64[ns]")
    attributes = {
        "init_time": {"standard_name": "forecast_reference_time"},
        "member": {"standard_name": "realization"},
        "lead": {"long_name": "time from the start to the end of the verifying period", "units": forecasts.lead.units},
        "latitude": {"standard_name": "latitude", "units": "degrees_north"},
        "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    }
    valid = {"standard_name": "time", "long_name": PERIOD_START, "bounds": "valid_time_bounds"}
    described = xr.Dataset(
        coords={dim: (dim, forecasts[dim].values, attributes[dim]) for dim in DIMS}
        | {
            name: coord.to_base_variable().copy()
            for name, coord in coords_of_places(forecasts).items()
            if name not in DIMS
        }
        | {
            "valid_time": (("init_time", "lead"), periods[..., 0], valid),
            "valid_time_bounds": (("init_time", "lead", "bounds"), periods),
        },
        attrs={"Conventions": "CF-1.11", "period": forecasts.attrs["period"]},
    )
    for variable in described.variables.values():
        variable.encoding = dict(TIME_ENCODING) if variable.dtype.kind == "M" else {"_FillValue": None}
    return described


def cf_attributes(forecasts: xr.Dataset, units: str) -> dict[str, str]:
    is_mean = (forecasts.period_end > forecasts.period_start).any()
    return {"units": units, "cell_methods": f"valid_time: {'mean' if is_mean else 'point'}"}


def description_of(field: xr.DataArray) -> Description:
    """What an opened field is. For any other array, what its name and attributes say."""
    units = str(field.attrs.get("units", ""))
    carried = field.encoding.get("description")
    if isinstance(carried, Description) and carried.units == units:
        return carried
    quantity = quantity_of(str(field.name), str(field.attrs.get("standard_name", "")))
    is_instant = "period_end" in field.coords and bool((field.period_end == field.period_start).all())
    statistic = declared_statistic(str(field.attrs.get("cell_methods", ""))) or quantity.extreme
    usual_bounds = (0.0, None) if field.attrs.get("nonnegative") else bounds_in(units, quantity)
    return Description(
        name=str(field.name),
        units=units,
        quantity=quantity.name,
        statistic="instant" if is_instant else "mean" if statistic in (None, "total") else statistic,
        bounds=declared_bounds(field.attrs) or usual_bounds,
    )


def field_attributes(field: xr.DataArray, time: str = "valid_time") -> dict[str, Any]:
    """The CF attributes under which a field is written, and from which its description is read back."""
    described = description_of(field)
    attributes: dict[str, Any] = {
        "units": described.units,
        "standard_name": described.standard_name,
        "long_name": described.long_name,
        "cell_methods": CELL_METHODS[described.statistic].format(time=time),
    }
    if described.positive and not described.standard_name:
        attributes["positive"] = described.positive
    # Not valid_range, which would tell readers to take a value beyond it for missing.
    lower, upper = described.bounds
    attributes["physical_range"] = [-np.inf if lower is None else lower, np.inf if upper is None else upper]
    if described.bounds == (None, None) == quantity_of(described.name).bounds:
        del attributes["physical_range"]
    return {key: value for key, value in attributes.items() if value != "" or key == "units"}
