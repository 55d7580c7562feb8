"""Convolutions with a third to a half of the multiplications, by Winograd's minimal filtering along the latitudes.

Lavin and Gray (2016), arXiv:1509.09308, equation 7: a tile of m output rows is

    y = A' [(G w) * (B' x)],

where x is the m + k - 1 input rows that it needs and w is the k rows of the kernel. G w and B' x have one row for each
interpolation point, and * is an ordinary 1 x k convolution for each point. So for six rows a 5 x 5 kernel costs 10
such convolutions in place of 30, and a 3 x 3 kernel 8 in place of 18. Rounding errors are about 2e-6 of the result in
float32, and too large in any narrower type. No tile holds rows of two images, so not even rounding passes between them.

Images are (image, latitude, longitude, channel). A canvas is (latitude, image, longitude, channel) with a margin, so
that one of its rows is a single long vector, and transforming a tile is a matrix product.
"""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from math import ceil

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.grad import conv2d_weight

from poet_hpc.models.network.onednn import wrap

# Interpolation points beside infinity, by their number with it. These pairs of reciprocals round least.
POINTS = {
    6: (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2),
    8: (0, 1, -1, 2, -2, 1 / 2, -1 / 2),
    10: (0, 5 / 4, -5 / 4, 4 / 5, -4 / 5, 12 / 5, -12 / 5, 5 / 12, -5 / 12),
}
# For so few outputs, oneDNN sums a kernel's slope 1.4 times as fast as matrix products do with AVX-512. With AVX2 it
# takes three times as long.
FEW_OUTPUTS = 16
# The transforms take several times the memory of their images, so they get only about so many values at a time.
VALUES_AT_ONCE = 1 << 20


class _Tiling:
    """How images of one height are cut into tiles for one size of kernel, with the matrices A, G and B'."""

    def __init__(self, height: int, size: int) -> None:
        self.size, self.halo = size, size // 2
        self.rows = min(6, 4, key=lambda rows: ceil(height / rows) * (rows + size - 1))
        self.tiles = ceil(height / self.rows)
        points = self.rows + size - 1

        def evaluation(terms: int) -> np.ndarray:
            """From a polynomial's coefficients to its values at the points."""
            return np.vstack([np.vander(POINTS[points], terms, increasing=True), np.eye(terms)[-1]])

        matrices = evaluation(self.rows), evaluation(size), np.linalg.inv(evaluation(points)).T
        self.a, self.g, self.b = (torch.from_numpy(np.ascontiguousarray(matrix, np.float32)) for matrix in matrices)

    def canvas(self, like: Tensor, channels: int, before: int) -> tuple[Tensor, Tensor]:
        """Zeros around room for images, and that room, which starts `before` rows and columns in."""
        count, height, width, _ = like.shape
        canvas = like.new_empty(self.tiles * self.rows + 2 * before, count, width + 2 * self.halo, channels)
        for margin in canvas[:before], canvas[before + height :], canvas[:, :, :before], canvas[:, :, before + width :]:
            margin.zero_()
        return canvas, canvas[before : before + height, :, before : before + width].transpose(0, 1)

    def paint(self, parts: Sequence[Tensor], before: int) -> Tensor:
        """A canvas with the parts' channels side by side."""
        channels = [part.shape[-1] for part in parts]
        canvas, room = self.canvas(parts[0], sum(channels), before)
        for place, part in zip(room.split(channels, dim=-1), parts, strict=True):
            place.copy_(part)
        return canvas

    def to_points(self, matrix: Tensor, canvas: Tensor) -> Tensor:
        """The matrix times each tile of the canvas, as (point, tile x image, longitude, channel)."""
        tiles = canvas.flatten(1).unfold(0, matrix.shape[1], self.rows).mT
        points = canvas.new_empty(len(matrix), self.tiles, tiles.shape[-1])
        torch.bmm(matrix.expand(self.tiles, -1, -1), tiles, out=points.transpose(0, 1))
        return points.view(len(matrix), -1, *canvas.shape[2:])

    def filter(self, points: Tensor, weight: Tensor, like: Tensor) -> Tensor:
        """From B' x and an (output, input, k, k) kernel, the convolved images: as many and as large as `like`."""
        (count, height, width, _), (outputs, inputs, size, _) = like.shape, weight.shape
        kernels = (self.g @ weight.permute(2, 0, 3, 1).reshape(size, -1)).view(-1, outputs, 1, size, inputs)
        products = points.new_empty(*points.shape[:2], 1, width, outputs)
        channels_first = (each.movedim(-1, 2) for each in (products, points[:, :, None], kernels))
        for product, rows, kernel in zip(*channels_first, strict=True):
            product.copy_(functional.conv2d(rows, kernel))
        tiles = products.view(len(points), self.tiles, -1).transpose(0, 1)
        convolved = torch.bmm(self.a.T.expand(self.tiles, -1, -1), tiles)
        return convolved.view(-1, count, width, outputs)[:height].transpose(0, 1)


