"""What the name given to --out asks for: which format, and which starts go in which file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np

from poet_hpc import ingest
from poet_hpc.errors import UserError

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
