"""Self-attention between the images of a sequence: appendix B of Roberts (2026), arXiv:2602.15830."""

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
        dtype, (values, patches) = images.dtype, self._projections(images)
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
