"""Decoded chunks and messages, kept so that none is decoded more than twice, in whatever order it is asked for.

A piece that is read once and whole is never kept. What is left of a chunk waits in memory until it has been read. A
piece that is decoded a second time is kept for good: in memory, and when that is full, in a temporary file.
"""

import math
import os
import shutil
import tempfile
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import IO

import numpy as np

Slices = tuple[slice, ...]

MEMORY_BYTES = 64 << 20
DISK_BYTES = 16 << 30  # or a quarter of the free space, if that is less
SMALLEST_BRICK = 1 << 17  # values; a read of fewer costs more in calls than in decoding
_OVERHEAD = 1024  # bytes that keeping a piece costs, however small it is


@dataclass
class _Kept:
    values: np.ndarray
    unread: float  # values; endless if the piece is kept for good


class _Store:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.memory: OrderedDict[object, _Kept] = OrderedDict()
        self.disk: dict[object, tuple[int, tuple[int, ...], np.dtype]] = {}
        self.file: IO[bytes] | None = None
        self.memory_used = self.disk_used = self.disk_limit = 0

    def take(self, key: object, part: Slices) -> np.ndarray | None:
        with self.lock:
            if kept := self.memory.get(key):
                values = kept.values[part].copy()
                kept.unread -= values.size
                self.memory.move_to_end(key)
                if kept.unread <= 0:
                    self._drop(key)
                return values
            if key in self.disk and self.file:
                offset, shape, dtype = self.disk[key]
                return np.array(np.memmap(self.file, dtype, "r", offset, shape)[part])
            return None

    def keep(self, key: object, kept: _Kept) -> None:
        with self.lock:
            if self.memory.setdefault(key, kept) is kept:
                self.memory_used += kept.values.nbytes + _OVERHEAD
            while self.memory_used > MEMORY_BYTES and len(self.memory) > 1:
                oldest = next(iter(self.memory))
                if (dropped := self._drop(oldest)).unread == math.inf:
                    with suppress(OSError):  # without room, it is just decoded again
                        self._write(oldest, dropped.values)

    def _drop(self, key: object) -> _Kept:
        self.memory_used -= self.memory[key].values.nbytes + _OVERHEAD
        return self.memory.pop(key)

    def _write(self, key: object, values: np.ndarray) -> None:
        if self.file is None:
            self.disk_limit = min(DISK_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 4)
            self.file = tempfile.TemporaryFile()  # noqa: SIM115 (it goes with the process)
        if self.disk_used + values.nbytes > self.disk_limit:
            self.disk = {}
            self.disk_used = 0
        content = np.ascontiguousarray(values).data
        if values.nbytes <= self.disk_limit and os.pwrite(self.file.fileno(), content, self.disk_used) == values.nbytes:
            self.disk[key] = self.disk_used, values.shape, values.dtype
            self.disk_used += values.nbytes + 16 * _OVERHEAD


_store = _Store()


class Pieces:
    """The chunks of one array, or the messages of one field, each known by its index in an array of `shape`."""

    def __init__(self, shape: Sequence[int], keeps_rest: bool) -> None:
        self._shape = tuple(shape)
        self._keeps_rest = keeps_rest
        self._name = uuid.uuid4().int

    @cached_property
    def _was_decoded(self) -> np.ndarray:
        return np.zeros(self._shape, bool)

    def claim(self, indices: Slices) -> bool:
        """Whether none of these has been decoded. If so, the caller now decodes them all, and uses them whole."""
        if self._was_decoded[indices].any():
            return False
        self._was_decoded[indices] = True
        return True

    def read(self, index: tuple[int, ...], part: Slices, decode: Callable[[], np.ndarray]) -> np.ndarray:
        is_repeated = self._was_decoded[index]
        key = (self._name, index)
        if is_repeated and (kept := _store.take(key, part)) is not None:
            return kept
        whole = decode()
        self._was_decoded[index] = True
        values = whole[part]
        if is_repeated or (self._keeps_rest and values.size < whole.size):
            _store.keep(key, _Kept(whole, math.inf if is_repeated else whole.size - values.size))
            return values.copy()
        return values


class AlongChunks:
    """Serves any slices of a chunked array from bricks: blocks of whole chunks, each fetched in one call."""

    def __init__(self, fetch: Callable[[Slices], np.ndarray], shape: Sequence[int], chunks: Sequence[int]) -> None:
        self._fetch = fetch
        self._shape = tuple(shape)
        self._brick = list(chunks)
        for axis in reversed(range(len(shape))):
            wanted = math.ceil(SMALLEST_BRICK / math.prod(self._brick))
            self._brick[axis] *= max(1, min(wanted, math.ceil(shape[axis] / chunks[axis])))
        counts = [math.ceil(size / brick) for size, brick in zip(shape, self._brick, strict=True)]
        self._pieces = Pieces(counts, keeps_rest=True)

    def __call__(self, slices: Slices) -> np.ndarray:
        wanted = [range(size)[part] for size, part in zip(self._shape, slices, strict=True)]
        axes = list(zip(wanted, self._brick, self._shape, strict=True))
        is_whole = all(w.start % brick == 0 and (w.stop % brick == 0 or w.stop == size) for w, brick, size in axes)
        if is_whole and self._pieces.claim(tuple(slice(w.start // b, math.ceil(w.stop / b)) for w, b, _ in axes)):
            return self._fetch(slices)
        result = None
        for cuts in product(*map(_cuts, wanted, self._brick)):
            index, whole, within, place = zip(*cuts, strict=True)
            values = self._pieces.read(index, within, lambda whole=whole: np.asarray(self._fetch(whole)))  # type: ignore[misc]
            if result is None:
                if values.shape == (shape := tuple(map(len, wanted))):
                    return values
                result = np.empty(shape, values.dtype)
            result[place] = values
        return self._fetch(slices) if result is None else result


def _cuts(wanted: range, brick: int) -> list[tuple[int, slice, slice, slice]]:
    """Along one axis, for each brick: its index, its extent, the part of it that is wanted, and where that goes."""
    cuts = []
    for index in range(wanted.start // brick, math.ceil(wanted.stop / brick)):
        edge = index * brick
        first, last = max(wanted.start, edge), min(wanted.stop, edge + brick)
        place = slice(first - wanted.start, last - wanted.start)
        cuts.append((index, slice(edge, edge + brick), slice(first - edge, last - edge), place))
    return cuts
