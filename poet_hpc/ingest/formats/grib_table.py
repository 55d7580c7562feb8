"""The index of one GRIB file, and its copy in the user's cache folder. Archives themselves may be read-only."""

import hashlib
import json
import logging
import os
import uuid
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

log = logging.getLogger(__name__)

FORMAT_VERSION = 3
COLUMNS = ("kind", "start", "begin", "end", "member", "offset", "length", "place", "month")
FINE_CONTROL, NEGATIVE = 0, 2  # of code table 4.6: the high-resolution control, and a negatively perturbed member


class MessageKind(NamedTuple):
    """What the messages of one variable have in common."""

    variable: str
    level_type: str
    level: float
    units: str
    step_type: str
    is_span: bool
    is_monthly: bool
    data_type: str
    has_members: bool
    perturbation: int | None  # the type of ensemble forecast, if it is one that may share its numbers with another
    centre: str
    grid: str  # its key in the table's grids


@dataclass
class GribTable:
    kinds: list[MessageKind] = field(default_factory=list)
    grids: dict[str, Any] = field(default_factory=dict)  # latitudes and longitudes, or the name of an unusable type
    rows: np.ndarray = field(default_factory=lambda: np.zeros((0, len(COLUMNS)), np.int64))  # one for each field
    months: list[int] = field(default_factory=list)  # of all messages in the file, whether they are in `rows` or not
    is_dated_plainly: bool = True  # so that a message's month says which years it serves

    def joined(self, parts: Sequence["GribTable"]) -> "GribTable":
        """With the rows of other parts of the same file, in the file's order."""
        kinds: dict[MessageKind, int] = {}
        grids: dict[str, Any] = {}
        rows = []
        for part in (self, *parts):
            indices = np.array([kinds.setdefault(kind, len(kinds)) for kind in part.kinds], np.int64)
            rows.append(np.column_stack([indices[part.rows[:, 0]], part.rows[:, 1:]]))
            grids |= part.grids
        whole = np.concatenate(rows)
        order = np.argsort(whole[:, COLUMNS.index("offset")], kind="stable")
        return GribTable(list(kinds), grids, whole[order], self.months, self.is_dated_plainly)


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "poet-hpc"  # noqa: PTH111
    return Path(os.environ.get("POET_HPC_CACHE") or usual) / "grib"


def _copy_of(path: Path) -> Path:
    return cache_folder() / hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:32]


@cache
def _decoder() -> list[object]:
    return [FORMAT_VERSION, version("eccodes"), os.environ.get("ECCODES_DEFINITION_PATH", "")]


def state_of(path: Path) -> list[object]:
    """Changes when the file does, or the tables by which its parameters are named."""
    with path.open("rb") as stream:
        status = os.fstat(stream.fileno())
        ends = stream.read(4096) + os.pread(stream.fileno(), 4096, max(0, status.st_size - 4096))
    return [*_decoder(), status.st_size, status.st_mtime_ns, zlib.crc32(ends)]


def load_table(path: Path, state: list[object]) -> GribTable | None:
    """The table that was kept, unless the file has changed since or the copy is damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError, zlib.error):
        text, _, numbers = zlib.decompress(_copy_of(path).read_bytes()).partition(b"\n")
        kept = json.loads(text)
        if kept["state"] == state:
            rows = np.frombuffer(numbers, "<i8").reshape(len(COLUMNS), -1).T
            return GribTable(
                [MessageKind(*kind) for kind in kept["kinds"]], kept["grids"], rows, kept["months"], kept["plain"]
            )
    return None


def keep_table(path: Path, state: list[object], table: GribTable) -> None:
    kept = {"kinds": table.kinds, "grids": table.grids, "months": table.months, "plain": table.is_dated_plainly}
    content = json.dumps(kept | {"state": state}).encode() + b"\n" + table.rows.T.astype("<i8").tobytes()
    # Not flushed to disk, which would take longer than indexing a small file: a torn copy fails zlib's checksum.
    draft = cache_folder() / f".{uuid.uuid4().hex}"
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(zlib.compress(content, 1))
        draft.replace(_copy_of(path))
    except OSError as error:
        _warn_once(draft.parent, error.strerror)
        with suppress(OSError):
            draft.unlink()


@cache
def _warn_once(folder: Path, cause: str) -> None:
    log.warning("The GRIB index cannot be kept in %s (%s). Set POET_HPC_CACHE to another folder.", folder, cause)
