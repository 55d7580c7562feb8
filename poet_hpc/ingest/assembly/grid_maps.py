"""How the grid of each source leads to the one that is wanted."""

import logging
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.grids import TOLERANCE, Grid
from poet_hpc.fields.regridding import GridMap, coarsened, conserving, interpolating, picking
from poet_hpc.fields.stations import StationRow
from poet_hpc.ingest.assembly.station_maps import all_stations, station_map
from poet_hpc.ingest.blocks import Block, sources_of

log = logging.getLogger(__name__)

Maps = dict[Grid, GridMap]  # from each grid that one field is stored on


def refuse_regions(blocks: Sequence[Block]) -> None:
    """Raise if one field at one time comes in pieces, none of which covers the other."""
    pieces: dict[tuple[str, int, int], dict[object, Block]] = {}
    for block in blocks:
        pieces.setdefault((block.name, block.start.min(), block.end.min()), {}).setdefault(block.grid, block)
    for one, other in (pair for grids in pieces.values() for pair in combinations(grids.values(), 2)):
        if not (conserving(one.grid, other.grid) or conserving(other.grid, one.grid)):
            raise UserError(
                f"{one.source} ({one.grid}) and {other.source} ({other.grid}) hold different regions of {one.name}, "
                "and files split by region are not joined. Merge them first, for example with `cdo collgrid`, or "
                "give those of one region."
            )


def at_stations(*grids: Grid) -> bool:
    return any(isinstance(grid, StationRow) for grid in grids)


def one_on_each_grid(blocks: Sequence[Block]) -> list[Block]:
    return list({block.grid: block for block in reversed(blocks)}.values())


def has_points_of(stored: Grid, wanted: Grid) -> bool:
    """Whether the wanted grid is the stored one, or a region of it."""
    return picking(stored, wanted) is not None and not stored.is_finer_than(wanted)


def _checked(grid_map: GridMap | None, block: Block, grid: Grid, blocks: Sequence[Block]) -> GridMap:
    if grid_map is None:
        refuse_regions(blocks)
        raise UserError(
            f"{block.source}: the grid of {block.name} ({block.grid}) differs from the one that is needed ({grid}), "
            "and does not cover it. Give files of a larger area."
        )
    return grid_map


def resampling(block: Block, grid: Grid, blocks: Sequence[Block]) -> GridMap:
    """Area means of a finer grid, and bilinear interpolation of any other."""
    if has_points_of(block.grid, grid):
        return _checked(picking(block.grid, grid), block, grid, blocks)
    is_finer = block.grid.is_finer_than(grid)
    grid_map = _checked((conserving if is_finer else interpolating)(block.grid, grid), block, grid, blocks)
    how = "averaged conservatively" if is_finer else "interpolated bilinearly"
    log.info("%s: %s is %s from its grid (%s) to %s.", block.source, block.name, how, block.grid, grid)
    return grid_map


def _require_one_grid(blocks: Sequence[Block]) -> None:
    first, *others = one_on_each_grid(blocks)[::-1]
    for block in others:
        if block.grid.ordered.shape != first.grid.ordered.shape or not picking(block.grid, first.grid):
            refuse_regions(blocks)
            raise UserError(
                f"{block.source}: the grid of {block.name} ({block.grid}) differs from that of {first.source} "
                f"({first.grid.ordered}). Give each field on one grid, or regrid with data.grid."
            )


def _lies_on_multiples(grid: Grid, spacing: float) -> bool:
    steps = np.concatenate([grid.latitude, np.diff(grid.longitude)]) / spacing
    return bool(np.abs(steps - steps.round()).max() * spacing <= 2 * TOLERANCE)


def _map(block: Block, grid: Grid, blocks: Sequence[Block], spacing: float | None, may_pick: bool) -> GridMap:
    if at_stations(block.grid, grid):
        return station_map(block, grid)
    picked = picking(block.grid, grid)
    if picked and (block.grid.ordered.shape == grid.shape or (may_pick and not spacing)):
        return picked
    if spacing and _lies_on_multiples(grid, spacing):  # as the places of a prediction need not
        return _checked(conserving(block.grid, grid), block, grid, blocks)
    return resampling(block, grid, blocks)


def forecast_maps(
    fields: Mapping[str, Sequence[Block]], target: str, spacing: float | None, wanted: Grid | None = None
) -> tuple[Grid, dict[str, Maps]]:
    """Each field's maps, and the grid they lead to: the `wanted` one, one of this `spacing`, or the target's."""
    if wanted:
        grid = wanted
    elif at_stations(fields[target][0].grid):
        if spacing:
            raise UserError(
                f"data.grid: {sources_of(fields[target])} is at stations, not on a grid. Leave that key out."
            )
        grid = all_stations(fields[target]).ordered
    elif spacing:
        grid = coarsened(next(iter(fields.values()))[0].grid, spacing)
    else:
        grid = fields[target][0].grid.ordered
        for blocks in fields.values():
            _require_one_grid(blocks)
    return grid, {
        name: {block.grid: _map(block, grid, blocks, spacing, bool(wanted)) for block in one_on_each_grid(blocks)}
        for name, blocks in fields.items()
    }


def map_onto(block: Block, grid: Grid, blocks: Sequence[Block]) -> GridMap:
    """For observations and static fields, which are regridded wherever they lack the forecast's points."""
    if at_stations(block.grid, grid):
        return station_map(block, grid)
    if grid_map := picking(block.grid, grid):
        return grid_map
    if grid_map := conserving(block.grid, grid):
        log.info("%s: regridding %s conservatively to the forecast's grid.", block.source, block.name)
        return grid_map
    refuse_regions(blocks)
    raise UserError(
        f"{block.source}: its grid ({block.grid}) does not cover the forecast's ({grid}). Give a larger area."
    )
