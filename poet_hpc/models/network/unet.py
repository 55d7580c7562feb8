"""The U-Net transformer of PoET, with the attention of appendix B of Roberts (2026), arXiv:2602.15830.

Whether its sequences are lead times or members is the caller's business. Images are (image, latitude, longitude,
channel). Beyond the grid they are zero, but a global grid joins its ends.
"""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

HEADS = 8
STRIDE = 3
# From so many values in a float32 image, the backward pass computes the block's inner steps again. At 2% of the time,
# that saves a fifth of the memory that activations take.
RECOMPUTED_FROM = 1 << 15

WIDTHS = (16, 32, 64)


def _mixing(patches: Tensor, length: int) -> Tensor:
    """From queries and keys (image, 2 x head, patch), the matrices (head, sequence, to, from) that update V.

    A = softmax(K Q' / sqrt(patches)) has rows that sum to one, so V + A (V - mean V) is (I + A - 1 / length) V.
    """
    by_head = patches.relu().unflatten(0, (-1, length)).permute(2, 0, 1, 3).contiguous().float()
    queries, keys = by_head.chunk(2)
    likeness = keys @ queries.mT / keys.shape[-1] ** 0.5
    weights = likeness.movedim(-1, 0).softmax(0).movedim(0, -1)  # a short last axis is not vectorised
    return weights + (torch.eye(length, device=weights.device) - 1 / length)


