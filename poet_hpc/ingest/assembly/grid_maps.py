"""How the grid of each source leads to the one that is wanted."""

import logging
from collections.abc import Sequence
from itertools import combinations

from poet_hpc.errors import UserError
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.regridding import GridMap, coarsened, conserving, picking
from poet_hpc.ingest.blocks import Block

log = logging.getLogger(__name__)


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


def one_on_each_grid(blocks: Sequence[Block]) -> list[Block]:
    return list({block.grid: block for block in reversed(blocks)}.values())


def forecast_maps(
    blocks: Sequence[Block], spacing: float | None, wanted: Grid | None
) -> tuple[Grid, dict[Grid, GridMap]]:
    """Forecasts are averaged onto another grid only if a `spacing` is set. Otherwise the wanted points are picked."""
    grid = wanted or (coarsened(blocks[0].grid, spacing) if spacing else blocks[0].grid.ordered)
    maps = {}
    for block in one_on_each_grid(blocks):
        found = picking(block.grid, grid)
        is_same = found is not None and block.grid.ordered.shape == grid.shape
        if spacing and not is_same:
            found = conserving(block.grid, grid)
        if found is None or not (is_same or spacing or wanted):
            refuse_regions(blocks)
            other = "is needed" if wanted or spacing else f"is that of {blocks[0].source}"
            remedy = "Give files that cover it." if spacing else "Give files on one grid, or regrid with data.grid."
            raise UserError(
                f"{block.source}: the grid of {block.name} ({block.grid}) differs from the one that {other} "
                f"({grid}). {remedy}"
            )
        maps[block.grid] = found
    return grid, maps


def map_onto(block: Block, grid: Grid, blocks: Sequence[Block]) -> GridMap:
    """For observations and static fields, which are regridded wherever they lack the forecast's points."""
    if found := picking(block.grid, grid):
        return found
    if found := conserving(block.grid, grid):
        log.info("%s: regridding %s conservatively to the forecast's grid.", block.source, block.name)
        return found
    refuse_regions(blocks)
    raise UserError(
        f"{block.source}: its grid ({block.grid}) does not cover the forecast's ({grid}). Give a larger area."
    )
