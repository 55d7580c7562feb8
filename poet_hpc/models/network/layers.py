"""Convolutions on the sphere, for channels-last images of any size and any floating-point type."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


class _JoinAndWrap(torch.autograd.Function):
    """One copy forward and none back; autograd's own circular padding fills and adds three whole images."""

    @staticmethod
    def forward(ctx: Any, halo: int, *parts: Tensor) -> Tensor:
        ctx.halo, ctx.channels = halo, [part.shape[1] for part in parts]
        count, _, height, width = parts[0].shape
        padded = parts[0].new_empty(count, height, width + 2 * halo, sum(ctx.channels)).permute(0, 3, 1, 2)
        for place, part in zip(padded[..., halo:-halo].split(ctx.channels, dim=1), parts, strict=True):
            place.copy_(part)
        padded[..., :halo] = padded[..., width : width + halo]
        padded[..., -halo:] = padded[..., halo : 2 * halo]
        return padded

    @staticmethod
    def backward(ctx: Any, padded: Tensor) -> tuple[Tensor | None, ...]:
        # In place, which is safe only because a convolution made this gradient for us alone.
        halo = ctx.halo
        gradient = padded[..., halo:-halo]
        gradient[..., :halo] += padded[..., -halo:]
        gradient[..., -halo:] += padded[..., :halo]
        return None, *gradient.split(ctx.channels, dim=1)


def convolution_input(halo: int, *parts: Tensor) -> Tensor:
    """The parts' channels side by side, channels-last, with `halo` longitudes wrapped around to each side."""
    width = parts[0].shape[-1]
    if 0 < halo <= width:
        return _JoinAndWrap.apply(halo, *parts)
    images = torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]
    if halo:
        images = images[..., torch.arange(-halo, width + halo, device=images.device) % width]
    return images.contiguous(memory_format=torch.channels_last)


class EarthConv(nn.Conv2d):
    """Convolution and ReLU, with zeros beyond the grid. On a global grid the caller wraps the longitudes first."""

    def __init__(self, inputs: int, outputs: int, size: int, is_global: bool) -> None:
        super().__init__(inputs, outputs, size)
        self.halo, self.is_global = size // 2, is_global
        self.wrap = self.halo if is_global else 0

    def forward(self, images: Tensor) -> Tensor:
        # On a tiny grid the kernel's outer taps only ever meet padding.
        rows, columns = (min(self.halo, length - 1) for length in images.shape[-2:])
        weight = self.weight
        if min(rows, columns) < self.halo:
            weight = weight[..., self.halo - rows : self.halo + rows + 1, self.halo - columns : self.halo + columns + 1]
        assert self.bias is not None
        padding = (rows, 0 if self.is_global else columns)
        return functional.conv2d(images, weight.to(images.dtype), self.bias.to(images.dtype), padding=padding).relu_()


def halve(images: Tensor) -> Tensor:
    """2 x 2 max pool, rounding down; an axis of one point stays as it is."""
    return functional.max_pool2d(images, [min(2, length) for length in images.shape[-2:]])


class Upsample(nn.ConvTranspose2d):
    """2 x 2 transposed convolution and ReLU, back to the grid that `halve` was given."""

    def __init__(self, inputs: int, outputs: int, grid: tuple[int, int]) -> None:
        super().__init__(inputs, outputs, 2, stride=2)
        self.grid = grid

    def forward(self, images: Tensor) -> Tensor:  # type: ignore[override]
        height, width = self.grid
        assert self.bias is not None
        weight = self.weight[..., :height, :width].to(images.dtype)
        spare = [length % 2 if length > 1 else 0 for length in self.grid]
        # oneDNN adds a transposed convolution's bias ten times more slowly than this.
        doubled = functional.conv_transpose2d(images, weight, stride=2, output_padding=spare)
        row = self.bias.to(images.dtype).repeat(width, 1).T[:, None]  # a whole row, so that the sum is vectorised
        return doubled.add_(row).relu_()
