"""What a set of sources holds, and which of it is the field that a caller asks for."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

import xarray as xr

from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.names import canonical, field_name, identity, without_level
from poet_hpc.ingest.blocks import Block, Contents, Hints
from poet_hpc.ingest.formats.arrays import close_files, dataset_arrays, netcdf_arrays, netcdf_groups, zarr_arrays
from poet_hpc.ingest.formats.sources import Sources, as_list, format_of, identify_files, is_zarr
from poet_hpc.ingest.meaning.layouts import array_contents
from poet_hpc.progress import track


class Team(Protocol):
    """Processes that open the same files together."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def allgather(self, value: Any, /) -> list[Any]: ...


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


def _file_contents(path: Path, hints: Hints) -> Contents | str:
    """What the file holds, or why it cannot be read."""
    try:
        kind = format_of(path)
        if kind == "grib":
            from poet_hpc.ingest.formats.grib import grib_contents

            return grib_contents(path, hints)
        if kind == "zarr":
            return _zarr_contents(path, hints)
        return _netcdf_contents(path, hints)
    except UserError as error:
        return str(error)


def _index_files(files: list[Path], hints: Hints, team: Team | None) -> dict[str, Contents | str]:
    mine = files[team.rank :: team.size] if team else files
    found = {path: _file_contents(path, hints) for path in track(mine, "Indexing files", len(mine))}
    close_files()
    if team:
        found = {path: part for share in team.allgather(found) for path, part in share.items()}
    return {str(path): found[path] for path in files}


def scan(sources: Sources, hints: Hints, unnamed: str = "value", team: Team | None = None) -> Contents:
    """Index the sources from their headers. All unreadable files are reported together."""
    parts = _index_files(identify_files(sources), hints, team)
    for number, data in enumerate(given := as_list(sources), 1):
        if isinstance(data, xr.Dataset | xr.DataArray):
            label = str(data.attrs.get("sources") or data.encoding.get("source") or "the data in memory")
            label += f" (source {number})" if len(given) > 1 else ""
            if isinstance(data, xr.DataArray):
                data = data.to_dataset(name=unnamed if data.name is None else data.name)
            parts[label] = array_contents(*dataset_arrays(data), hints, label)
    if not parts:
        raise UserError("No files are given. Name at least one file, folder or pattern.")
    if faults := [part for part in parts.values() if isinstance(part, str)]:
        raise UserError(lines(faults))
    whole = Contents(sources=list(parts))
    for part in parts.values():
        assert isinstance(part, Contents)
        whole.blocks += part.blocks
        whole.refusals = part.refusals | whole.refusals
    if not whole.blocks:
        raise UserError(
            lines(list(whole.refusals.values()))
            or f"{some_of(whole.sources, 3)}: found no field on a latitude-longitude grid. Is it the right file?"
        )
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


def select(contents: Contents, fields: Iterable[str], hints: Hints) -> dict[str, list[Block]]:
    """The blocks of each field, under the caller's name for it."""
    held: dict[str, dict[str, list[Block]]] = {}
    for block in contents.blocks:
        held.setdefault(identity(block.name), {}).setdefault(block.source, []).append(block)
    chosen, missing = {}, []
    for field in fields:
        for name, refusal in contents.refusals.items():
            if identity(name) in (identity(field), without_level(identity(field))):
                raise UserError(refusal)
        by_source = held.get(identity(field), {})
        chosen[field] = [block for blocks in by_source.values() for block in _one_variable(blocks, field, hints)]
        if not by_source:
            missing.append(field)
    if missing:
        found = list(dict.fromkeys(block.name for block in contents.blocks))
        raise UserError(
            f"{some_of(contents.sources, 3)}: found no variable {some_of(missing, 30)}, only {some_of(found, 30)}. "
            f"Add its files, or if it has another name there, set {hints.key('names')}: {{{missing[0]}: NAME}}."
            + "".join(f"\nNot read: {refusal}" for refusal in list(contents.refusals.values())[:3])
        )
    return chosen
