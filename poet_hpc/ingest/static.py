"""The land-sea mask and the topography, on a forecast's grid."""

import logging
import re
from typing import Literal

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.forecast_arrays import grid_of
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.regridding import regridded
from poet_hpc.fields.units import conversion
from poet_hpc.ingest.assembly.grid_maps import map_onto
from poet_hpc.ingest.blocks import Block, Contents
from poet_hpc.ingest.catalogue import scan
from poet_hpc.ingest.formats.sources import Sources
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.fills import looks_like_fill

log = logging.getLogger(__name__)

Kind = Literal["land_sea_mask", "topography"]

# The first that matches decides, so that "inland_water" is water, "sea_ice" too, and "land_ice" land.
_SURFACES = (
    (r"(not|non).?land|inland|lake|river|pond|reservoir|lagoon", 0.0),
    (r"(not|non).?(sea|ocean|water)|land|ground|continent|coast(line)?$|shelf|shelves|glacier|ice.?sheet", 1.0),
    (r"forest|grass|crop|shrub|savanna|barren|bare|desert|tundra|urban|soil|vegetat", 1.0),
    (r"sea|ocean|water|marine", 0.0),
    (r"ice|snow|coast", 1.0),
)


def _block(contents: Contents, kind: Kind) -> Block:
    names = ("lsm",) if kind == "land_sea_mask" else ("orog", "z", "gh")
    candidates = [block for name in names for block in contents.blocks if block.name == name]
    candidates += [block for block in contents.blocks if kind == "land_sea_mask" and is_mask(block)]
    if not candidates and len(contents.blocks) == 1 and not quantity_of(contents.blocks[0].name).name:
        candidates = contents.blocks
        log.warning(
            "%s: its only variable, '%s', is taken to be the %s.", candidates[0].source, candidates[0].variable, kind
        )
    if not candidates:
        raise UserError(
            f"{some_of(contents.sources, 3)}: found no {kind} (a variable such as {' or '.join(names[:2])}), only "
            f"{some_of(list({block.name: 0 for block in contents.blocks}))}. Give a file that holds it."
        )
    return candidates[0]


def is_mask(block: Block) -> bool:
    is_named = block.name == "lsm" or block.standard_name in ("sea_binary_mask", "sea_area_fraction")
    return is_named or "land" in " ".join(block.categories.values()).split()


def _land_of_categories(block: Block, values: np.ndarray, where: str) -> np.ndarray:
    land = np.full(values.shape, np.nan)
    for value in np.unique(values[~np.isnan(values)]).tolist():
        meaning = block.categories.get(value, "")
        share = next((share for words, share in _SURFACES if re.search(words, meaning)), None)
        if (
            share is None
            and not re.search("missing|fill|no.?data|unknown", meaning)
            and not (value and looks_like_fill(np.array(value)))
        ):
            raise UserError(
                f"{where} has the category {value:g} ('{meaning}' in its flag_meanings), which is neither land nor "
                "water. Give a mask with 1 for land and 0 for water."
            )
        land[values == value] = share
    return land


def _land_share(block: Block, values: np.ndarray, where: str) -> np.ndarray:
    if block.categories:
        return _land_of_categories(block, values, where)
    values = np.where(looks_like_fill(values) & ((values < 0) | (values > 100)), np.nan, values)
    is_percent = block.units in ("%", "percent") or (not block.units and np.nanmax(values, initial=0) == 100)
    values = values / (100 if is_percent else 1)
    if np.any((values < -0.01) | (values > 1.01)):
        raise UserError(
            f"{where} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, which is absurd for the land_sea_mask. "
            "Give a share of land from 0 to 1, or categories with the attributes flag_values and flag_meanings."
        )
    return (1 - values if block.standard_name.startswith("sea_") else values).clip(0, 1)


def _height(block: Block, values: np.ndarray, where: str) -> np.ndarray:
    units = block.units or ("" if block.name == "z" else "m")
    if (factors := conversion(units, "m", "orog")) is None:
        raise UserError(f"{where} has the units '{units}'. Give a file with heights in m or geopotential in m2 s-2.")
    heights = values * factors[0]
    (low, high) = quantity_of("orog").plausible
    # The sea floor may lie at -9999 m, but not at a whole tenth of the points.
    is_common_fill = (values <= -999) & looks_like_fill(values)
    is_common_fill &= is_common_fill.mean() > 0.01
    heights = np.where(
        is_common_fill | (looks_like_fill(values) & ((heights < low) | (heights > high))), np.nan, heights
    )
    if np.any((heights < low) | (heights > high)):
        raise UserError(
            f"{where} runs from {np.nanmin(heights):g} to {np.nanmax(heights):g}, which is absurd for the topography. "
            "Check its units and fill value."
        )
    return heights


def open_static(source: Sources, kind: Kind, like: xr.Dataset | xr.DataArray) -> np.ndarray:
    """The share of land (0 to 1) or the height of the surface (m) on the grid of `like`, as (latitude, longitude)."""
    contents = scan(source, Hints(observed=True))
    block = _block(contents, kind)
    grid = grid_of(like)
    where = f"{block.source}: '{block.variable}'"
    pieces = [other for other in contents.blocks if other.name == block.name]
    y, x = map_onto(block, grid, pieces).windows(np.arange(grid.shape[0]), np.arange(grid.shape[1]))
    row, column = (0, 0) if block.present is None else np.argwhere(block.present)[0]
    stored = block.field_at(row, column).astype(float)
    values = (_land_share if kind == "land_sea_mask" else _height)(block, stored, where)
    values = values[y.span, x.span][y.within][:, x.within]
    if (missing := np.isnan(values)).all():
        raise UserError(f"{where} has no values in the forecast's area. Give a file that covers it.")
    if missing.any():
        # A mask of the sea is often written as 1 and NaN, like one of the land.
        is_land = block.standard_name.startswith("sea_")
        log.warning(
            "%s is missing at %d points, which are taken to be %s.", where, missing.sum(), "land" if is_land else "sea"
        )
        values = np.nan_to_num(values, nan=float(is_land))
    values = regridded(values, y, x)
    return (values.clip(0, 1) if kind == "land_sea_mask" else values).astype(np.float32)
