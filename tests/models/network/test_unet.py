import numpy as np
import pytest
import torch

from poet_hpc.models.losses import LOSSES
from poet_hpc.models.network import unet
from poet_hpc.models.network.unet import EarthConv, UNetTransformer, convolve
from tools.plain_network import plain_acrps, plain_network


def output_of(network, inputs):
    """With the channels first, as in the paper."""
    return network(inputs.movedim(2, -1))[..., 0]


def busy_network(channels, grid, is_global):
    """With weights at which attention and every level matter."""
    torch.manual_seed(0)
    network = UNetTransformer(channels, grid, is_global)
    for name, weight in network.named_parameters():
        if "norm" in name:
            weight.data += 0.2 * torch.randn_like(weight)
        elif weight.ndim == 4:
            torch.nn.init.kaiming_normal_(weight)
    return network


def test_it_computes_what_the_published_poet_does(real_data):
    reference = {key: torch.tensor(value).float() for key, value in np.load(real_data / "poet_reference.npz").items()}
    network = UNetTransformer(5, (25, 36), is_global=True)
    network.load_state_dict({key: value for key, value in reference.items() if "." in key})
    inputs, area = reference["input"].requires_grad_(), reference["latitude"].deg2rad().cos()[:, None]
    output = output_of(network, inputs)[:, :, None]
    loss = (LOSSES["acrps"](output.transpose(0, 1) - reference["observation"]) * area / area.mean()).mean()
    loss.backward()
    torch.testing.assert_close(output, reference["output"], atol=1e-5, rtol=0)
    torch.testing.assert_close(loss, reference["loss"], atol=1e-5, rtol=0)
    gradient = reference["input_gradient"]
    torch.testing.assert_close(inputs.grad, gradient, atol=1e-5 * gradient.abs().max(), rtol=0)


def test_the_papers_shape_has_the_papers_parameters():
    assert sum(weight.numel() for weight in UNetTransformer(22, (73, 144), True).parameters()) == 880_993


@pytest.mark.parametrize(("grid", "is_global"), [((25, 36), True), ((14, 12), True), ((13, 19), False)])
def test_output_loss_and_gradients_equal_the_papers_equations(grid, is_global):
    network = busy_network(3, grid, is_global)
    inputs, observed = torch.randn(2, 4, 3, *grid, requires_grad=True), torch.randn(2, 1, *grid)
    ours, plain = output_of(network, inputs), plain_network(dict(network.named_parameters()), inputs, is_global)
    losses = (
        LOSSES["acrps"]((ours - observed).transpose(0, 1)).sum(),
        plain_acrps(plain, observed[:, 0]).sum(),
    )
    gradients = [torch.autograd.grad(loss, [inputs, *network.parameters()]) for loss in losses]
    for mine, theirs in [(ours, plain), losses, *zip(*gradients, strict=True)]:
        torch.testing.assert_close(mine, theirs, atol=2e-5 * theirs.abs().max().item(), rtol=0)


def test_computing_attention_again_keeps_less_and_changes_no_gradient(monkeypatch):
    network, inputs, gradients, kept = busy_network(3, (13, 19), True), torch.randn(1, 4, 3, 13, 19), [], []
    for least in (0, np.inf):
        monkeypatch.setattr(unet, "RECOMPUTED_FROM", least)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x):
            output = output_of(network, inputs)
        gradients.append(torch.autograd.grad(output.square().sum(), list(network.parameters())))
        kept.append(sum(sizes))
    torch.testing.assert_close(*gradients, atol=0, rtol=0)
    assert kept[0] < kept[1]


@pytest.mark.parametrize("is_global", [True, False])
@pytest.mark.parametrize("grid", [(1, 1), (1, 7), (2, 2), (4, 5), (9, 1), (3, 30)])
def test_any_grid_works(grid, is_global):
    inputs = torch.randn(2, 3, 2, *grid, requires_grad=True)
    output = output_of(busy_network(2, grid, is_global), inputs)
    output.sum().backward()
    assert output.shape == (2, 3, *grid)
    assert inputs.grad.isfinite().all()
    assert inputs.grad.any()


@pytest.mark.parametrize("is_global", [True, False])
def test_only_a_global_grid_joins_its_ends(is_global):
    torch.manual_seed(0)
    inputs = torch.randn(1, 2, 2, 8, 120, requires_grad=True)
    output_of(UNetTransformer(2, (8, 120), is_global), inputs)[..., 0].sum().backward()
    assert bool(inputs.grad[..., -1].any()) == is_global


def test_bfloat16_gives_float32_that_is_close():
    network, inputs = busy_network(3, (13, 24), True), torch.randn(1, 4, 3, 13, 24)
    exact, rough = output_of(network, inputs), output_of(network, inputs.bfloat16())
    assert rough.dtype == torch.float32
    assert 0 < (rough - exact).std() < 0.03 * exact.std()


def by_definition(layer, images, is_global):
    """A sum over the kernel's taps of shifted images, in float64."""
    height, width = images.shape[1:3]
    total, reach = layer.bias.double(), layer.kernel_size[0] // 2
    for row, column in np.ndindex(layer.kernel_size):
        rows, columns = torch.arange(height) + row - reach, torch.arange(width) + column - reach
        inside = (rows == rows % height)[:, None] & ((columns == columns % width) | is_global)
        shifted = images.double()[:, rows % height][:, :, columns % width] * inside[..., None]
        total = total + shifted @ layer.weight[:, :, row, column].double().T
    return total.relu()


@pytest.mark.parametrize("is_global", [True, False])
@pytest.mark.parametrize("grid", [(1, 1), (2, 2), (1, 7), (30, 1), (14, 3), (7, 9)])
def test_convolutions_follow_the_definition(grid, is_global):
    torch.manual_seed(0)
    first, second, images = EarthConv(5, 4, 5, is_global), EarthConv(4, 3, 5, is_global), torch.randn(2, *grid, 5)
    exact = by_definition(second, by_definition(first, images, is_global), is_global)
    torch.testing.assert_close(convolve([first, second], images), exact.float())
