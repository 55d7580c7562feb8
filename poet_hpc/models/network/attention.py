"""Self-attention between the images of a sequence: appendix B of Roberts (2026), arXiv:2602.15830."""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

HEADS = 8
STRIDE = 3


class Attention(nn.Module):
    """ReLU(X + out(V + A (V - mean V))), where each head's A weighs whole images against each other."""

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
        dtype, channels = images.dtype, images.shape[-1]
        scale, shift = (p.permute(1, 2, 0).to(dtype).contiguous() for p in (self.norm.weight, self.norm.bias))
        normed = functional.layer_norm(images, images.shape[1:], scale, shift, self.norm.eps)

        # As matrix products with the heads first, the 1 x 1 convolutions need no transposed copies.
        values = self.value.weight.flatten(1).to(dtype) @ normed.reshape(-1, channels).T
        mixing = self._mixing(normed, length).to(dtype)
        mixed = (mixing @ values.view(*mixing.shape[:3], -1)).view(HEADS, -1)
        # The weight's layout decides that of its gradient's product, which the other way is six times as slow.
        weight = self.out.weight.flatten(1).T.to(dtype).contiguous()
        update = torch.addmm(cast(Tensor, self.out.bias).to(dtype), mixed.T, weight)
        return update.add_(images.reshape(-1, channels)).relu_().view(images.shape)

    def _mixing(self, normed: Tensor, length: int) -> Tensor:
        """A - 1/length + I, as (head, sequence, to, from): rows of A sum to one, so this is the whole update of V."""
        height, width = normed.shape[1:3]
        weight = torch.cat([self.query.weight, self.key.weight])[..., :height, :width].to(normed.dtype)
        if max(height, width) < 2 * STRIDE:  # one patch
            both = (normed[:, :STRIDE, :STRIDE].flatten(1) @ weight.permute(2, 3, 1, 0).flatten(0, 2))[..., None]
        else:
            both = functional.conv2d(normed.permute(0, 3, 1, 2), weight, stride=STRIDE).flatten(2)
        queries, keys = both.relu().float().unflatten(0, (-1, length)).permute(2, 0, 1, 3).chunk(2)
        likeness = keys @ queries.mT / keys.shape[-1] ** 0.5
        weights = likeness.movedim(-1, 0).softmax(0).movedim(0, -1)  # a short last axis is not vectorised
        return weights + (torch.eye(length, device=weights.device) - 1 / length)
