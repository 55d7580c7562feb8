"""The light trunk, and the head that turns a trunk's features into a location and a scale.

Images are (image, latitude, longitude, channel). Both compute in their input's type.
"""

from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

from poet_hpc.models.network.unet import EarthConv, convolve

WIDTHS = (16, 32)  # at half and at a quarter of the resolution
SMALL_GRID_WIDTHS = (24, 48)  # for a grid that is too small to be halved, and costs little
POINT_WIDTHS = (16, 16)  # for stations and single points, which have no pattern to find and cannot be joined
FEATURES = 16
HEADS = 2
FEW_LEADS = 8
FEWEST_HALVED = 16  # points along an axis; a shorter one keeps its resolution


class Dense(nn.Linear):
    def forward(self, inputs: Tensor) -> Tensor:
        return functional.linear(inputs, self.weight.to(inputs.dtype), self.bias.to(inputs.dtype))


class Level(nn.Module):
    """Joins each 2 x 2 points into one, and convolves; and later deals its features out to those points again."""

    def __init__(self, inputs: int, width: int, outputs: int, grid: tuple[int, int], is_global: bool) -> None:
        super().__init__()
        self._block = tuple(2 if length >= FEWEST_HALVED else 1 for length in grid)
        self._padding = tuple(length % side for length, side in zip(grid, self._block, strict=True))
        self.coarse = (-(-grid[0] // self._block[0]), -(-grid[1] // self._block[1]))
        self.stem = nn.Conv2d(inputs, width, (self._block[0], self._block[1]))
        self.conv = EarthConv(width, width, 3 if max(grid) > 1 else 1, is_global)
        self.spread = Dense(width, self._block[0] * self._block[1] * outputs)

    def down(self, images: Tensor) -> Tensor:
        weight, bias = (part.to(images.dtype) for part in self.stem.parameters())
        planes = functional.conv2d(images.contiguous().permute(0, 3, 1, 2), weight, bias, self._block, self._padding)
        joined = planes.relu_().permute(0, 2, 3, 1).contiguous()
        return joined + convolve([self.conv], joined)

    def up(self, images: Tensor) -> Tensor:
        count, rows, columns, _ = images.shape
        height, width = self._block
        blocks = self.spread(images).unflatten(3, (height, -1)).transpose(2, 3)
        first_row, first_column = self._padding
        return blocks.reshape(count, rows * height, columns * width, -1)[:, first_row:, first_column:]


def _attend(queries: Tensor, keys: Tensor, values: Tensor, nearness: Tensor) -> Tensor:
    """`nearness` is (lead, lead, head), and the others are (sequence, lead, head, channel)."""
    if len(nearness) <= FEW_LEADS:  # matrices so small are multiplied faster term by term
        likeness = (queries[:, :, None] * keys[:, None]).sum(-1) / keys.shape[-1] ** 0.5
        return ((likeness + nearness).softmax(2)[..., None] * values[:, None]).sum(2)
    # CUDA's fused kernels take at most 65,535 heads.
    with sdpa_kernel(SDPBackend.MATH) if keys.is_cuda else nullcontext():
        by_head = queries.transpose(1, 2), keys.transpose(1, 2), values.transpose(1, 2)
        return functional.scaled_dot_product_attention(*by_head, nearness.permute(2, 0, 1)[None]).transpose(1, 2)


class LeadAttention(nn.Module):
    """Self-attention between the leads at each point. Each head favours near leads to its own degree (ALiBi;
    Press et al., 2022), so no weight belongs to a lead."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.query = Dense(width, width)
        self.key = nn.Linear(width, width, bias=False)  # the softmax would cancel one
        self.value = Dense(width, width)
        self.out = Dense(width, width)

    def forward(self, images: Tensor, leads: int) -> Tensor:
        normed = functional.layer_norm(images, images.shape[-1:])
        keys = functional.linear(normed, self.key.weight.to(images.dtype))
        # Each is (sequence, lead, point x head, channel).
        queries, keys, values = (
            projected.view(len(images) // leads, leads, -1, images.shape[-1] // HEADS)
            for projected in (self.query(normed), keys, self.value(normed))
        )
        steps = torch.arange(leads, device=images.device)
        rates = 8.0 ** -(torch.arange(keys.shape[2], device=images.device) % HEADS)
        nearness = (-(steps[:, None] - steps).abs()[..., None] * rates).to(images.dtype)
        return images + self.out(_attend(queries, keys, values, nearness).reshape(images.shape))


class LightTransformer(nn.Module):
    """A trajectory transformer at half and a quarter of the resolution. No weight belongs to a grid point.

    For a `grid` of one point it takes any map, and treats each point alone.
    """

    def __init__(self, inputs: int, grid: tuple[int, int], is_global: bool, outputs: int) -> None:
        super().__init__()
        half, quarter = WIDTHS if max(grid) >= FEWEST_HALVED else SMALL_GRID_WIDTHS if max(grid) > 1 else POINT_WIDTHS
        self.half_level = Level(inputs, half, outputs, grid, is_global)
        self.quarter_level = Level(half, quarter, half, self.half_level.coarse, is_global)
        self.attention = LeadAttention(quarter)

    def forward(self, sequences: Tensor) -> Tensor:
        """(sequence, lead, latitude, longitude, channel), with the outputs in place of the channels."""
        half = self.half_level.down(sequences.flatten(0, 1))
        quarter = self.attention(self.quarter_level.down(half), sequences.shape[1])
        half = (half + self.quarter_level.up(quarter)).relu_()
        return self.half_level.up(half).unflatten(0, sequences.shape[:2])


class Head(nn.Module):
    """Two small layers. They see the trunk's features, local inputs, and what is learned for the place."""

    def __init__(self, local_inputs: int, places: tuple[int, int]) -> None:
        super().__init__()
        self.of_places = nn.Parameter(torch.zeros(*places, FEATURES))
        self.local = nn.Linear(local_inputs, FEATURES, bias=False)
        self.hidden = Dense(FEATURES, FEATURES)
        self.out = nn.Linear(FEATURES, 2)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, features: Tensor, *local: Tensor) -> tuple[Tensor, Tensor]:
        """From (..., *places, channel) to the changes of location and of scale, in float32."""
        joined = features.flatten(0, -4).flatten(1, 2) + self.of_places.flatten(0, 1).to(features.dtype)
        # Part by part and image by image, the products take the local inputs as they lie in memory.
        for part, weights in zip(local, self.local.weight.T.split([part.shape[-1] for part in local]), strict=True):
            images = part.flatten(0, -4).flatten(1, 2).to(joined.dtype)
            joined.baddbmm_(images, weights.to(joined.dtype).expand(len(images), -1, -1))
        hidden = self.hidden(joined.relu_().flatten(0, 1)).relu_()
        # With the points last, each of the two outputs is one stretch of memory.
        changes = torch.addmm(self.out.bias.to(hidden.dtype)[:, None], self.out.weight.to(hidden.dtype), hidden.T)
        shift, widening = changes.float().view(2, *features.shape[:-1])
        return shift, widening
