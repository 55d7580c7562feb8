"""From paths, patterns and folders to files, and what format each has."""

import glob
import os
import threading
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

from poet_hpc.errors import UserError, some_of

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "str | os.PathLike[str] | xr.Dataset | xr.DataArray"
Sources: TypeAlias = "Source | Sequence[Source]"
Format = Literal["netcdf", "grib", "zarr", "table"]

SUFFIXES = {".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"}


TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat"}
FILE_LOCK = threading.RLock()
"""Held around every call into netCDF, HDF5 and ecCodes, which are not thread-safe."""


def damaged(source: object, cause: object) -> UserError:
    return UserError(f"{source} is truncated or damaged ({cause}). Download or copy it again.")


def as_list(sources: Sources) -> list[Source]:
    return list(sources) if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zmetadata"))


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as handle:
            return handle.read(1024)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}.") from None


def format_of(path: Path) -> Format:
    """By content, since downloads often have no suffix or the wrong one."""
    if path.is_dir():
        return "zarr"
    head = _head(path)
    if head.startswith((b"CDF", b"\x89HDF")):
        return "netcdf"
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise UserError(f"{path} is a spreadsheet. Save its sheet as CSV, and give that.")
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"BZh")):
        raise UserError(f"{path} is a compressed archive. Unpack it first.")
    is_grib = b"GRIB" in head and b"\0" in head
    if path.suffix.lower() in TABLE_SUFFIXES and head and not (is_grib or head.lstrip().startswith(b"<")):
        return "table"
    if b"GRIB" in head:
        return "grib"
    cause = "is not NetCDF, GRIB or Zarr" if head else "is empty"
    raise UserError(f"{path} {cause}. If its download failed, fetch it again. A table's name must end in .csv.")


def _is_data(path: Path) -> bool:
    """Whether a file in a folder is taken, by its suffix or else by its first bytes."""
    if path.suffix.lower() in SUFFIXES:
        return True
    return path.is_file() and path.suffix != ".h5" and _head(path).startswith((b"CDF", b"\x89HDF", b"GRIB"))


def _data_under(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir():
            if is_zarr(path):
                yield path
            elif not (path.is_symlink() and folder.resolve().is_relative_to(path.resolve())):
                yield from _data_under(path)
        elif _is_data(path):
            yield path


def tables_in(folder: Path) -> list[Path]:
    """They are taken only if the folder has no other data, beside which they may be logs or lists of files."""
    return sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() in (".csv", ".tsv"))


def _folder_and_pattern(written: str) -> tuple[Path, str]:
    """The part of a source that exists, in which brackets are only letters; and the pattern below it, if any."""
    given = os.path.expanduser(written)  # noqa: PTH111 (Path would turn "" into the working folder)
    if os.path.lexists(given):
        return Path(given), ""
    folder = next((parent for parent in Path(given).parents if parent.is_dir()), Path())
    return folder, str(Path(given).relative_to(folder))


def _expand(written: str) -> Iterator[Path]:
    folder, pattern = _folder_and_pattern(written)
    matches = [folder]
    if pattern:
        names = glob.glob(pattern, root_dir=folder, recursive=True) if written else []  # noqa: PTH207
        # cfgrib leaves its index files beside the data.
        matches = [folder / name for name in sorted(names) if not name.endswith(".idx")]
    for path in matches:
        if path.is_dir() and not is_zarr(path):
            yield from list(_data_under(path)) or tables_in(path)
        elif path.is_dir() or path.is_file():
            yield path


def _reaches(pattern: tuple[str, ...], names: tuple[str, ...]) -> bool:
    """Whether the pattern matches this path or a folder above it. As in `glob`, hidden names must be asked for."""
    if not pattern:
        return not any(name.startswith(".") for name in names)
    if not names:
        return False
    is_visible = pattern[0].startswith(".") or not names[0].startswith(".")
    if pattern[0] == "**":
        return _reaches(pattern[1:], names) or (is_visible and _reaches(pattern, names[1:]))
    return is_visible and fnmatchcase(names[0], pattern[0]) and _reaches(pattern[1:], names[1:])


def would_be_read(path: Path, source: str) -> bool:
    """Whether a data file that is written at `path` would later be among the files of a path, folder or pattern."""
    folder, pattern = _folder_and_pattern(source)
    written = path.parent.resolve() / path.name
    folder = folder.resolve()
    return written.is_relative_to(folder) and _reaches(Path(pattern).parts, written.relative_to(folder).parts)


def identify_files(sources: Sources) -> list[Path]:
    """The files and Zarr stores that paths, glob patterns and folders name, each once. Data in memory are left out."""
    files: dict[Path, Path] = {}
    missing = []
    for source in as_list(sources):
        if isinstance(source, str | os.PathLike):
            try:
                paths = list(_expand(os.fspath(source)))
            except OSError as error:
                raise UserError(f"Cannot read {error.filename or source}: {error.strerror}.") from None
            if not paths:
                missing.append(source)
            for path in paths:
                files.setdefault(path.resolve(), path)
    if missing:
        raise UserError(
            f"{some_of(missing)}: no such file, and no NetCDF, GRIB, Zarr or CSV data under that name. "
            f"Check the path; a relative one starts from {Path.cwd()}."
        )
    return list(files.values())
