import numpy as np
import pytest
import torch

from poet_hpc.models.network import convolution, onednn
from poet_hpc.models.network.convolution import EarthConv, convolve


@pytest.fixture
def without_onednn(monkeypatch):
    """The way that a GPU takes."""
    monkeypatch.setattr(onednn, "serves", lambda images: False)


@pytest.fixture
def winograd(monkeypatch):
    """At any size."""
    monkeypatch.setattr(convolution, "WINOGRAD_FROM", 0)
    monkeypatch.setattr(convolution, "WINOGRAD_OUTPUTS", 0)


def by_definition(layer, images):
    """A sum over the kernel's taps of shifted images, in float64."""
    height, width = images.shape[1:3]
    total = layer.bias.double()
    for row, column in np.ndindex(layer.kernel_size):
        rows, columns = torch.arange(height) + row - layer.halo, torch.arange(width) + column - layer.halo
        inside = (rows == rows % height)[:, None] & ((columns == columns % width) | layer.is_global)
        shifted = images.double()[:, rows % height][:, :, columns % width] * inside[..., None]
        total = total + shifted @ layer.weight[:, :, row, column].double().T
    return total.relu()


def way_of(output):
    return output.grad_fn.way.__name__.split(".")[-1] if hasattr(output.grad_fn, "way") else "torch"


def check(grid, size, is_global, is_first_layer=False):
    """Returns the way that the slopes took."""
    torch.manual_seed(0)
    layers = [EarthConv(5, 4, size, grid, is_global), EarthConv(4, 3, size, grid, is_global)]
    parts = [torch.randn(2, *grid, channels, requires_grad=not is_first_layer) for channels in (2, 3)]
    ours, exact = convolve(layers, *parts), by_definition(layers[1], by_definition(layers[0], torch.cat(parts, -1)))
    slope, sources = torch.randn_like(ours), [*layers[0].parameters(), *layers[1].parameters()]
    sources += [] if is_first_layer else parts
    slopes = [torch.autograd.grad(output, sources, slope.to(output.dtype)) for output in (ours, exact)]
    for mine, theirs in [(ours, exact.float()), *zip(*slopes, strict=True)]:
        torch.testing.assert_close(mine, theirs, atol=1e-5 * theirs.abs().max().item(), rtol=0)
    return way_of(ours)


@pytest.mark.parametrize("is_global", [True, False])
@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("grid", [(1, 1), (2, 2), (1, 7), (4, 5), (30, 1), (14, 3), (2, 15), (7, 9)])
def test_small_convolutions_and_their_slopes_follow_the_definition(grid, size, is_global):
    assert check(grid, size, is_global) != "winograd"


@pytest.mark.parametrize("is_global", [True, False])
def test_a_first_layer_gives_the_slopes_of_its_weights_alone(is_global):
    assert check((7, 9), 5, is_global, is_first_layer=True) == "onednn"


@pytest.mark.parametrize("is_global", [True, False])
@pytest.mark.parametrize("grid", [(14, 3), (7, 9)])
@pytest.mark.usefixtures("without_onednn")
def test_torchs_own_convolution_follows_the_definition(grid, is_global):
    assert check(grid, 5, is_global) == "torch"


@pytest.mark.parametrize("is_global", [True, False])
@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("grid", [(6, 6), (7, 9), (8, 12), (17, 7), (25, 10)])
@pytest.mark.usefixtures("winograd")
def test_winograd_and_its_slopes_follow_the_definition(grid, size, is_global):
    assert check(grid, size, is_global) == "winograd"


@pytest.mark.parametrize("is_first_layer", [True, False])
@pytest.mark.usefixtures("winograd")
def test_winograd_may_take_the_images_one_by_one(is_first_layer, monkeypatch):
    monkeypatch.setattr("poet_hpc.models.network.winograd.VALUES_AT_ONCE", 1)
    assert check((7, 9), 5, True, is_first_layer) == "winograd"


def test_winograd_takes_the_papers_grid_but_not_a_quarter_of_a_degree():
    def suits(*grid):
        return EarthConv(16, 16, 5, grid, True).suits_winograd(torch.empty(2, *grid, 16, device="meta"))

    assert suits(73, 144)
    assert not suits(721, 1440)


@pytest.mark.parametrize("capability", ["AVX2", "AVX512"])
@pytest.mark.usefixtures("winograd")
def test_each_kind_of_processor_gets_the_same_slopes(capability, monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    assert check((17, 7), 5, True) == "winograd"


@pytest.mark.parametrize("is_global", [True, False])
def test_a_convolution_without_slopes_follows_the_definition(is_global):
    layer, images = EarthConv(3, 4, 5, (7, 9), is_global), torch.randn(2, 7, 9, 3)
    with torch.inference_mode():
        torch.testing.assert_close(convolve([layer], images), by_definition(layer, images).float())


@pytest.mark.usefixtures("winograd")
def test_not_even_rounding_passes_between_images():
    layer, images = EarthConv(3, 4, 5, (7, 9), True), torch.randn(3, 7, 9, 3)
    before = convolve([layer], images)
    images[1] = torch.nan
    assert torch.equal(convolve([layer], images)[::2], before[::2])


@pytest.mark.usefixtures("winograd")
def test_a_gpu_gets_the_librarys_convolution():
    layer = EarthConv(3, 4, 5, (7, 9), True).to("meta")
    assert way_of(convolve([layer], torch.empty(3, 7, 9, 3, device="meta"))) == "torch"
