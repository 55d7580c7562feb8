import pytest
import torch

from poet_hpc.models.network import light
from poet_hpc.models.network.light import LightTransformer


def influence(grid, is_global, at):
    """Which inputs (sequence, lead, latitude, longitude) move the outputs `at`."""
    torch.manual_seed(0)
    inputs = torch.randn(2, 3, *grid, 2, requires_grad=True)
    outputs = LightTransformer(2, grid, is_global, 4)(inputs)
    assert outputs.shape == (2, 3, *grid, 4)
    outputs[at].square().sum().backward()
    return inputs.grad.any(-1)


@pytest.mark.parametrize("is_global", [True, False])
@pytest.mark.parametrize("grid", [(1, 1), (1, 7), (4, 5), (17, 3), (33, 35)])
def test_on_any_grid_a_lead_sees_all_of_its_own_member_and_nothing_of_another(grid, is_global):
    moved = influence(grid, is_global, (0, 0))
    assert moved[0].all()
    assert not moved[1].any()


@pytest.mark.parametrize("is_global", [True, False])
def test_only_a_global_grid_joins_its_ends(is_global):
    assert bool(influence((4, 64), is_global, (0, 0, 0, 0))[..., -1].any()) == is_global


def test_no_weight_belongs_to_a_grid_point():
    small, large = (LightTransformer(22, grid, True, 16).state_dict() for grid in ((73, 144), (721, 1440)))
    assert [weight.shape for weight in small.values()] == [weight.shape for weight in large.values()]


def test_few_leads_get_the_attention_that_torch_gives_many(monkeypatch):
    torch.manual_seed(0)
    network, inputs = LightTransformer(2, (4, 5), False, 4), 3 * torch.randn(2, 5, 4, 5, 2)
    term_by_term = network(inputs)
    monkeypatch.setattr(light, "FEW_LEADS", 0)
    torch.testing.assert_close(term_by_term, network(inputs))
