"""Cutting a forecast into pieces that fit in memory and that a model can correct on their own."""

from collections.abc import Sequence
from itertools import product
from math import ceil

from poet_hpc.models import ModelSpec

VALUES_IN_TILE = 1 << 22
FIELDS_AT_ONCE = 4  # so many input fields count as one, since each read of a field has a fixed cost
MAX_STARTS = 32
MAX_MEMBERS = 10

# Slices of init_time, member and lead.
Tile = tuple[slice, slice, slice]


def tile_shape(spec: ModelSpec, sizes: Sequence[int], ranks: int) -> tuple[int, int, int]:
    """Independent members are spread over the ranks; coupled ones stay together, and their starts are spread."""
    starts, members, leads = sizes[:3]
    images = VALUES_IN_TILE // (ceil(len(spec.data.fields) / FIELDS_AT_ONCE) * spec.data.points)
    if not spec.model.traits.mixes_members:
        members = max(1, min(images // leads, members // ranks, MAX_MEMBERS))
    elif images < members * leads:
        return 1, members, 1
    else:
        starts //= ranks
    return max(1, min(images // (members * leads), starts, MAX_STARTS)), members, leads


def tiles(sizes: Sequence[int], shape: Sequence[int]) -> list[Tile]:
    cuts = [
        [slice(first, first + step) for first in range(0, size, step)] for size, step in zip(sizes, shape, strict=False)
    ]
    return list(product(*cuts))
