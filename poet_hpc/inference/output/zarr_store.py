"""Zarr, in format 2, which every reader opens. Each chunk is a file, and is written by one rank."""

import math

import numpy as np

from poet_hpc.inference.output.netcdf import along_stations, variable_attributes, whole_frame
from poet_hpc.inference.output.shared_files import WritingJob
from poet_hpc.inference.tiles import tiles

VALUES_IN_CHUNK = 1 << 16  # or one member, if that is more


def write_zarr(job: WritingJob) -> None:
    import zarr

    path = job.files[0]
    shape = tuple(job.sizes.values())
    chunks = (1, max(1, min(shape[1], VALUES_IN_CHUNK // math.prod(shape[2:]))), *shape[2:])
    if job.team.rank == 0:
        frame = whole_frame(job)
        frame.to_zarr(path, zarr_format=2, consolidated=False)
        empty = zarr.open_group(path).create_array(job.name, shape=shape, chunks=chunks, dtype="f4", fill_value=np.nan)
        described = variable_attributes(job) | {
            "coordinates": " ".join(["valid_time", *along_stations(frame)]),
            "_ARRAY_DIMENSIONS": list(job.sizes),
        }
        empty.attrs.update(described)
        zarr.consolidate_metadata(path)
    job.team.barrier()
    store = zarr.open_array(path / job.name, mode="r+")
    for _, pieces in job.my_share(tiles(shape[:3], chunks)):
        for tile in pieces:
            store[tile] = job.read(tile)
