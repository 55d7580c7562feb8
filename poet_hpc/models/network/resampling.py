"""Between the U-Net's levels, on grids of any size. Images are (image, latitude, longitude, channel)."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


class _Halve(torch.autograd.Function):
    """Where each maximum lay is found only going back: it takes twice the output's memory, and most of the time."""

    @staticmethod
    def forward(ctx: Any, images: Tensor) -> Tensor:
        ctx.save_for_backward(images)
        rows = torch.maximum(images[:, :-1:2], images[:, 1::2]) if images.shape[1] > 1 else images
        return torch.maximum(rows[:, :, :-1:2], rows[:, :, 1::2]) if images.shape[2] > 1 else rows.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, slope: Tensor) -> Tensor:
        # The pool takes five times as long over a slope that is not contiguous.
        planes, of_planes = (each.permute(0, 3, 1, 2) for each in (*ctx.saved_tensors, slope.contiguous()))
        window = [min(2, length) for length in planes.shape[2:]]
        _, places = functional.max_pool2d(planes, window, return_indices=True)
        back = torch.ops.aten.max_pool2d_with_indices_backward
        return back(of_planes, planes, window, window, 0, 1, False, places).permute(0, 2, 3, 1)


def halve(images: Tensor) -> Tensor:
    """2 x 2 max pool, rounding down; an axis of one point stays as it is."""
    return _Halve.apply(images)


class Upsample(nn.ConvTranspose2d):
    """2 x 2 transposed convolution and ReLU, back to the grid that `halve` was given."""

    bias: Tensor

    def __init__(self, inputs: int, outputs: int, grid: tuple[int, int]) -> None:
        super().__init__(inputs, outputs, 2, stride=2)
        self.grid = grid

    def forward(self, images: Tensor) -> Tensor:  # type: ignore[override]
        (count, rows, columns, inputs), (height, width) = images.shape, self.grid
        # Each point becomes a block of its own, so this is a matrix product: several times as fast as oneDNN's way.
        weight = self.weight[..., :height, :width].permute(0, 2, 3, 1).to(images.dtype)
        blocks = (images.flatten(0, 2) @ weight.reshape(inputs, -1)).view(count, rows, columns, *weight.shape[1:])
        doubled = blocks.transpose(2, 3).reshape(count, rows * min(2, height), columns * min(2, width), -1)
        if doubled.shape[1:3] != self.grid:
            doubled = functional.pad(doubled, (0, 0, 0, width - doubled.shape[2], 0, height - doubled.shape[1]))
        return (doubled + self.bias.to(images.dtype).repeat(width, 1)).relu_()  # whole rows are vectorised
