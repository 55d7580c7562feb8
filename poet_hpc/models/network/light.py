"""The light trunk, and the head that turns a trunk's features into a location and a scale.

Images are (image, latitude, longitude, channel). Both compute in their input's type.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from poet_hpc.models.network.unet import EarthConv, convolve

WIDTHS = (32, 64)  # at half and at a quarter of the resolution
FEATURES = 16
HEADS = 4
FEWEST_HALVED = 16  # points along an axis; a shorter one keeps its resolution


class Dense(nn.Linear):
    def forward(self, inputs: Tensor) -> Tensor:
        return functional.linear(inputs, self.weight.to(inputs.dtype), self.bias.to(inputs.dtype))


class Level(nn.Module):
    """Joins each 2 x 2 points into one, and convolves; and later deals its features out to those points again."""

    def __init__(self, inputs: int, width: int, outputs: int, grid: tuple[int, int], is_global: bool) -> None:
        super().__init__()
        self._grid = grid
        self._block = [2 if length >= FEWEST_HALVED else 1 for length in grid]
        self.coarse = (-(-grid[0] // self._block[0]), -(-grid[1] // self._block[1]))
        points = self._block[0] * self._block[1]
        self.stem = Dense(points * inputs, width)
        self.conv = EarthConv(width, width, 3 if max(grid) > 1 else 1, is_global)
        self.spread = Dense(width, points * outputs)

    def down(self, images: Tensor) -> Tensor:
        (rows, columns), (height, width) = self.coarse, self._block
        if (rows * height, columns * width) != self._grid:
            images = functional.pad(images, (0, 0, 0, self._grid[1] % width, 0, self._grid[0] % height))
        blocks = images.reshape(len(images), rows, height, columns, -1).transpose(2, 3).flatten(3)
        joined = self.stem(blocks).relu()
        return joined + convolve([self.conv], joined)

    def up(self, images: Tensor) -> Tensor:
        (rows, columns), (height, width) = self.coarse, self._block
        blocks = self.spread(images).unflatten(3, (height, -1)).transpose(2, 3)
        return blocks.reshape(len(images), rows * height, columns * width, -1)[:, : self._grid[0], : self._grid[1]]


class LeadAttention(nn.Module):
    """Self-attention between the leads at each point. Each head favours near leads to its own degree (ALiBi;
    Press et al., 2022), so no weight belongs to a lead."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.projections = Dense(width, 3 * width)
        self.out = Dense(width, width)

    def forward(self, images: Tensor, leads: int) -> Tensor:
        projected = self.projections(functional.layer_norm(images, images.shape[-1:]))
        by_head = projected.view(len(images) // leads, leads, -1, 3, HEADS, images.shape[-1] // HEADS)
        queries, keys, values = by_head.permute(3, 0, 2, 4, 1, 5)  # each (sequence, point, head, lead, channel)
        steps = torch.arange(leads, device=images.device)
        slopes = 4.0 ** -torch.arange(HEADS, device=images.device)
        nearness = -slopes[:, None, None] * (steps[:, None] - steps).abs()
        weights = (queries @ keys.mT / keys.shape[-1] ** 0.5 + nearness).softmax(-1).to(images.dtype)
        return images + self.out((weights @ values).permute(0, 3, 1, 2, 4).reshape(images.shape))


class LightTransformer(nn.Module):
    """A trajectory transformer at half and a quarter of the resolution. No weight belongs to a grid point."""

    def __init__(self, inputs: int, grid: tuple[int, int], is_global: bool, outputs: int) -> None:
        super().__init__()
        self.half_level = Level(inputs, WIDTHS[0], outputs, grid, is_global)
        self.quarter_level = Level(WIDTHS[0], WIDTHS[1], WIDTHS[0], self.half_level.coarse, is_global)
        self.attention = LeadAttention(WIDTHS[1])

    def forward(self, sequences: Tensor) -> Tensor:
        """(sequence, lead, latitude, longitude, channel), with the outputs in place of the channels."""
        half = self.half_level.down(sequences.flatten(0, 1))
        quarter = self.attention(self.quarter_level.down(half), sequences.shape[1])
        half = (half + self.quarter_level.up(quarter)).relu()
        return self.half_level.up(half).unflatten(0, sequences.shape[:2])


class Head(nn.Module):
    """Two small layers. They see the trunk's features, local inputs, and what is learned for the place."""

    def __init__(self, local_inputs: int, places: tuple[int, int]) -> None:
        super().__init__()
        self.of_places = nn.Parameter(torch.zeros(*places, FEATURES))
        self.local = Dense(local_inputs, FEATURES)
        self.hidden = Dense(FEATURES, FEATURES)
        self.out = Dense(FEATURES, 2)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, features: Tensor, local: Tensor) -> tuple[Tensor, Tensor]:
        """From (..., *places, channel) to the changes of location and of scale, in float32."""
        joined = (features + self.local(local) + self.of_places.to(features.dtype)).relu()
        shift, widening = self.out(self.hidden(joined).relu()).float().unbind(-1)
        return shift, widening
