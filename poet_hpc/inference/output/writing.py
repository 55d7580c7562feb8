"""What the name given to --out asks for, and writing so that each file appears whole or not at all.

All ranks of a team write together.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from poet_hpc import ingest
from poet_hpc.errors import UserError
from poet_hpc.fields.stations import is_row
from poet_hpc.files import atomic, make_output_folder, remove, sole_writer
from poet_hpc.inference.output.grib_codes import coding_of
from poet_hpc.inference.output.netcdf import write_netcdf
from poet_hpc.inference.output.shared_files import Read, WritingJob
from poet_hpc.inference.output.zarr_store import write_zarr
from poet_hpc.inference.tiles import Tile
from poet_hpc.parallel.mpi import ALONE, Team

Format = Literal["netcdf", "zarr", "grib"]
FORMATS: dict[str, Format] = {
    **dict.fromkeys((".nc", ".nc4", ".netcdf"), "netcdf"),
    **dict.fromkeys((".grib2", ".grb2"), "grib"),
    ".zarr": "zarr",
}
START = "{start}"


def output_format(out: Path) -> Format:
    if (form := FORMATS.get(out.suffix.lower())) is None:
        raise UserError(f"--out {out}: end the name with .nc for NetCDF, .grib2 for GRIB 2 or .zarr for Zarr.")
    if START in str(out.parent) or set("{}") & set(out.name.replace(START, "")):
        raise UserError(f"--out {out}: only {START} is filled in, and only in the file's own name, as in a_{START}.nc.")
    if form == "zarr" and START in out.name:
        raise UserError(f"--out {out}: a Zarr store holds all starts. Leave out {START}, or write .nc or .grib2 files.")
    return form


def files_of(out: Path, starts: np.ndarray) -> list[Path]:
    """The file that each start goes in. {start} becomes 20240131, or 2024013112 for a start at 12 UTC."""
    digits = ["".join(filter(str.isdigit, text)) for text in np.datetime_as_string(starts, "m")]
    kept = 8 if all(d.endswith("0000") for d in digits) else 10 if all(d.endswith("00") for d in digits) else 12
    return [out.with_name(out.name.replace(START, start[:kept])) for start in digits]


def check_destinations(files: Iterable[Path], inputs: Iterable[Path], sources: Iterable[str]) -> None:
    """Refuse to replace an input or a folder, or to write where the next run would read the result as a forecast."""
    protected = {path.resolve() for path in inputs}
    for path in files:
        if path.resolve() in protected:
            raise UserError(
                f"--out {path} is one of the inputs. Name a new file, outside what the FORECAST arguments match."
            )
        for source in sources:
            if ingest.would_be_read(path, source):
                raise UserError(
                    f"--out {path} lies in {source}, and would later be read as a forecast. Put it elsewhere."
                )
        is_zarr = path.suffix.lower() == ".zarr" and any((path / name).exists() for name in (".zgroup", "zarr.json"))
        if path.is_dir() and not is_zarr:
            raise UserError(f"--out {path} is a folder, and not a Zarr store that could be replaced. Name a new file.")


def planned_files(out: Path, field: xr.DataArray) -> list[Path]:
    """The files that will be written. Raises UserError if their format cannot hold the field."""
    if output_format(out) == "grib":
        if is_row(field):
            raise UserError(f"--out {out}: GRIB holds grids, and this forecast is at stations. Write .nc or .zarr.")
        coding_of(field)
    return list(dict.fromkeys(files_of(out, field["init_time"].values)))


@contextmanager
def work_folder(out: Path, team: Team) -> Iterator[Path]:
    """A hidden, locked folder beside the output. It is removed after a success, and kept for a rerun otherwise."""
    folder = out.with_name(f".{out.name}.parts")
    with ExitStack() as stack:
        if team.rank == 0:
            make_output_folder(out.parent)
            stack.enter_context(sole_writer(folder))
        yield folder
    team.on_first(lambda: remove(folder))


def _in_order_of_ids(read: Read, ids: np.ndarray) -> Read:
    order = np.argsort(ids)

    def read_stations(tile: Tile) -> np.ndarray:
        return read(tile)[..., 0, order]

    return read_stations


def write_files(
    out: Path, folder: Path, forecasts: xr.Dataset, name: str, attributes: Mapping[str, Any], read: Read, team: Team
) -> None:
    """Write the field `name` in the work `folder`, with values from `read`, and then move it into place."""
    form = output_format(out)
    drafts = folder / ".drafts"
    if is_row(forecasts):
        read = _in_order_of_ids(read, forecasts["station"].values)
    job = WritingJob(
        forecasts, name, attributes, read, files_of(drafts / out.name, forecasts["init_time"].values), team
    )
    if team.rank == 0:
        remove(drafts)
        drafts.mkdir()
    team.barrier()
    try:
        if form == "grib":
            from poet_hpc.inference.output.grib import write_grib  # ecCodes is slow to load

            write_grib(job)
        elif form == "zarr":
            write_zarr(job)
        else:
            write_netcdf(job, by_start=START in out.name)
    except (OSError, RuntimeError) as error:  # the second is how netCDF reports a failed write
        raise UserError(f"{out} could not be written ({error}). Is the disk full? A rerun continues.") from None
    team.barrier()
    files = list(dict.fromkeys(job.files))
    for number in team.share(len(files)):
        with atomic(out.with_name(files[number].name)) as hidden:
            files[number].rename(hidden)
    team.barrier()


def write_forecast(
    out: Path, forecasts: xr.Dataset, name: str, attributes: Mapping[str, Any], team: Team = ALONE
) -> list[Path]:
    """Write a field of an opened forecast as `predict` would, with these global `attributes`. Returns the files."""
    field = forecasts[name]
    files = planned_files(out, field)
    check_destinations(files, inputs=(), sources=())
    with work_folder(out, team) as folder:
        write_files(out, folder, forecasts, name, attributes, lambda tile: field.variable[tile].values, team)
    return files
