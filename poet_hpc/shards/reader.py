"""Reading just the images asked for. An image is the maps of one start, member and lead, and has its own checksum."""

import errno
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from io import FileIO
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from xxhash import xxh3_64

from poet_hpc.errors import UserError
from poet_hpc.shards.format import STATIC, TABLES, checksum, read_manifest

CHECKED_AT_ONCE = 1 << 16  # values, which stay in the processor's cache
OPEN_FILES = 256


class BackgroundChecks:
    """A check is a function that raises if it finds a fault. The first fault is kept, and raised to whoever asks."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "checksums")
        self._failure: Exception | None = None

    def submit(self, check: Callable[..., None], *arguments: Any) -> None:
        self._thread.submit(self._run, check, arguments)

    def _run(self, check: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        try:
            check(*arguments)
        except Exception as error:
            self._failure = self._failure or error

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def wait(self) -> None:
        """Wait for every check submitted so far."""
        self._thread.submit(lambda: None).result()
        self.raise_failure()

    def close(self) -> None:
        """Drop the checks that have not begun."""
        self._thread.shutdown(cancel_futures=True)


def _damaged(path: Path, how: object) -> UserError:
    if isinstance(how, OSError) and how.errno and how.errno != errno.ENOENT:  # the file may well be whole
        return UserError(f"The shard {path} cannot be read: {os.strerror(how.errno)}. Mend that, and run again.")
    return UserError(f"The shard {path} is damaged or missing ({how}). Delete it and run `poet-hpc pack` again.")


def _image_checksum(image: Any) -> int:
    digest = xxh3_64()
    digest.update(image)  # which lets other threads run meanwhile
    return digest.intdigest()


@dataclass(frozen=True)
class _Index:
    """Where a shard's images lie. They are contiguous, so plain reads fetch them without HDF5's lock or the GIL."""

    offsets: dict[str, int]
    checksums: dict[str, np.ndarray]
    seen: dict[str, bytearray]  # whether each image has been checked, or handed over to be
    packing: np.ndarray


class ShardSet:
    """Starts are numbered through all shards; `splits` gives each split's numbers.

    Each image is checked against its checksum when it is first read.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.manifest = read_manifest(folder)
        self.schema = self.manifest.data
        shards = self.manifest.shards
        self.member_ids = np.array(self.manifest.members)
        self.init_times = np.concatenate([shard.init_times for shard in shards]).astype("datetime64[s]")
        self.periods = np.concatenate([shard.periods for shard in shards]).astype("datetime64[s]")
        self.observed_weight = np.concatenate([shard.observed_weight for shard in shards])
        self.has_missing = any(shard.has_missing for shard in shards)
        rows = [(number, row) for number, shard in enumerate(shards) for row in range(len(shard.init_times))]
        self._places = np.array(rows)
        split_of = np.array([shards[number].split for number, _ in rows])
        self.splits = {split: np.flatnonzero(split_of == split) for split in ("train", "valid")}
        self.splits["fit"] = self.splits["train"]  # the starts that statistics are fitted on
        self.fingerprint = self.manifest.fingerprint
        self._image = (len(self.schema.fields), *self.schema.grid)
        self._observed_map = self.schema.places.shape
        self._paths = [folder / shard.file for shard in shards]
        self._index = lru_cache(maxsize=None)(self._read_index)
        self._file = lru_cache(OPEN_FILES)(lambda number: FileIO(self._paths[number]))
        self._checks: BackgroundChecks | None = None

    @contextmanager
    def checked_in_background(self) -> Iterator[None]:
        """Let reads of forecasts return at once, while another thread reads the same images again and checks them.

        Damage is then raised by a later read or by `confirm`. Call that before saving anything built on the reads.
        """
        self._checks = BackgroundChecks()
        try:
            yield
        finally:
            self._checks.close()
            self._checks = None
            self._index.cache_clear()  # it counts as seen some images whose checks were dropped

    def confirm(self) -> None:
        """Return once everything read so far is known to be sound."""
        if self._checks:
            self._checks.wait()

    def static(self) -> np.ndarray:
        path = self.folder / STATIC
        try:
            with h5py.File(path, "r", locking=False) as file:
                static = file["static"][()]
        except (OSError, KeyError) as error:
            raise _damaged(path, error) from None
        if checksum(static) != self.manifest.static_checksum:
            raise _damaged(path, "its checksum does not match")
        return static

    def fields_shape(self, members: np.ndarray, leads: np.ndarray) -> tuple[int, ...]:
        return (*members.shape, leads.shape[1], *self._image)

    def read_fields(self, starts: np.ndarray, members: np.ndarray, leads: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Fill contiguous `codes` for `starts`, `members` (sample, member) and consecutive `leads` (sample, lead).

        Returns the (scale, offset) of each map.
        """
        shards, rows = self._places[starts].T
        firsts = (rows[:, None] * len(self.member_ids) + members) * len(self.schema.leads) + leads[:, :1]
        images = codes.reshape(-1, *self._image)
        runs = self._read_runs("fields", shards.repeat(members.shape[1]), firsts.ravel(), images)
        packing = np.concatenate([self._index(number).packing[run] for number, run in runs])
        return packing.reshape(*codes.shape[:-2], 2)

    def read_observations(self, starts: np.ndarray, leads: np.ndarray) -> np.ndarray:
        observed = np.empty((*leads.shape, *self._observed_map), "<f4")
        shards, rows = self._places[starts].T
        firsts = rows * len(self.schema.leads) + leads[:, 0]
        self._read_runs("observations", shards, firsts, observed.reshape(-1, *self._observed_map))
        return observed

    def _read_runs(
        self, dataset: str, shards: np.ndarray, firsts: np.ndarray, images: np.ndarray
    ) -> list[tuple[int, slice]]:
        """Fill equal parts of `images`, each from its shard and first image on. Neighbours in a shard take one read."""
        count = len(images) // len(firsts)
        breaks = np.flatnonzero(np.diff(shards) | (np.diff(firsts) != count)) + 1
        runs = []
        for begin, end in pairwise([0, *breaks.tolist(), len(firsts)]):
            number, first = int(shards[begin]), int(firsts[begin])
            self._read_images(number, dataset, first, images[begin * count : end * count])
            runs.append((number, slice(first, first + (end - begin) * count)))
        return runs

    def _read_images(self, number: int, dataset: str, first: int, images: np.ndarray) -> None:
        if self._checks:
            self._checks.raise_failure()
        self._fill(number, dataset, first, images)
        seen = self._index(number).seen[dataset]
        last = first + len(images)
        if all(seen[first:last]):
            return
        # Any bits are a valid code, but damaged observations could be NaN or huge, and be blamed on something else.
        if self._checks and dataset == "fields":
            self._checks.submit(self._reread_and_check, number, first, last)
        else:
            self._check(number, dataset, first, images)
        seen[first:last] = [True] * len(images)

    def _fill(self, number: int, dataset: str, first: int, images: np.ndarray) -> None:
        offset = self._index(number).offsets[dataset] + first * images.strides[0]
        unread = images.data.cast("B")
        while unread:  # Linux gives at most 2 GiB in one call, and a network file system may give less
            try:
                file = self._file(number)  # named, so that another thread's read cannot close it
                count = os.preadv(file.fileno(), [unread], offset)
            except OSError as error:
                raise _damaged(self._paths[number], error) from None
            if not count:
                raise _damaged(self._paths[number], "it is cut short")
            offset = offset + count
            unread = unread[count:]

    def _check(self, number: int, dataset: str, first: int, images: np.ndarray) -> None:
        expected = self._index(number).checksums[dataset][first : first + len(images)]
        if list(map(_image_checksum, images)) != expected.tolist():
            raise _damaged(self._paths[number], f"a checksum of its {dataset} does not match")

    def _reread_and_check(self, number: int, first: int, last: int) -> None:
        """The first read has just put these images in the page cache, so this one does not go to the disk."""
        images = np.empty((max(1, CHECKED_AT_ONCE // math.prod(self._image)), *self._image), np.int16)
        for position in range(first, last, len(images)):
            self._fill(number, "fields", position, images[: last - position])
            self._check(number, "fields", position, images[: last - position])

    def _read_index(self, number: int) -> _Index:
        path = self._paths[number]
        try:
            with h5py.File(path, "r", locking=False) as file:
                packing, of_fields, of_observations = (file[name][()] for name in TABLES)
                offsets = {name: file[name].id.get_offset() for name in ("fields", "observations")}
        except (OSError, KeyError, RuntimeError) as error:
            raise _damaged(path, error) from None
        if checksum(packing, of_fields, of_observations) != self.manifest.shards[number].checksum:
            raise _damaged(path, "its checksum is not the one in the manifest")
        if None in offsets.values():
            raise _damaged(path, "it has been compressed or chunked")
        checksums = {"fields": of_fields.ravel(), "observations": of_observations.ravel()}
        seen = {name: bytearray(len(table)) for name, table in checksums.items()}
        return _Index(offsets, checksums, seen, packing.reshape(-1, *packing.shape[-2:]))
