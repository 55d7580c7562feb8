"""Maps as NetCDF files that cdo and ncview open. They know four axes: a time, a level, latitude and longitude."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from poet_hpc.fields.forecast_arrays import TIME_ENCODING
from poet_hpc.fields.stations import coords_of_places, is_row, with_station_axis
from poet_hpc.files import atomic
from poet_hpc.reports.wording import file_stem

AXES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}


def _write(maps: xr.Dataset, path: Path) -> None:
    if is_row(maps):
        maps = with_station_axis(maps)
    else:
        maps = maps.assign_coords({axis: (axis, maps[axis].values, attrs) for axis, attrs in AXES.items()})
    for name in maps.indexes:
        maps[name].encoding["_FillValue"] = None
    with atomic(path) as draft:
        maps.to_netcdf(draft, engine="netcdf4")


def write_score_maps(scores: xr.Dataset, folder: Path) -> None:
    """A file for each forecast, with the maps of the values' scores. Its leads stand for levels."""
    folder.mkdir(exist_ok=True)
    names = [str(name) for name in scores.data_vars if re.search("_map(_change)?$", str(name))]
    written = set()
    for number, label in enumerate(scores["forecast"].values.tolist(), 1):
        maps = scores[[*names, "cases"]].sel(forecast=label, basis="values").reset_coords(drop=True)
        maps = maps.assign_coords(coords_of_places(scores))
        maps = maps.rename({name: name.replace("_map", "") for name in names})
        # With units of time, cdo would look for a date.
        lead = {"long_name": f"lead in {maps['lead'].attrs.get('units', 'its own units')}", "axis": "Z"}
        maps = maps.assign_coords(lead=("lead", maps["lead"].values.astype(float), lead))
        written.add(path := folder / f"{number:02d}_{file_stem(label)}.nc")
        _write(maps.assign_attrs(forecast=label), path)
    for earlier in set(folder.glob("[0-9][0-9]_*.nc")) - written:
        earlier.unlink()


def write_outlook_maps(outlook: xr.Dataset, path: Path) -> None:
    """One start of outlook.nc, with the beginning of each period as its time. Its categories stand for levels."""
    periods = np.stack([outlook["period_start"].values, outlook["period_end"].values], axis=1)
    maps = outlook.drop_vars(["lead", "climate_years"]).reset_coords(drop=True).rename_dims(lead="time")
    maps = maps.assign_coords(coords_of_places(outlook))
    described = {"standard_name": "time", "long_name": "start of the period that is forecast", "axis": "T"}
    described |= {"bounds": "time_bounds", "units_metadata": "leap_seconds: none"}
    maps.coords["time"] = xr.Variable("time", periods[:, 0], described, dict(TIME_ENCODING))
    maps["time_bounds"] = xr.Variable(("time", "bounds"), periods, encoding=dict(TIME_ENCODING))
    maps.attrs = outlook.attrs | {
        "start": np.datetime_as_string(outlook["init_time"].values, "m"),
        "categories": "; ".join(outlook["category_name"].values),
    }
    maps.encoding = {"unlimited_dims": {"time"}}
    _write(maps, path)
