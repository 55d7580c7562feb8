"""From the planes that a model offers to one stack of channels."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Standardiser(NamedTuple):
    """(x - mean) / std, kept within plus or minus `limit`, and zero where x is missing."""

    mean: Tensor
    std: Tensor
    limit: float | None = None

    def __call__(self, values: Tensor) -> Tensor:
        standardised = (values - self.mean).div_(self.std)
        if self.limit is not None:
            standardised.clamp_(-self.limit, self.limit)
        return standardised.nan_to_num_()


def stack_planes(planes: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Planes (..., channel, latitude, longitude) side by side, each broadcast to the other axes of the first."""
    *images, _, height, width = planes[0].shape
    channels = [plane.shape[-3] for plane in planes]
    stack = planes[0].new_empty(*images, sum(channels), height, width, dtype=dtype)
    for place, plane in zip(stack.split(channels, dim=-3), planes, strict=True):
        place.copy_(plane)
    # Channels last in memory, as the convolutions want them. One transposition of all is quicker than one of each.
    return stack.movedim(-3, -1).contiguous().movedim(-1, -3)
