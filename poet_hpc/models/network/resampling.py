"""Between the U-Net's levels, on grids of any size. Images are (image, latitude, longitude, channel)."""

import torch
from torch import Tensor, nn
from torch.nn import functional


def halve(images: Tensor) -> Tensor:
    """2 x 2 max pool, rounding down; an axis of one point stays as it is."""
    window = [min(2, length) for length in images.shape[1:3]]
    if not images.requires_grad and min(window) == 2:  # torch's pool also notes where each maximum lay, at 4x the time
        rows = torch.maximum(images[:, :-1:2], images[:, 1::2])
        return torch.maximum(rows[:, :, :-1:2], rows[:, :, 1::2])
    pooled = functional.max_pool2d(images.permute(0, 3, 1, 2), window).permute(0, 2, 3, 1)
    # Going back, this reshaping makes the slope contiguous. The pool takes five times as long over any other layout.
    return pooled.flatten().view(pooled.shape)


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
