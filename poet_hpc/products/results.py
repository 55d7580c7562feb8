"""From the numbers of each case to labelled arrays: outlook.nc, and what the page shows of each place."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import TIME_ENCODING, cf_coordinates, description_of, grid_of
from poet_hpc.fields.periods import Years
from poet_hpc.fields.stations import coords_of_places
from poet_hpc.products.places import Place
from poet_hpc.products.probabilities import Case, Categories, CategoryClimate, member_blocks, members_of
from poet_hpc.version import __version__

CASE = ("init_time", "lead")
GRID = ("latitude", "longitude")


def empty_outlook(forecasts: xr.Dataset, field: xr.DataArray, categories: Categories, years: Years) -> xr.Dataset:
    """What outlook.nc holds, described by the CF conventions, with NaN for all values."""
    described = description_of(field)
    names = categories.names
    frame = cf_coordinates(forecasts)
    what = described.long_name or described.name
    sizes = dict(field.sizes) | {"category": len(names), "boundary": len(names) - 1}
    variables = {
        "probability": (("category",), f"probability of each category of {what}", "1"),
        "limit": (("boundary",), f"{what} at the boundary between one category and the next", described.units),
        "anomaly": ((), f"ensemble mean of {what} minus the climate's mean", described.units),
        "climate_mean": ((), f"observed mean of {what} at this time of year", described.units),
        "tied": ((), "1 where the climate is too dry or too constant to tell the categories apart", "1"),
    }
    outlook = xr.Dataset(coords={dim: frame[dim].variable for dim in CASE} | coords_of_places(frame))
    for name, (between, long_name, units) in variables.items():
        dims = (*CASE, *between, *GRID)
        nothing = np.full([sizes[dim] for dim in dims], np.nan, np.float32)
        outlook[name] = dims, nothing, {"long_name": long_name, "units": units}
    outlook["climate_years"] = CASE, np.zeros(field["period_start"].shape, "i4"), {"long_name": "years in the climate"}
    rising = np.arange(len(names), dtype="i4")
    outlook.coords["category"] = "category", rising, {"long_name": "category, from the lowest values to the highest"}
    outlook.coords["category_name"] = "category", names, {"long_name": "name of the category"}
    for name, edge in {"period_start": "start", "period_end": "end"}.items():
        attrs = {"long_name": f"{edge} of the period that is forecast"}
        outlook.coords[name] = xr.Variable(CASE, field[name].values, attrs, dict(TIME_ENCODING))
    for name in ("init_time", "period_start", "period_end"):
        outlook[name].attrs["units_metadata"] = "leap_seconds: none"
    outlook.encoding["unlimited_dims"] = {"init_time"}
    outlook.attrs = frame.attrs | {
        "title": f"Outlook of {what}",
        "history": f"Written by poet-hpc {__version__}",
        "target": described.name,
        "members": field.sizes["member"],
        "climate": format_years(years),
        "model_kind": field.attrs.get("poet_hpc_model_kind", ""),
    }
    if categories.quantiles:
        outlook.attrs["quantiles"] = list(categories.quantiles)
    return outlook


def plume_of(
    place: Place,
    number: int,
    cases: Mapping[int, Case],
    seconds: np.ndarray,
    categories: Categories,
    field: xr.DataArray,
) -> xr.Dataset:
    """One start at a place: members, observed years and chances by lead. `number` is its position in the cases."""
    has_holes = grid_of(field).has_holes
    leads = []
    for _, case in sorted(cases.items()):
        members = case.members_at[number][:, None]
        observed = case.observed_at[number][:, None]
        climate = CategoryClimate.of(observed, categories, seconds[case.lead])
        if not (has_holes or (climate.is_known.all() and np.isfinite(members).all())):
            raise UserError(
                f"'{place.name}' ({place.where}) has no forecast there, or under {categories.fewest_years} observed "
                "years. If it is at sea or on the coast, choose a point or a box where the observations have values."
            )
        by_year = xr.DataArray(observed[:, 0], {"year": case.years})
        known = observed[np.isfinite(observed[:, 0])]
        usual = climate.chances(known if len(known) else observed)
        numbers = {
            "members": ("member", members[:, 0]),
            "observed": by_year,
            "probability": ("category", climate.chances(members)[:, 0]),
            "usual_probability": ("category", usual[:, 0]),
            "limit": ("boundary", climate.limits[:, 0]),
            "tied": climate.is_tied(description_of(field))[0],
        }
        leads.append(xr.Dataset(numbers))
    attrs = {"name": place.name, "where": place.where, "outline": place.outline}
    return xr.concat(leads, "lead", join="outer").assign_attrs(attrs)


def raw_members_at(raw: xr.DataArray, cases: Mapping[int, Case], places: Sequence[Place]) -> np.ndarray:
    """One start of the raw forecast, averaged over the same points as the corrected one: (place, lead, member)."""
    by_lead = [
        np.hstack([[members_of(place, block, case.valid) for place in places] for block in member_blocks(raw, 0, lead)])
        for lead, case in sorted(cases.items())
    ]
    return np.stack(by_lead, axis=1)
