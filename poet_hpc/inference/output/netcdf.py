"""CF NetCDF: one file for all starts, or a file for each start that cdo and ncview open.

The NetCDF library allows one writer. So one rank makes each file with room for its values, and every rank then
writes its own maps straight into that room.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np
import xarray as xr

from poet_hpc.fields.forecast_arrays import DRAWS, cf_coordinates, field_attributes
from poet_hpc.fields.stations import with_station_axis
from poet_hpc.inference.output.shared_files import WritingJob, write_into
from poet_hpc.inference.tiles import Tile
from poet_hpc.ingest import FILE_LOCK

STORED = np.dtype("f4")


def _draws_attribute(job: WritingJob) -> dict[str, int]:
    """The variable has it too, so that it is not lost when the variable is taken from its file."""
    return {DRAWS: job.draws} if job.draws > 1 else {}


def whole_frame(job: WritingJob) -> xr.Dataset:
    """The coordinates and global attributes of a file with all starts."""
    history = f"Written by {job.attributes.get('source', 'poet-hpc')}"
    described = {"title": f"Ensemble forecast of {job.name}", "history": history}
    frame = (
        with_station_axis(cf_coordinates(job.forecasts)).reset_coords().assign_attrs(described | dict(job.attributes))
    )
    frame.attrs |= _draws_attribute(job)
    frame["member"].attrs["units"] = "1"
    for name in ("init_time", "valid_time"):
        frame[name].attrs["units_metadata"] = "leap_seconds: none"
    return frame


def along_stations(frame: xr.Dataset) -> list[str]:
    """The auxiliary coordinates that say what each station is."""
    return [str(name) for name, array in frame.items() if array.dims == ("station",)]


def variable_attributes(job: WritingJob) -> dict[str, Any]:
    attributes: dict[str, Any] = field_attributes(job.field) | _draws_attribute(job)
    is_temperature = attributes.get("standard_name", "").endswith("temperature")
    return attributes | ({"units_metadata": "temperature: on_scale"} if is_temperature else {})


def _frame_of_start(frame: xr.Dataset, start: int) -> xr.Dataset:
    """The same with one time axis, which is all that cdo knows. It takes the members for levels."""
    one = frame.isel(init_time=start).swap_dims(lead="valid_time").drop_vars("lead")
    hours = (one["valid_time"].values - one["init_time"].values) / np.timedelta64(1, "h")
    described = {"standard_name": "forecast_period", "long_name": "time from the start to valid_time", "units": "hours"}
    one.coords["forecast_period"] = xr.Variable("valid_time", hours, described, {"_FillValue": None})
    # cdo finds these two by their standard names, and warns if the field lists them. xarray finds them here.
    one = one.reset_coords().assign_attrs(coordinates="init_time forecast_period")
    one["valid_time"].attrs["axis"] = "T"
    one.encoding["unlimited_dims"] = {"valid_time"}
    return one


def _make_room(path: Path, frame: xr.Dataset, job: WritingJob) -> np.ndarray:
    """Write all but the field's values, and return the offset of each map as (init_time, member, lead)."""
    name = job.name
    dims, shape = tuple(job.sizes), tuple(job.sizes.values())
    grid = shape[3:]
    is_one_start = "valid_time" in frame.dims
    with FILE_LOCK:
        frame.to_netcdf(path, engine="netcdf4")
        with netCDF4.Dataset(path, "a") as file:
            file.set_fill_off()
            if is_one_start:
                # A chunk that fits no cache is given room without being filled.
                layout = {
                    "dimensions": ("valid_time", "member", *dims[3:]),
                    "chunksizes": (1, 1, *grid),
                    "chunk_cache": 1,
                }
                auxiliary = along_stations(frame)
            else:
                layout = {"dimensions": dims, "contiguous": True}
                auxiliary = ["valid_time", *along_stations(frame)]
            variable = file.createVariable(name, STORED, fill_value=np.nan, **layout)  # type: ignore[call-overload]
            variable.setncatts(variable_attributes(job) | ({"coordinates": " ".join(auxiliary)} if auxiliary else {}))
            # HDF5 finds room for a chunk, or for a contiguous variable, when it is first written to.
            if is_one_start:
                variable[:, :, *[-1] * len(grid)] = np.zeros(variable.shape[:2], STORED)
            else:
                variable[(-1,) * len(dims)] = 0
        with h5py.File(path, "r", locking=False) as file:
            stored = file[name]
            if not is_one_start:
                maps = np.arange(math.prod(shape[:3])).reshape(shape[:3])
                return stored.id.get_offset() + maps * math.prod(grid) * STORED.itemsize
            offsets = np.full(stored.shape[:2], -1)
            stored.id.chunk_iter(lambda chunk: offsets.__setitem__(chunk.chunk_offset[:2], chunk.byte_offset))
            return offsets.T[None]


def _maps(job: WritingJob, offsets: np.ndarray, pieces: Iterator[Tile]) -> Iterator[tuple[int, np.ndarray]]:
    for tile in pieces:
        values = np.ascontiguousarray(job.read(tile), STORED)
        places = offsets[tile].ravel()
        maps = values.reshape(len(places), -1)
        if (np.diff(places) == maps[0].nbytes).all():
            yield int(places[0]), maps
        else:
            yield from ((int(places[number]), maps[number]) for number in np.argsort(places))


def write_netcdf(job: WritingJob, by_start: bool) -> None:
    frame = whole_frame(job)
    if by_start:
        starts = job.team.share(len(job.files))
        made = [_make_room(job.files[start], _frame_of_start(frame, start), job) for start in starts]
    else:
        made = [_make_room(job.files[0], frame, job)] if job.team.rank == 0 else []
    offsets = np.concatenate([part for of_rank in job.team.allgather(made) for part in of_rank])
    for path, pieces in job.my_share(job.pieces(job.field.sizes["lead"], joins_starts=not by_start)):
        write_into(path, _maps(job, offsets, pieces))
