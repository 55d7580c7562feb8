"""Indexing GRIB files: only those that changed, only the years that are wanted, and on several cores."""

import os
import pickle
import subprocess
import sys
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.periods import month_of
from poet_hpc.ingest.formats.grib_messages import list_messages
from poet_hpc.ingest.formats.grib_table import COLUMNS, GribTable, keep_table, load_table, state_of
from poet_hpc.ingest.formats.sources import damaged

FEWEST_KEPT = 8  # messages; a file of fewer is indexed as fast as its index is read
FEWEST_FOR_A_PROCESS = 3000  # messages; starting one costs about a thousand
MOST_PROCESSES = 16
BATCH = 25_000  # messages for each process, after which the finished files are kept
_MONTH = COLUMNS.index("month")

Messages = tuple[Path, np.ndarray]


@dataclass
class _Work:
    path: Path
    state: list[object]
    table: GribTable  # so far
    messages: np.ndarray  # that are still to be read
    is_worth_keeping: bool


def _serves(months: np.ndarray, table: GribTable, years: Collection[int] | None) -> np.ndarray:
    """Whether messages of these months may be wanted. A lagged member starts up to two months before its ensemble."""
    if years is None or not table.is_dated_plainly:
        return np.ones(len(months), bool)
    return np.isin(months // 12 + 1970, list(years)) | np.isin((months + 2) // 12 + 1970, list(years))


def _is_dated_plainly(path: Path, messages: np.ndarray) -> bool:
    """Whether the first and last messages start, and are valid, near the month that their first bytes give."""
    from poet_hpc.ingest.formats.grib_headers import read_headers

    rows = read_headers(path, messages[[0, -1]]).rows
    start, end = (month_of(rows[:, COLUMNS.index(column)]) - rows[:, _MONTH] for column in ("start", "end"))
    return bool(np.all((start >= 0) & (start <= 2) & (end <= 12)))


def _work_for(path: Path, years: Collection[int] | None) -> _Work:
    state = state_of(path)
    if table := load_table(path, state):
        months = np.array(table.months)
        if np.isin(months[_serves(months, table, years)], table.rows[:, _MONTH]).all():
            return _Work(path, state, table, np.zeros((0, 3), np.int64), is_worth_keeping=False)
    messages = list_messages(path)
    is_large = len(messages) >= FEWEST_KEPT
    if table is None:
        is_plain = (is_large or years is not None) and _is_dated_plainly(path, messages)
        table = GribTable(months=np.unique(messages[:, 2]).tolist(), is_dated_plainly=is_plain)
    is_new = _serves(messages[:, 2], table, years) & ~np.isin(messages[:, 2], table.rows[:, _MONTH])
    return _Work(path, state, table, messages[is_new], is_large)


def _here(jobs: list[Messages]) -> list[GribTable | str]:
    from poet_hpc.ingest.formats.grib_headers import read_many

    return read_many(jobs)


def _in_a_process(jobs: list[Messages]) -> list[GribTable | str]:
    """Not by `multiprocessing`, which would run the caller's script again, or fork its threads."""
    command = [sys.executable, "-P", "-m", "poet_hpc.ingest.formats.grib_headers"]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "OMP_NUM_THREADS": "1"}
    try:
        done = subprocess.run(command, input=pickle.dumps(jobs), capture_output=True, check=True, env=settings)
        return list(pickle.loads(done.stdout))
    except (OSError, subprocess.CalledProcessError, pickle.UnpicklingError):  # a login node may limit processes
        return _here(jobs)


def _finish(batch: Sequence[_Work], processes: int) -> Iterator[tuple[Path, GribTable | str]]:
    """Deal the messages of these files evenly to the processes, and keep each file's table."""
    total = sum(len(work.messages) for work in batch)
    shares: list[list[Messages]] = [[] for _ in range(max(1, min(processes, total // FEWEST_FOR_A_PROCESS)))]
    dealt = 0
    for work in batch:
        owners = (dealt + np.arange(len(work.messages))) * len(shares) // max(total, 1)
        for owner in np.unique(owners):
            shares[owner].append((work.path, work.messages[owners == owner]))
        dealt += len(owners)
    if len(shares) == 1:
        results = [_here(shares[0]) if total else []]
    else:
        with ThreadPoolExecutor(len(shares)) as pool:
            results = list(pool.map(_in_a_process, shares))
    parts: dict[Path, list[GribTable | str]] = {work.path: [] for work in batch}
    for jobs, tables in zip(shares, results, strict=True):
        for (path, _), table in zip(jobs, tables, strict=True):
            parts[path].append(table)
    for work in batch:
        if faults := [part for part in parts[work.path] if isinstance(part, str)]:
            yield work.path, faults[0]
            continue
        whole = work.table.joined([part for part in parts[work.path] if isinstance(part, GribTable)])
        if work.is_worth_keeping:
            keep_table(work.path, work.state, whole)
        yield work.path, whole


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _tables(
    paths: Sequence[Path], years: Collection[int] | None, processes: int
) -> Iterator[tuple[Path, GribTable | str]]:
    batch = []
    waiting = 0
    for path in paths:
        try:
            work = _work_for(path, years)
        except (UserError, OSError) as error:
            yield path, str(error if isinstance(error, UserError) else damaged(path, error))
            continue
        if not (len(work.messages) or work.is_worth_keeping):
            yield path, work.table
            continue
        batch.append(work)
        if (waiting := waiting + len(work.messages)) >= BATCH * processes:
            yield from _finish(batch, processes)
            batch = []
            waiting = 0
    yield from _finish(batch, processes)


def index_grib(
    paths: Sequence[Path], years: Collection[int] | None, ranks: int
) -> Iterator[tuple[Path, GribTable | str]]:
    """Each file's table, with the rows that may serve `years`, or why it has none. `ranks` may share these cores."""
    for path, table in _tables(paths, years, min(MOST_PROCESSES, max(1, _cores() // ranks))):
        if isinstance(table, GribTable):
            yield path, replace(table, rows=table.rows[_serves(table.rows[:, _MONTH], table, years)])
        else:
            yield path, table
