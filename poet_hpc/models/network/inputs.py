"""From the planes that a model offers to one stack of channels."""

from collections.abc import Sequence
from itertools import accumulate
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
    # Channels last in memory, as the convolutions want them.
    stack = planes[0].new_empty(*images, height, width, sum(channels), dtype=dtype).movedim(-1, -3)
    for plane, end in zip(planes, accumulate(channels), strict=True):
        stack[..., end - plane.shape[-3] : end, :, :] = plane
    return stack
