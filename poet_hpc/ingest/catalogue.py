"""What a set of sources holds, and which of it is the field that a caller asks for."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr

from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.names import canonical, field_name, identity, kind_of, without_level
from poet_hpc.fields.periods import Years, calendar_years, in_years
from poet_hpc.fields.stations import with_station_axis
from poet_hpc.ingest.blocks import Block, Contents, TeamLike
from poet_hpc.ingest.formats.arrays import dataset_arrays, zarr_arrays
from poet_hpc.ingest.formats.grib import grib_contents
from poet_hpc.ingest.formats.grib_index import index_grib
from poet_hpc.ingest.formats.netcdf import close_files, netcdf_arrays, netcdf_groups
from poet_hpc.ingest.formats.reports import read_reports
from poet_hpc.ingest.formats.sources import Sources, as_list, format_of, identify_files, is_zarr
from poet_hpc.ingest.formats.table_text import field_called, field_measured_in
from poet_hpc.ingest.formats.tables import UNNAMED
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.facts import settle
from poet_hpc.ingest.meaning.fills import refuse_zero_as_fill
from poet_hpc.ingest.meaning.layouts import array_contents
from poet_hpc.ingest.meaning.members import number_pairs, only_members
from poet_hpc.ingest.meaning.wind import components_of, speed_blocks
from poet_hpc.progress import track


class NoSuchYearsError(UserError):
    """GRIB files that hold other years only, which have not been indexed."""


def _netcdf_contents(path: Path, hints: Hints) -> Contents:
    contents = array_contents(*netcdf_arrays(path), hints, str(path))
    at_root = {block.variable for block in contents.blocks}
    for variable, group in netcdf_groups(path).items():
        if variable not in at_root:
            contents.refusals[field_name(variable, hints.names)] = (
                f"{path}: '{variable}' is in the NetCDF group {group}, and groups are not read. Write the group to a "
                f"file of its own, for example with xarray.open_dataset(FILE, group='{group}').to_netcdf(NEW)."
            )
    return contents


def _zarr_contents(path: Path, hints: Hints) -> Contents:
    arrays, attrs = zarr_arrays(path)
    contents = array_contents(arrays, attrs, hints, str(path))
    if not contents.blocks and (groups := [p for p in sorted(path.iterdir()) if is_zarr(p) and p.name not in arrays]):
        raise UserError(f"{path} keeps its data in Zarr groups. Give the folder of one, such as {groups[0]}.")
    return contents


def _is_table(path: Path) -> bool:
    with suppress(UserError):  # which is met again with the other files
        return format_of(path) == "table"
    return False


def _table_contents(paths: list[Path], source: str, hints: Hints, unnamed: str) -> Contents:
    dataset, refusals = read_reports(paths, hints.names)

    def variable_of(column: str) -> str:
        if column in hints.names.values():
            return column
        usual = unnamed if column.lower() == UNNAMED else field_called(column)
        if usual == UNNAMED and column in dataset:  # nobody has asked for a field yet
            usual = field_measured_in(dataset[column].units) or usual
        return column if usual in dataset else usual

    variables = {str(column): variable_of(str(column)) for column in dataset}
    if len(set(variables.values())) == len(variables):
        dataset = dataset.rename(variables)
    names = {meaning: name for meaning, name in hints.names.items() if name in dataset.data_vars}
    contents = array_contents(*dataset_arrays(dataset), replace(hints, names=names), source)
    contents.refusals |= {field_name(variable_of(column), hints.names): text for column, text in refusals.items()}
    for block in contents.blocks:
        block.tables = tuple(map(str, paths))
    return contents


def _each_file(
    files: list[Path], hints: Hints, years: Sequence[int] | None, ranks: int
) -> Iterator[tuple[Path, Contents | str]]:
    """What each file holds, or why it cannot be read."""
    grib = []
    for path in files:
        try:
            if (kind := format_of(path)) == "grib":
                grib.append(path)
            else:
                yield path, (_zarr_contents if kind == "zarr" else _netcdf_contents)(path, hints)
        except UserError as error:
            yield path, str(error)
    for path, table in index_grib(grib, years, ranks):
        contents = table if isinstance(table, str) else grib_contents(path, table, hints)
        for block in () if isinstance(contents, str) else contents.blocks:
            settle(block, hints)
        yield path, contents


def _index_files(
    files: list[Path], hints: Hints, years: Sequence[int] | None, team: TeamLike | None
) -> dict[str, Contents | str]:
    mine = files[team.rank :: team.size] if team else files
    parts = dict(track(_each_file(mine, hints, years, team.size if team else 1), "Indexing files", len(mine)))
    close_files()
    if team:
        parts = {path: part for share in team.allgather(parts) for path, part in share.items()}
    return {str(path): parts[path] for path in files}


def scan(
    sources: Sources,
    hints: Hints,
    unnamed: str = "value",
    years: Years | None = None,
    team: TeamLike | None = None,
    keep_faults: bool = False,
) -> Contents:
    """Index the sources from their headers. All unreadable files are reported together, or left to the caller.

    Tables are read whole, and joined. GRIB messages that cannot serve `years` are passed over.
    `unnamed` names a DataArray, or the field of a wide table, that has no name.
    """
    files = identify_files(sources)
    tables = list(filter(_is_table, files))
    indexed = None if years is None else calendar_years(years)
    parts = _index_files([path for path in files if path not in tables], hints, indexed, team)
    if tables:
        label = some_of(tables, 3)
        parts[label] = _table_contents(tables, label, hints, unnamed)
    for number, data in enumerate(given := as_list(sources), 1):
        if isinstance(data, xr.Dataset | xr.DataArray):
            label = str(data.attrs.get("sources") or data.encoding.get("source") or "the data in memory")
            label += f" (source {number})" if len(given) > 1 else ""
            if isinstance(data, xr.DataArray):
                data = data.to_dataset(name=unnamed if data.name is None else data.name)
            parts[label] = array_contents(*dataset_arrays(with_station_axis(data)), hints, label)
        elif isinstance(data, pd.DataFrame):
            raise UserError("A DataFrame is not read. Save it with to_csv, and give the file's path.")
    if not parts:
        raise UserError("No files are given. Name at least one file, folder or pattern.")
    whole = Contents(sources=list(parts), faults=[part for part in parts.values() if isinstance(part, str)])
    readable = [part for part in parts.values() if isinstance(part, Contents)]
    if whole.faults and not (keep_faults and any(part.blocks for part in readable)):
        raise UserError(lines(whole.faults))
    for part in readable:
        whole.blocks += part.blocks
        whole.refusals = part.refusals | whole.refusals
        whole.years |= part.years
    if years is not None and whole.years and not whole.refusals:
        times = (block.end if hints.observed else block.start for block in whole.blocks)
        if not any(in_years(block_times, years).any() for block_times in times):
            raise NoSuchYearsError(
                f"{some_of(whole.sources, 3)}: no forecast starts in {format_years(years)}. "
                f"Choose from the years {format_years(whole.years)}."
            )
    if not whole.blocks:
        raise UserError(
            lines(list(whole.refusals.values()))
            or f"{some_of(whole.sources, 3)}: found no field on a latitude-longitude grid. Is it the right file?"
        )
    number_pairs(whole.blocks)
    return whole


def lines(faults: list[str], most: int = 30) -> str:
    faults = list(dict.fromkeys(faults))
    return "\n".join(faults[:most] + ([f"... and {len(faults) - most} more."] if len(faults) > most else []))


def _one_variable(blocks: list[Block], field: str, hints: Hints) -> list[Block]:
    """Of one source's blocks for a field, those of the variable that is meant."""
    told = {name.lower() for name in hints.names.values()}
    for is_meant in (
        lambda block: block.variable.lower() in told,
        lambda block: block.variable.lower() == field.lower(),
        lambda block: block.name == canonical(field),
        lambda block: True,
    ):
        meant = list(filter(is_meant, blocks))
        if len({block.variable for block in meant}) == 1:
            return meant
    variables = list(dict.fromkeys(block.variable for block in blocks))
    raise UserError(
        f"{blocks[0].source}: {' and '.join(variables)} could each be {field}. "
        f"Choose with {hints.key('names')}: {{{field}: {variables[0]}}}."
    )


