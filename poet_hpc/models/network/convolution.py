"""Convolutions on the sphere or a region of it, each computed in the way that is fastest for its size and device.

Images are (image, latitude, longitude, channel). Beyond the grid they are zero, but a global grid joins its ends.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from poet_hpc.models.network import onednn, winograd

# Multiplications of a direct convolution, below which Winograd's many calls cost more than they save.
WINOGRAD_FROM = 80_000_000
WINOGRAD_SIDE = 6  # on a shorter side, most of a tile is margin
WINOGRAD_VALUES = 1 << 21  # in one image; beyond, its temporaries are mapped afresh, and it takes twice as long
WINOGRAD_OUTPUTS = 32  # with fewer, the transforms of a 3 x 3 convolution cost more than they save


class _JoinAndWrap(torch.autograd.Function):
    """One copy forward and none back; autograd's own circular padding fills and adds three whole images."""

    @staticmethod
    def forward(ctx: Any, halo: int, *parts: Tensor) -> Tensor:
        ctx.halo, ctx.channels = halo, [part.shape[-1] for part in parts]
        return onednn.joined(parts, halo)

    @staticmethod
    def backward(ctx: Any, padded: Tensor) -> tuple[Tensor | None, ...]:
        # In place, which is safe only because a convolution made this gradient for us alone.
        halo = ctx.halo
        gradient = padded[:, :, halo:-halo]
        gradient[:, :, :halo] += padded[:, :, -halo:]
        gradient[:, :, -halo:] += padded[:, :, :halo]
        return None, *gradient.split(ctx.channels, dim=-1)


def _joined(parts: Sequence[Tensor], halo: int = 0) -> Tensor:
    """The parts' channels side by side, with `halo` longitudes wrapped around to each side."""
    width = parts[0].shape[2]
    if 0 < halo <= width:
        return _JoinAndWrap.apply(halo, *parts)
    images = torch.cat(list(parts), dim=-1) if len(parts) > 1 else parts[0]
    if halo:
        images = images[:, :, torch.arange(-halo, width + halo, device=images.device) % width]
    return images.contiguous()


def _taps(length: int, size: int, wraps: bool) -> Tensor:
    """(from, to, tap): one where that tap of a kernel carries one point of an axis to another."""
    source, target, tap = np.ogrid[:length, :length, :size]
    reached = target + tap - size // 2
    return torch.tensor(source == (reached % length if wraps else reached)).float()


class EarthConv(nn.Conv2d):
    """Convolution and ReLU. Call it through `convolve`."""

    bias: Tensor
    taps: Tensor

    def __init__(self, inputs: int, outputs: int, size: int, grid: tuple[int, int], is_global: bool) -> None:
        super().__init__(inputs, outputs, size)
        self.halo, self.is_global = size // 2, is_global
        # Of the points beyond the grid: the longitudes that are copied round, and the zeros along each axis.
        self.wrapped = self.halo if is_global else 0
        self.zeros = self.halo, self.halo - self.wrapped
        self.is_tiny = grid[0] * grid[1] <= size * size
        if self.is_tiny:
            taps = torch.kron(_taps(grid[0], size, False), _taps(grid[1], size, is_global))
            self.register_buffer("taps", taps, persistent=False)

    def as_matrix(self, images: Tensor) -> Tensor:
        """Where a grid has fewer points than the kernel has taps, one matrix that links every pair costs less."""
        links = torch.einsum("pqt,oit->piqo", self.taps, self.weight.flatten(2)).flatten(0, 1).flatten(1)
        bias = self.bias.repeat(len(self.taps))
        output = torch.addmm(bias.to(images.dtype), images.flatten(1), links.to(images.dtype))
        return output.relu_().view(*images.shape[:3], -1)

    def directly(self, images: Tensor) -> Tensor:
        """By torch's own convolution, as on a GPU. On a global grid this uses up a halo of longitudes on each side."""
        planes, weight, bias = images.permute(0, 3, 1, 2), self.weight.to(images.dtype), self.bias.to(images.dtype)
        return functional.conv2d(planes, weight, bias, padding=self.zeros).relu_().permute(0, 2, 3, 1)

    def suits_winograd(self, images: Tensor) -> bool:
        """Never in bfloat16: there it triples the rounding errors, and saves no time."""
        count, height, width, _ = images.shape
        is_large = count * height * width * self.weight.numel() >= WINOGRAD_FROM and min(height, width) >= WINOGRAD_SIDE
        is_costly = self.halo > 1 or self.out_channels >= WINOGRAD_OUTPUTS
        fits = height * width * max(self.in_channels, self.out_channels) <= WINOGRAD_VALUES
        return is_large and is_costly and fits and images.dtype == torch.float32


class _CpuLayer(torch.autograd.Function):
    """A layer that keeps only its parts and output, which are kept anyway."""

    @staticmethod
    def forward(ctx: Any, layer: EarthConv, weight: Tensor, bias: Tensor, *parts: Tensor) -> Tensor:
        ctx.is_global, ctx.way = layer.is_global, winograd if layer.suits_winograd(parts[0]) else onednn
        weight, bias = weight.to(parts[0].dtype), bias.to(parts[0].dtype)
        output = ctx.way.convolve(parts, weight, bias, layer.is_global)
        ctx.save_for_backward(weight, output, *parts)
        return output

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        weight, output, *parts = ctx.saved_tensors
        return None, *ctx.way.slopes(parts, weight, ctx.is_global, output, slope, any(ctx.needs_input_grad[3:]))


def convolve(layers: Sequence[EarthConv], *parts: Tensor) -> Tensor:
    """Layers of one size of kernel, in turn, on the parts' channels side by side."""
    if layers[0].is_tiny:
        images = _joined(parts)
        for layer in layers:
            images = layer.as_matrix(images)
    elif onednn.serves(parts[0]) and layers[0].wrapped <= parts[0].shape[2]:
        for layer in layers:
            images = _CpuLayer.apply(layer, layer.weight, layer.bias, *parts)
            parts = (images,)
    else:
        images = _joined(parts, sum(layer.wrapped for layer in layers))  # wrapped once, for all
        for layer in layers:
            images = layer.directly(images)
    return images
