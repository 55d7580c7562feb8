"""Cutting a forecast into pieces that fit in memory and that a model can correct on their own."""

from collections.abc import Sequence
from itertools import product
from math import ceil

from poet_hpc.models import ModelSpec

VALUES_IN_TILE = 1 << 22
FIELDS_AT_ONCE = 4  # so many input fields count as one, since each read of a field has a fixed cost
MAX_STARTS = 256
MAX_MEMBERS = 10

# Slices of init_time, member and lead.
Tile = tuple[slice, slice, slice]


def tile_shape(
    spec: ModelSpec, sizes: Sequence[int], ranks: int = 1, draws: int = 1, images: int | None = None
) -> tuple[int, int, int]:
    """Independent members are spread over the ranks; coupled ones stay together, and their starts are spread.

    A tile has about so many `images`, which are a member's maps at one lead; by default, what fits in memory.
    """
    (starts, members, leads), traits = sizes[:3], spec.model.traits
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
