"""Cutting a forecast into pieces that fit in memory and that a model can correct on their own.

Each corrected tile of an unfinished prediction is a file, so a rerun on any number of ranks keeps it.
"""

import json
import logging
from collections.abc import Sequence
from itertools import product
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.files import atomic, remove_drafts, write_json
from poet_hpc.models import ModelSpec

VALUES_IN_TILE = 1 << 22
FIELDS_AT_ONCE = 4  # so many input fields count as one, since each read of a field has a fixed cost
MAX_STARTS = 256
MAX_MEMBERS = 10

# Slices of init_time, member and lead.
Tile = tuple[slice, slice, slice]

log = logging.getLogger(__name__)

PLAN = "plan.json"


def tile_shape(
    spec: ModelSpec, sizes: Sequence[int], ranks: int = 1, draws: int = 1, images: int | None = None
) -> tuple[int, int, int]:
    """Independent members are spread over the ranks; coupled ones stay together, and their starts are spread.

    A tile has about so many `images`, which are a member's maps at one lead; by default, what fits in memory.
    """
    starts, members, leads = sizes[:3]
    traits = spec.model.traits
    values = max(ceil(len(spec.data.fields) / FIELDS_AT_ONCE) * spec.data.points, draws * spec.data.places.count)
    most_starts, most_members = (starts, members) if images else (MAX_STARTS, MAX_MEMBERS)
    images = images or VALUES_IN_TILE // values
    if traits.mixes_members and images < members * leads:
        return 1, members, leads if traits.sees_all_leads else max(1, images // members)
    own = members if traits.mixes_members else max(1, min(images // leads, members // ranks, most_members))
    held = members if traits.couples_members else own
    share = starts // ranks if traits.mixes_members or members < ranks else starts
    return max(1, min(images // (held * leads), share, most_starts)), own, leads


def tiles(sizes: Sequence[int], shape: Sequence[int]) -> list[Tile]:
    cuts = [
        [slice(first, first + step) for first in range(0, size, step)] for size, step in zip(sizes, shape, strict=False)
    ]
    return list(product(*cuts))


def adopt_plan(folder: Path, job: dict[str, Any], shape: Sequence[int]) -> Sequence[int]:
    """The tile shape of an unfinished run of the same job, on however many ranks; otherwise `shape`, afresh."""
    remove_drafts(folder)
    if (folder / PLAN).exists():
        before = json.loads((folder / PLAN).read_bytes())
        if before["job"] == job:
            return before["tile"]
        log.warning("The parts in %s are of another model, input or option, so they are made again.", folder)
        for stale in folder.glob("part-*.npy"):
            stale.unlink()
    elif any(not path.name.startswith(".") for path in folder.iterdir()):
        raise UserError(f"{folder} is needed for unfinished parts, but holds other files. Name another --out.")
    write_json(folder / PLAN, {"job": job, "tile": shape})
    return shape


class Parts:
    """A field of shape (init_time, member, lead, latitude, longitude), kept in numbered tiles of `tile_shape`."""

    def __init__(self, folder: Path, shape: Sequence[int], tile_shape: Sequence[int]) -> None:
        self.folder = folder
        self.shape = shape
        self.tile_shape = tile_shape
        self.tiles = tiles(shape[:3], tile_shape)

    def _path(self, number: int) -> Path:
        return self.folder / f"part-{number:06d}.npy"

    def is_whole(self, number: int) -> bool:
        try:
            np.load(self._path(number), mmap_mode="r")
        except (OSError, ValueError, EOFError):
            return False
        return True

    def save(self, number: int, values: np.ndarray) -> None:
        with atomic(self._path(number)) as draft:
            np.save(draft, values)

    def read(self, wanted: Tile) -> np.ndarray:
        """The values of any tile, from the parts that it overlaps."""
        spans = [range(size)[cut] for size, cut in zip(self.shape, wanted, strict=False)]
        values = np.empty((*map(len, spans), *self.shape[3:]), np.float32)
        counts = [-(-size // step) for size, step in zip(self.shape, self.tile_shape, strict=False)]
        for overlaps in product(*map(_overlaps, spans, self.tile_shape)):
            position, in_part, in_values = zip(*overlaps, strict=True)
            part = np.load(self._path(int(np.ravel_multi_index(position, counts))), mmap_mode="r")
            values[in_values] = part[in_part]
        return values


def _overlaps(span: range, step: int) -> list[tuple[int, slice, slice]]:
    """Along one axis, each part that `span` touches: its position, and the shared stretch within it and in `span`."""
    overlaps = []
    for position in range(span.start // step, (span.stop - 1) // step + 1):
        origin = position * step
        first, last = max(span.start, origin), min(span.stop, origin + step)
        overlaps.append((position, slice(first - origin, last - origin), slice(first - span.start, last - span.start)))
    return overlaps
