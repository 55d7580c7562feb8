"""What the writers of all formats share: their job, its division among ranks, and writing part of a file."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from poet_hpc.fields.forecast_arrays import draws_of
from poet_hpc.fields.stations import with_station_axis
from poet_hpc.inference.tiles import VALUES_IN_TILE, Tile, tiles
from poet_hpc.parallel.mpi import Team
from poet_hpc.progress import track

Read = Callable[[Tile], np.ndarray]
"""From a tile to its values, as (init_time, member, lead, latitude, longitude)."""


@dataclass(frozen=True)
class WritingJob:
    """One field to write. `forecasts` gives its coordinates and description, and `read` its values."""

    forecasts: xr.Dataset
    name: str
    attributes: Mapping[str, Any]
    read: Read
    files: Sequence[Path]  # of each start
    team: Team

    @property
    def field(self) -> xr.DataArray:
        return self.forecasts[self.name]

    @property
    def sizes(self) -> dict[str, int]:
        """The axes of the field in a file. Stations have one, and `read` gives them so."""
        return {str(dim): size for dim, size in with_station_axis(self.field).sizes.items()}

    @property
    def draws(self) -> int:
        return draws_of({**self.field.attrs, **self.attributes})

    def pieces(self, leads: int, joins_starts: bool = False) -> list[Tile]:
        """Tiles of so many leads: small enough for memory, and enough of them for every rank."""
        starts, members, all_leads, *grid = self.field.shape
        fitting = VALUES_IN_TILE // (leads * math.prod(grid))
        at_once = max(1, min(fitting, math.ceil(starts * members / self.team.size)))
        return tiles((starts, members, all_leads), (max(1, joins_starts * at_once // members), at_once, leads))

    def my_share(self, pieces: Sequence[Tile]) -> Iterator[tuple[Path, Iterator[Tile]]]:
        """This rank's unbroken run of the pieces, file by file."""
        mine = [pieces[number] for number in self.team.share(len(pieces))]
        return groupby(track(mine, "Writing", len(mine)), lambda tile: self.files[tile[0].start])


def write_into(path: Path, contents: Iterable[tuple[int, Any]]) -> None:
    """Write each (offset, bytes or array) in a file that has its full length, while other ranks write other bytes.

    Parallel file systems allow this without locks or MPI-IO. So does NFS, if the file is opened for writing only:
    its client then sends just the bytes that changed, and not the whole pages around them.
    """
    with os.fdopen(os.open(path, os.O_WRONLY), "wb") as file:
        for offset, content in contents:
            if offset != file.tell():
                file.seek(offset)
            file.write(content)
        file.flush()
        os.fsync(file.fileno())
