"""Writing a prediction tile by tile, as CF NetCDF or as Zarr."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import DIMS, cf_attributes, cf_coordinates
from poet_hpc.files import atomic
from poet_hpc.inference.tiles import Tile

SUFFIXES = (".nc", ".nc4", ".netcdf", ".zarr")


def _would_be_read(path: Path, source: str) -> bool:
    named = Path(source).expanduser().resolve()
    return path.resolve().is_relative_to(named) or path.resolve().match(str(named))


def check_destination(path: Path, inputs: Iterable[Path], sources: Iterable[str]) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise UserError(f"--out {path}: end the name with .nc for NetCDF or .zarr for Zarr.")
    if any(path.resolve() == source.resolve() for source in inputs):
        raise UserError(
            f"--out {path} is one of the inputs. Name a new file, outside what the FORECAST arguments match."
        )
    for source in sources:
        if _would_be_read(path, source):
            raise UserError(f"--out {path} lies in {source}, and would later be read as a forecast. Put it elsewhere.")
    is_zarr = path.suffix.lower() == ".zarr" and any((path / name).exists() for name in (".zgroup", "zarr.json"))
    if path.is_dir() and not is_zarr:
        raise UserError(f"--out {path} is a folder, and not a Zarr store that could be replaced. Name a new file.")


def write_prediction(
    path: Path,
    forecasts: xr.Dataset,
    name: str,
    attributes: Mapping[str, Any],
    pieces: Iterable[tuple[Tile, np.ndarray]],
) -> None:
    shape = forecasts[name].shape
    frame = cf_coordinates(forecasts).reset_coords().assign_attrs(attributes)
    described = cf_attributes(forecasts, forecasts[name].units) | {"coordinates": "valid_time"}
    with atomic(path) as draft:
        if path.suffix.lower() == ".zarr":
            import zarr

            # Format 2, which every Zarr reader opens.
            frame.to_zarr(draft, zarr_format=2, consolidated=False)
            chunks = (1, max(1, min(shape[1], (1 << 16) // int(np.prod(shape[2:])))), *shape[2:])
            store = zarr.open_group(draft).create_array(name, shape=shape, chunks=chunks, dtype="f4", fill_value=np.nan)
            store.attrs.update(described | {"_ARRAY_DIMENSIONS": list(DIMS)})
            for tile, values in pieces:
                store[tile] = values
            zarr.consolidate_metadata(draft)
            return
        try:
            frame.to_netcdf(draft, engine="netcdf4")
            with netCDF4.Dataset(draft, "a") as file:
                file.set_fill_off()
                variable = file.createVariable(name, "f4", DIMS, fill_value=np.nan)
                variable.setncatts(described)
                for tile, values in pieces:
                    variable[tile] = values
        except RuntimeError as error:  # how netCDF reports a failed write
            raise UserError(f"{path} could not be written ({error}). Is the disk full? A rerun continues.") from None