class Attention(nn.Module):
    """ReLU(X + out(V + A (V - mean V))), where each head's A weighs whole images against each other.

    The values V, and the queries Q and keys K that give A, are convolutions of X after a layer norm.
    """

    def __init__(self, channels: int, grid: tuple[int, int]) -> None:
        super().__init__()
        self.norm = nn.LayerNorm([channels, *grid])
        self.value = nn.Conv2d(channels, HEADS, 1, bias=False)
        self.query = nn.Conv2d(channels, HEADS, STRIDE, stride=STRIDE, bias=False)
        self.key = nn.Conv2d(channels, HEADS, STRIDE, stride=STRIDE, bias=False)
        self.out = nn.Conv2d(HEADS, channels, 1)
        nn.init.zeros_(self.out.weight)

    def forward(self, images: Tensor, length: int) -> Tensor:
        """Images are (sequences x length, latitude, longitude, channel), and so is the result."""
        if images.requires_grad and images.dtype == torch.float32 and images[0].numel() >= RECOMPUTED_FROM:
            update = checkpoint(self._update, images, length, use_reentrant=False, preserve_rng_state=False)
        else:
            update = self._update(images, length)
        return update.add_(images.reshape(update.shape)).relu_().view(images.shape)

    def _update(self, images: Tensor, length: int) -> Tensor:
        """What the block adds, as (image x point, channel)."""
        dtype = images.dtype
        values, patches = self._projections(images)
        mixing = _mixing(patches, length).to(dtype)
        mixed = (mixing @ values.view(*mixing.shape[:3], -1)).view(HEADS, -1)
        # The weight's layout decides that of its gradient's product, which the other way is six times as slow.
        weight = self.out.weight.flatten(1).T.to(dtype).contiguous()
        return torch.addmm(cast(Tensor, self.out.bias).to(dtype), mixed.T, weight)

    def _projections(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """The values (head, image x point), and the queries and keys (image, 2 x head, patch) before their ReLU."""
        dtype, (_, height, width, channels) = images.dtype, images.shape
        scale, shift = (p.permute(1, 2, 0).to(dtype).contiguous() for p in (self.norm.weight, self.norm.bias))
        normed = functional.layer_norm(images, images.shape[1:], scale, shift, self.norm.eps)

        # As a matrix product with the heads first, the 1 x 1 convolution needs no transposed copy.
        values = self.value.weight.flatten(1).to(dtype) @ normed.reshape(-1, channels).T
        weight = torch.cat([self.query.weight, self.key.weight])[..., :height, :width].to(dtype)
        if max(height, width) < 2 * STRIDE:
            only_patch = normed[:, :STRIDE, :STRIDE].flatten(1) @ weight.permute(2, 3, 1, 0).flatten(0, 2)
            return values, only_patch[..., None]
        return values, functional.conv2d(normed.permute(0, 3, 1, 2), weight, stride=STRIDE).flatten(2)


def stack_planes(planes: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    """Planes (..., channel, latitude, longitude), each broadcast to the first, as a view with the channels last."""
    *images, _, height, width = planes[0].shape
    whole = [plane.to(dtype).expand(*images, -1, height, width) for plane in planes]
    return torch.cat(whole, dim=-3).movedim(-3, -1)


class EarthConv(nn.Conv2d):
    """Convolution and ReLU. On a global grid it uses up a halo of longitudes on each side, which `convolve` adds."""

    bias: Tensor

    def __init__(self, inputs: int, outputs: int, size: int, is_global: bool) -> None:
        self.halo = size // 2 if is_global else 0
        super().__init__(inputs, outputs, size, padding=(size // 2, size // 2 - self.halo))

    def forward(self, images: Tensor) -> Tensor:
        weight, bias = self.weight.to(images.dtype), self.bias.to(images.dtype)
        planes = functional.conv2d(images.permute(0, 3, 1, 2), weight, bias, padding=self.padding)
        return planes.relu_().permute(0, 2, 3, 1)


def convolve(layers: Sequence[EarthConv], images: Tensor) -> Tensor:
    """The layers in turn. The longitudes are wrapped round once, for them all."""
    halo = sum(layer.halo for layer in layers)
    width = images.shape[2]
    if halo > width:
        images = images[:, :, torch.arange(-halo, width + halo, device=images.device) % width]
    elif halo:
        images = torch.cat([images[:, :, -halo:], images, images[:, :, :halo]], dim=2)
    for layer in layers:
        images = layer(images)
    return images


def halve(images: Tensor) -> Tensor:
    """2 x 2 max pool, rounding down; an axis of one point stays as it is."""
    window = [min(2, length) for length in images.shape[1:3]]
    return functional.max_pool2d(images.permute(0, 3, 1, 2), window).permute(0, 2, 3, 1)


class Upsample(nn.ConvTranspose2d):
    """2 x 2 transposed convolution and ReLU, back to the grid that `halve` was given."""

    bias: Tensor

    def __init__(self, inputs: int, outputs: int, grid: tuple[int, int]) -> None:
        super().__init__(inputs, outputs, 2, stride=2)
        self.grid = grid

    def forward(self, images: Tensor) -> Tensor:  # type: ignore[override]
        count, rows, columns, inputs = images.shape
        height, width = self.grid
        # Each point becomes a block of its own, so this is a matrix product, which is several times as fast.
        weight = self.weight[..., :height, :width].permute(0, 2, 3, 1).to(images.dtype)
        blocks = (images.flatten(0, 2) @ weight.reshape(inputs, -1)).view(count, rows, columns, *weight.shape[1:])
        doubled = blocks.transpose(2, 3).reshape(count, rows * min(2, height), columns * min(2, width), -1)
        if doubled.shape[1:3] != self.grid:
            doubled = functional.pad(doubled, (0, 0, 0, width - doubled.shape[2], 0, height - doubled.shape[1]))
        return (doubled + self.bias.to(images.dtype).repeat(width, 1)).relu_()  # whole rows are vectorised


class _Encoder(nn.Module):
    def __init__(self, inputs: int, width: int, is_global: bool) -> None:
        super().__init__()
        self.conv0 = EarthConv(inputs, width, 5, is_global)
        self.conv1 = EarthConv(width, width, 5, is_global)

    def forward(self, images: Tensor) -> Tensor:
        return convolve([self.conv0, self.conv1], images)


class _Decoder(nn.Module):
    def __init__(self, level: int, grids: Sequence[tuple[int, int]], is_global: bool, outputs: int) -> None:
        super().__init__()
        width = WIDTHS[level]
        self.conv = EarthConv(width if width == WIDTHS[-1] else 2 * width, width, 3, is_global)
        if level:
            self.up = Upsample(width, WIDTHS[level - 1], grids[level - 1])
        else:
            self.head = nn.Conv2d(width, outputs, 1)

    def forward(self, images: Tensor) -> Tensor:
        images = convolve([self.conv], images)
        if hasattr(self, "up"):
            return self.up(images)
        # In float32: bfloat16 would round a global temperature to 0.1 K.
        return functional.linear(images.float(), self.head.weight.flatten(1), self.head.bias)


class UNetTransformer(nn.Module):
    def __init__(self, inputs: int, grid: tuple[int, int], is_global: bool, outputs: int = 1) -> None:
        super().__init__()
        self._grid = tuple(grid)
        levels = range(len(WIDTHS))
        grids = [(max(1, grid[0] >> level), max(1, grid[1] >> level)) for level in levels]
        self.encoder = nn.ModuleList(_Encoder((inputs, *WIDTHS)[level], WIDTHS[level], is_global) for level in levels)
        self.attention = nn.ModuleList(Attention(WIDTHS[level], grids[level]) for level in levels)
        self.decoder = nn.ModuleList(_Decoder(level, grids, is_global, outputs) for level in levels)

    def forward(self, sequences: Tensor) -> Tensor:
        """(sequence, image, latitude, longitude, channel) to the outputs in float32, computed in the input's type."""
        if sequences.shape[2:4] != self._grid:  # stations, each of which is an image of one point
            apart = sequences.movedim(3, 1).flatten(0, 1)[:, :, :, None]
            return self(apart)[:, :, :, 0].unflatten(0, (len(sequences), -1)).movedim(1, 3)
        images = sequences.flatten(0, 1).contiguous()
        skips = []
        for level, (encode, attend) in enumerate(zip(self.encoder, self.attention, strict=True)):
            images = encode(halve(images) if level else images)
            skips.append(attend(images, sequences.shape[1]))
        images = self.decoder[-1](skips.pop())
        while skips:
            images = self.decoder[len(skips) - 1](torch.cat([images, skips.pop()], dim=-1))
        return images.unflatten(0, sequences.shape[:2])
