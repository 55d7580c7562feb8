"""A convolution and its ReLU by oneDNN, the CPU's library, with few passes over memory and none with a stride.

Images are (image, latitude, longitude, channel). The two functions are those of winograd.py, computed directly.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.grad import conv2d_weight


def serves(images: Tensor) -> bool:
    """Whether oneDNN has this type here. A compiler gets the plain form."""
    if not (images.is_cpu and torch.backends.mkldnn.is_available()) or torch.compiler.is_compiling():
        return False
    is_bfloat16 = images.dtype == torch.bfloat16
    return torch.ops.mkldnn._is_mkldnn_bf16_supported() if is_bfloat16 else images.dtype == torch.float32


def _with_halo(like: Tensor, channels: int, halo: int) -> tuple[Tensor, Tensor]:
    """Memory for images with `halo` more longitudes on each side, and the part of it between those."""
    count, height, width, _ = like.shape
    wide = like.new_empty(count, height, width + 2 * halo, channels)
    return wide, wide[:, :, halo : halo + width]


def wrap(wide: Tensor, halo: int) -> Tensor:
    """Fill each halo, along the third axis, from the other side."""
    if halo:
        wide[:, :, :halo] = wide[:, :, -2 * halo : -halo]
        wide[:, :, -halo:] = wide[:, :, halo : 2 * halo]
    return wide


def joined(parts: Sequence[Tensor], halo: int) -> Tensor:
    """The parts' channels side by side, with a halo that is no wider than they are."""
    if len(parts) == 1 and not halo:
        return parts[0].contiguous()
    channels = [part.shape[-1] for part in parts]
    wide, room = _with_halo(parts[0], sum(channels), halo)
    for place, part in zip(room.split(channels, dim=-1), parts, strict=True):
        place.copy_(part)
    return wrap(wide, halo)


def _margins(weight: Tensor, is_global: bool) -> tuple[int, tuple[int, int]]:
    """The longitudes that are copied round, and the zeros beyond each axis."""
    halo = weight.shape[-1] // 2
    return (halo, (halo, 0)) if is_global else (0, (halo, halo))


def _planes(images: Tensor) -> Tensor:
    return images.permute(0, 3, 1, 2)


def convolve(parts: Sequence[Tensor], weight: Tensor, bias: Tensor, is_global: bool) -> Tensor:
    """ReLU(convolution + bias) of the parts' channels side by side. Autograd cannot follow it: see `slopes`."""
    halo, zeros = _margins(weight, is_global)
    planes, fused = _planes(joined(parts, halo)), torch.ops.mkldnn._convolution_pointwise
    output = fused(planes, weight, bias, zeros, (1, 1), (1, 1), 1, "relu", [], "")
    return output.permute(0, 2, 3, 1).detach()  # not a view, which autograd would guard


def slopes(
    parts: Sequence[Tensor], weight: Tensor, is_global: bool, output: Tensor, slope: Tensor, of_parts: bool
) -> Sequence[Tensor | None]:
    """From the slope of a loss along the `output` of `convolve`, its slopes along the weight, bias and each part.

    A part's slope is the output's, convolved with the kernel turned round. The part, in the role of that convolution's
    output, gives the turned kernel's slope. So only the output's slope needs a halo, and nothing is joined or split.
    """
    halo, zeros = _margins(weight, is_global)
    wide, room = _with_halo(output, len(weight), halo * of_parts)
    torch.ops.aten.threshold_backward(slope, output, 0, grad_input=room)  # back through the ReLU
    bias_slope = room.flatten(0, 1).sum(0).float().sum(0)
    if not of_parts:  # the first layer, whose odd number of channels is slow in the role of outputs
        weight_slope = conv2d_weight(_planes(joined(parts, halo)), weight.shape, _planes(room), padding=zeros)
        return weight_slope, bias_slope, *[None] * len(parts)
    planes = _planes(wrap(wide, halo))
    kernels = weight.transpose(0, 1).flip(2, 3).split([part.shape[-1] for part in parts])
    of_kernels = [
        conv2d_weight(planes, kernel.shape, _planes(part), padding=zeros)
        for kernel, part in zip(kernels, parts, strict=True)
    ]
    part_slopes = [functional.conv2d(planes, kernel, padding=zeros).permute(0, 2, 3, 1) for kernel in kernels]
    return torch.cat(of_kernels).flip(2, 3).transpose(0, 1), bias_slope, *part_slopes
