"""The U-Net transformer of PoET. Whether its sequences are lead times or members is the caller's business."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from poet_hpc.models.network.attention import Attention
from poet_hpc.models.network.convolution import EarthConv, convolve
from poet_hpc.models.network.inputs import Standardiser, stack_planes
from poet_hpc.models.network.resampling import Upsample, halve

WIDTHS = (16, 32, 64)


class _Encoder(nn.Module):
    def __init__(self, inputs: int, width: int, grid: tuple[int, int], is_global: bool) -> None:
        super().__init__()
        self.conv0 = EarthConv(inputs, width, 5, grid, is_global)
        self.conv1 = EarthConv(width, width, 5, grid, is_global)

    def forward(self, images: Tensor) -> Tensor:
        return convolve([self.conv0, self.conv1], images)


class _Decoder(nn.Module):
    def __init__(self, level: int, grids: Sequence[tuple[int, int]], is_global: bool, outputs: int) -> None:
        super().__init__()
        width = WIDTHS[level]
        self.conv = EarthConv(width if width == WIDTHS[-1] else 2 * width, width, 3, grids[level], is_global)
        if level:
            self.up = Upsample(width, WIDTHS[level - 1], grids[level - 1])
        else:
            self.head = nn.Conv2d(width, outputs, 1)

    def forward(self, *parts: Tensor) -> Tensor:
        images = convolve([self.conv], *parts)
        if hasattr(self, "up"):
            return self.up(images)
        # In float32: bfloat16 would round a global temperature to 0.1 K.
        assert self.head.bias is not None
        planes = torch.addmm(self.head.bias[:, None], self.head.weight.flatten(1), images.flatten(0, 2).float().T)
        return planes.unflatten(1, images.shape[:3]).transpose(0, 1).squeeze(1)


class UNetTransformer(nn.Module):
    def __init__(self, inputs: int, grid: tuple[int, int], is_global: bool, outputs: int = 1) -> None:
        super().__init__()
        levels = range(len(WIDTHS))
        grids = [(max(1, grid[0] >> level), max(1, grid[1] >> level)) for level in levels]
        self.encoder = nn.ModuleList(
            _Encoder((inputs, *WIDTHS)[level], WIDTHS[level], grids[level], is_global) for level in levels
        )
        self.attention = nn.ModuleList(Attention(WIDTHS[level], grids[level]) for level in levels)
        self.decoder = nn.ModuleList(_Decoder(level, grids, is_global, outputs) for level in levels)

    def forward(self, sequences: Tensor) -> Tensor:
        """(sequence, image, channel, latitude, longitude) to float32, computed in the input's type.

        The result has the outputs in place of the channels, or no such axis if there is one output.
        """
        images = sequences.flatten(0, 1).permute(0, 2, 3, 1)
        skips = []
        for level, (encode, attend) in enumerate(zip(self.encoder, self.attention, strict=True)):
            images = encode(halve(images) if level else images)
            skips.append(attend(images, sequences.shape[1]))
        images = self.decoder[-1](skips.pop())
        while skips:
            images = self.decoder[len(skips) - 1](images, skips.pop())
        return images.unflatten(0, sequences.shape[:2])

    def from_planes(
        self, planes: Sequence[Tensor], dtype: torch.dtype, standardiser: Standardiser | None = None
    ) -> Tensor:
        """The output for input channels that are still apart, computed in `dtype`.

        The first plane is (sequence, any axes of images, channel, latitude, longitude), and goes through the
        standardiser. The others broadcast to it, but for their channels. The result keeps the axes of images.
        """
        first, *others = planes
        inputs = stack_planes([standardiser(first) if standardiser else first, *others], dtype)
        return self(inputs.flatten(1, -4)).unflatten(1, first.shape[1:-3])
