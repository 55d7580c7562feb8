"""GRIB 1 and 2: from the index of a file to its blocks, and from a message to its values."""

import os
from functools import partial
from pathlib import Path

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.description import StoredStatistic
from poet_hpc.fields.grids import REGRID_IT, Grid, stored_grid
from poet_hpc.fields.limits import require_within_limit
from poet_hpc.fields.names import field_name
from poet_hpc.ingest.blocks import Block, Contents, derived_product, step_statistic
from poet_hpc.ingest.formats.decoded import Pieces
from poet_hpc.ingest.formats.grib_messages import opened, single_fields
from poet_hpc.ingest.formats.grib_table import GribTable, MessageKind
from poet_hpc.ingest.formats.sources import damaged
from poet_hpc.ingest.hints import Hints

_MISSING = 9.999e20
_OTHER_GRIDS = {"reduced_gg": "a reduced Gaussian grid", "reduced_ll": "a reduced grid", "sh": "no grid"}


class _MessageReader:
    def __init__(self, path: Path, shape: tuple[int, int], places: np.ndarray) -> None:
        """`places` is (row, column, 3): the message's offset, or -1; its length; and the field's place within it."""
        self.path = path
        self.shape = shape
        self.places = places
        self.pieces = Pieces(places.shape[:2], keeps_rest=False)

    def __call__(self, rows: np.ndarray, columns: np.ndarray, latitudes: slice, longitudes: slice) -> np.ndarray:
        shape = len(range(self.shape[0])[latitudes]), len(range(self.shape[1])[longitudes])
        values = np.full((len(columns), len(rows), *shape), np.nan, np.float32)
        try:
            with self.path.open("rb") as stream:
                for column, row in np.ndindex(values.shape[:2]):
                    at = int(rows[row]), int(columns[column])
                    offset, length, place = self.places[at].tolist()
                    if offset >= 0:
                        decode = partial(_decode, stream.fileno(), offset, length, place)
                        values[column, row] = self.pieces.read(at, (latitudes, longitudes), decode)
        except (OSError, ValueError, IndexError) as error:
            raise damaged(self.path, error) from None
        return values


def _decode(descriptor: int, offset: int, length: int, place: int) -> np.ndarray:
    import eccodes

    from poet_hpc.ingest.formats.grib_headers import shaped

    try:
        with opened(single_fields(os.pread(descriptor, length, offset))[place]) as message:
            eccodes.codes_set_double(message, "missingValue", _MISSING)
            values = shaped(message, eccodes.codes_get_values(message))
    except eccodes.CodesInternalError as error:
        raise ValueError(error) from None
    values[values == _MISSING] = np.nan
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _name(kind: MessageKind, hints: Hints) -> str:
    if kind.level_type in ("isobaricInhPa", "isobaricInPa"):
        hectopascals = kind.level / (100 if kind.level_type == "isobaricInPa" else 1)
        return field_name(kind.variable, hints.names, pressure=hectopascals, has_levels=True)
    if kind.level_type == "heightAboveGround":
        return field_name(kind.variable, hints.names, height=kind.level)
    if kind.level_type in ("hybrid", "theta", "potentialVorticity", "sigma"):
        return field_name(f"{kind.variable}_{kind.level_type}{kind.level:g}", hints.names)
    return field_name(kind.variable, hints.names)


def _statistic(kind: MessageKind, hints: Hints) -> StoredStatistic | None:
    if kind.step_type == "instant" and not kind.is_span:
        return None if hints.observed else "instant"  # CDO's daily means of analyses still say "instant"
    is_monthly_mean = kind.is_monthly and kind.data_type not in ("fcmax", "fcmin")
    return step_statistic(kind.step_type, "fcmean" if is_monthly_mean else kind.data_type) or "mean"


def _block(path: Path, kind: MessageKind, grid: Grid, rows: np.ndarray, hints: Hints) -> Block:
    """`rows` are those of the table, without their kind."""
    start_begin_end_member = rows[:, :4]
    copy = np.zeros(len(rows), np.int64)
    # A repeated message gets a row of its own, so that reading compares it with the first.
    order = np.lexsort(start_begin_end_member.T)
    is_new = np.concatenate([[True], np.diff(start_begin_end_member[order], axis=0).any(axis=1)])
    copy[order] = np.arange(len(order)) - np.flatnonzero(is_new)[np.cumsum(is_new) - 1]
    times, row = _distinct_rows(np.column_stack([rows[:, :3], copy]))
    members, column = np.unique(rows[:, 3], return_inverse=True)
    require_within_limit("fields in one variable", len(times) * len(members), str(path))
    places = np.full((len(times), len(members), 3), -1)
    places[row, column] = rows[:, 4:7]
    present = places[..., 0] >= 0
    return Block(
        source=str(path),
        variable=kind.variable,
        name=_name(kind, hints),
        units=kind.units,
        grid=grid,
        members=members,
        start=times[:, 0],
        begin=times[:, 1] if kind.is_span else None,
        end=times[:, 2],
        statistic=_statistic(kind, hints),
        from_grib=True,
        read=_MessageReader(path.absolute(), grid.shape, places),
        present=None if present.all() else present,
        is_indexed_by_field=True,
        has_bounds=kind.is_span,
        has_members=kind.has_members,
        perturbation=kind.perturbation,
        derived=derived_product(kind.data_type),
    )


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As np.unique(table, axis=0, return_inverse=True), but many times faster."""
    order = np.lexsort(table.T[::-1])
    is_new = np.concatenate([[True], np.diff(table[order], axis=0).any(axis=1)])
    inverse = np.empty(len(table), np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return table[order[is_new]], inverse


def grib_contents(path: Path, table: GribTable, hints: Hints) -> Contents:
    contents = Contents(years={month // 12 + 1970 for month in table.months} if table.is_dated_plainly else set())
    for index, kind in enumerate(table.kinds):
        if not len(rows := table.rows[table.rows[:, 0] == index, 1:]):
            continue
        where = f"{path}: '{kind.variable}'"
        axes = table.grids[kind.grid]
        try:
            if isinstance(axes, str):
                described = _OTHER_GRIDS.get(axes, "a projected, rotated or irregular grid")
                raise UserError(f"{where} is on {described} ({axes}). {REGRID_IT} MARS does so with GRID=2.5/2.5.")
            grid = stored_grid(np.array(axes[0]), np.array(axes[1]), where)
            contents.blocks.append(_block(path, kind, grid, rows, hints))
        except UserError as error:
            contents.refusals[_name(kind, hints)] = str(error)
    return contents
