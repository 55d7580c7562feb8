import numpy as np
import pytest
import torch

from poet_hpc.models.losses import Loss
from poet_hpc.models.network import attention, convolution
from poet_hpc.models.network.inputs import Standardiser
from poet_hpc.models.network.unet import UNetTransformer
from tools.plain_network import plain_acrps, plain_network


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
    output = network(inputs)[:, :, None]
    loss = (
        Loss("acrps").of_leads(output, reference["observation"], area / area.mean()).sum()
        / reference["observation"].numel()
    )
    loss.backward()
    torch.testing.assert_close(output, reference["output"], atol=1e-5, rtol=0)
    torch.testing.assert_close(loss, reference["loss"], atol=1e-5, rtol=0)
    gradient = reference["input_gradient"]
    torch.testing.assert_close(inputs.grad, gradient, atol=1e-5 * gradient.abs().max(), rtol=0)


def test_winograd_too_computes_what_the_published_poet_does(real_data, monkeypatch):
    monkeypatch.setattr(convolution, "WINOGRAD_FROM", 0)
    reference = {key: torch.tensor(value).float() for key, value in np.load(real_data / "poet_reference.npz").items()}
    network = UNetTransformer(5, (25, 36), is_global=True)
    network.load_state_dict({key: value for key, value in reference.items() if "." in key})
    torch.testing.assert_close(network(reference["input"])[:, :, None], reference["output"], atol=1e-5, rtol=0)


def test_the_papers_shape_has_the_papers_parameters():
    assert sum(weight.numel() for weight in UNetTransformer(22, (73, 144), True).parameters()) == 880_993


@pytest.mark.parametrize(("grid", "is_global"), [((25, 36), True), ((14, 12), True), ((13, 19), False)])
def test_output_loss_and_gradients_equal_the_papers_equations(grid, is_global):
    network = busy_network(3, grid, is_global)
    inputs, observed = torch.randn(2, 4, 3, *grid, requires_grad=True), torch.randn(2, 1, *grid)
    ours, plain = network(inputs), plain_network(dict(network.named_parameters()), inputs, is_global)
    losses = (
        Loss("acrps").of_leads(ours[:, :, None], observed, torch.ones(1)).sum(),
        plain_acrps(plain, observed[:, 0]).sum(),
    )
    gradients = [torch.autograd.grad(loss, [inputs, *network.parameters()]) for loss in losses]
    for mine, theirs in [(ours, plain), losses, *zip(*gradients, strict=True)]:
        torch.testing.assert_close(mine, theirs, atol=2e-5 * theirs.abs().max().item(), rtol=0)


def test_computing_attention_again_keeps_less_and_changes_no_gradient(monkeypatch):
    network, inputs, gradients, kept = busy_network(3, (13, 19), True), torch.randn(1, 4, 3, 13, 19), [], []
    for least in (0, np.inf):
        monkeypatch.setattr(attention, "RECOMPUTED_FROM", least)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x):
            output = network(inputs)
        gradients.append(torch.autograd.grad(output.square().sum(), list(network.parameters())))
        kept.append(sum(sizes))
    torch.testing.assert_close(*gradients, atol=0, rtol=0)
    assert kept[0] < kept[1]


@pytest.mark.parametrize("is_global", [True, False])
@pytest.mark.parametrize("grid", [(1, 1), (1, 7), (2, 2), (4, 5), (9, 1), (3, 30)])
def test_any_grid_works(grid, is_global):
    inputs = torch.randn(2, 3, 2, *grid, requires_grad=True)
    output = busy_network(2, grid, is_global)(inputs)
    output.sum().backward()
    assert output.shape == (2, 3, *grid)
    assert inputs.grad.isfinite().all()
    assert inputs.grad.any()


@pytest.mark.parametrize("is_global", [True, False])
def test_only_a_global_grid_joins_its_ends(is_global):
    torch.manual_seed(0)
    inputs = torch.randn(1, 2, 2, 8, 120, requires_grad=True)
    UNetTransformer(2, (8, 120), is_global)(inputs)[..., 0].sum().backward()
    assert bool(inputs.grad[..., -1].any()) == is_global


@pytest.mark.parametrize("grid", [(9, 13), (8, 12), (1, 7)])
def test_the_output_is_the_same_without_slopes(grid):
    network, inputs = busy_network(2, grid, True), torch.randn(2, 3, 2, *grid)
    with torch.inference_mode():
        predicted = network(inputs)
    torch.testing.assert_close(predicted, network(inputs))


def test_bfloat16_gives_float32_that_is_close():
    network, inputs = busy_network(3, (13, 24), True), torch.randn(1, 4, 3, 13, 24)
    exact, rough = network(inputs), network(inputs.bfloat16())
    assert rough.dtype == torch.float32
    assert 0 < (rough - exact).std() < 0.03 * exact.std()


def test_each_of_several_outputs_is_that_of_a_network_with_its_head_alone():
    several, single = UNetTransformer(3, (6, 8), True, outputs=2), UNetTransformer(3, (6, 8), True)
    inputs = torch.randn(2, 3, 3, 6, 8)
    for output in range(2):
        weights = several.state_dict()
        single.load_state_dict({name: w[output, None] if ".head." in name else w for name, w in weights.items()})
        torch.testing.assert_close(several(inputs)[:, :, output], single(inputs))


@pytest.mark.parametrize("is_global", [True, False])
def test_planes_are_standardised_broadcast_and_stacked(is_global):
    network = busy_network(5, (9, 12), is_global)
    fields, static, lead = 280 + 9 * torch.randn(2, 1, 3, 2, 9, 12), torch.rand(2, 9, 12), torch.rand(3, 1, 1, 1)
    fields[..., 0, 4, 5] = torch.nan
    mean, std, before = 280 + torch.randn(3, 2, 9, 12), torch.tensor([2.0, 3.0])[:, None, None], fields.clone()
    by_hand = torch.zeros(2, 3, 5, 9, 12)
    by_hand[:, :, :2] = ((fields[:, 0] - mean) / std).clamp(-4, 4).nan_to_num()
    by_hand[:, :, 2:4], by_hand[:, :, 4:] = static, lead
    output = network.from_planes([fields, static, lead], torch.float32, Standardiser(mean, std, 4))
    torch.testing.assert_close(output, network(by_hand)[:, None])
    torch.testing.assert_close(fields, before, equal_nan=True)