_tiling = cache(_Tiling)


def _correlate_by_onednn(wide: Tensor, narrow: Tensor, size: int) -> Tensor:
    """One point of `_correlate`, as the slope of a convolution from `narrow` to `wide` along its kernel."""
    wide, narrow = (rows[None, None].movedim(-1, 1) for rows in (wide.flatten(0, 1), narrow.flatten(0, 1)[: 1 - size]))
    shape = wide.shape[1], narrow.shape[1], 1, size
    kernel_slope = conv2d_weight(narrow, shape, wide, padding=(0, size - 1))
    return kernel_slope[:, :, 0].flip(-1).permute(1, 2, 0)


def _correlate(wide: Tensor, narrow: Tensor, size: int) -> Tensor:
    """The sum over positions p of narrow[p, i] x wide[p + s, o], as (point, input i, shift s, output o).

    Rows are laid end to end, which is right because `narrow` ends each with size - 1 zeros. The windows of every
    size-th position then lie side by side as a matrix, so that this is `size` matrix products with no copy.
    """
    outputs = wide.shape[-1]
    if outputs <= FEW_OUTPUTS and torch.backends.cpu.get_cpu_capability() == "AVX512":
        return torch.stack([_correlate_by_onednn(*rows, size) for rows in zip(wide, narrow, strict=True)])
    windows = wide.flatten(1).unfold(1, size * outputs, outputs)
    centres = narrow.flatten(1, 2)[:, : windows.shape[1]]
    whole = windows.shape[1] // size * size
    total = centres[:, whole:].mT @ windows[:, whole:]
    by_phase = (each[:, :whole].unflatten(1, (-1, size)).transpose(1, 2) for each in (centres, windows))
    for point, centre, window in zip(total, *by_phase, strict=True):
        point += torch.bmm(centre.mT, window).sum(0)
    return total.unflatten(-1, (size, outputs))


def _groups(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The same few images of each, in turn. The first is the layer's output."""
    count = ceil(tensors[0].numel() / VALUES_AT_ONCE)
    return zip(*(tensor.chunk(count) for tensor in tensors), strict=True)


def convolve(parts: Sequence[Tensor], weight: Tensor, bias: Tensor, is_global: bool) -> Tensor:
    """ReLU(convolution + bias) of the parts' channels side by side. Autograd cannot follow it: see `slopes`."""
    tiling, output = _tiling(parts[0].shape[1], weight.shape[-1]), parts[0].new_empty(*parts[0].shape[:3], len(weight))
    row = bias.repeat(output.shape[2], 1)  # a whole row, so that the sum is vectorised
    for place, *its_parts in _groups(output, *parts):
        canvas = wrap(tiling.paint(its_parts, tiling.halo), tiling.halo * is_global)
        torch.add(tiling.filter(tiling.to_points(tiling.b, canvas), weight, place), row, out=place).relu_()
    return output


def slopes(
    parts: Sequence[Tensor], weight: Tensor, is_global: bool, output: Tensor, slope: Tensor, of_parts: bool
) -> Sequence[Tensor | None]:
    """From the slope of a loss along the `output` of `convolve`, its slopes along the weight, bias and each part.

    The input's slope is the output's, convolved with the kernel turned round. That convolution's B' x also gives the
    weight's slope, in which the parts play the role of y.
    """
    tiling, turned = _tiling(output.shape[1], weight.shape[-1]), weight.transpose(0, 1).flip(2, 3)
    part_slopes = [part.new_empty(part.shape) for part in parts] if of_parts else []
    bias_slopes, at_points = [], []
    for its_output, its_slope, *others in _groups(output, slope, *parts, *part_slopes):
        canvas, room = tiling.canvas(its_output, len(weight), tiling.halo)
        torch.ops.aten.threshold_backward(its_slope, its_output, 0, grad_input=room)  # back through the ReLU
        bias_slopes.append(canvas.flatten(0, 1).sum(0).sum(0))
        points = tiling.to_points(tiling.b, wrap(canvas, tiling.halo * is_global))
        its_parts, places = others[: len(parts)], others[len(parts) :]
        at_points.append(_correlate(points, tiling.to_points(tiling.a, tiling.paint(its_parts, 0)), tiling.size))
        if of_parts:
            found = tiling.filter(points, turned, its_output).split([part.shape[-1] for part in parts], dim=-1)
            torch._foreach_copy_(places, found)
    weight_slope = torch.tensordot(tiling.g.T, reduce(torch.add, at_points), 1).flip(0, 2).permute(3, 1, 0, 2)
    unwanted = [None] * (len(parts) - len(part_slopes))
    return weight_slope.contiguous(), reduce(torch.add, bias_slopes), *part_slopes, *unwanted