def _blocks_of(field: str, contents: Contents, hints: Hints) -> list[Block]:
    """Those with the field's name; or else with a synonym of it; or else computed from its components."""
    for key_of in (identity, kind_of):
        for name, refusal in contents.refusals.items():
            if key_of(name) in (key_of(field), without_level(key_of(field))):
                raise UserError(refusal)
        by_source: dict[str, list[Block]] = {}
        for block in contents.blocks:
            if key_of(block.name) == key_of(field):
                by_source.setdefault(block.source, []).append(block)
        if by_source:
            return only_members(
                [b for blocks in by_source.values() for b in _one_variable(blocks, field, hints)], field
            )
    components = [_blocks_of(name, contents, hints) for name in components_of(field)]
    return speed_blocks(field, components[0], components[1], hints.observed) if components else []


def select(contents: Contents, fields: Iterable[str], hints: Hints) -> dict[str, list[Block]]:
    """The blocks of each field, under the caller's name for it."""
    chosen = {field: _blocks_of(field, contents, hints) for field in fields}
    missing = [field for field, blocks in chosen.items() if not blocks]
    if missing:
        present = list(dict.fromkeys(block.name for block in contents.blocks))
        raise UserError(
            f"{some_of(contents.sources, 3)}: found no variable {some_of(missing, 30)}, only {some_of(present, 30)}. "
            f"Add its files, or if it has another name there, set {hints.key('names')}: {{{missing[0]}: NAME}}."
            + "".join(f"\nNot read: {refusal}" for refusal in list(contents.refusals.values())[:3])
        )
    for blocks in chosen.values():
        refuse_zero_as_fill(blocks, hints)
    return chosen
