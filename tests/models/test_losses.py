import numpy as np
import pytest
import scoringrules
import torch
from scipy import stats

from poet_hpc.config.model import ModelConfig
from poet_hpc.fields.contract import InputField, Schema
from poet_hpc.models import Calendar, ModelSpec
from poet_hpc.models.losses import LOSSES, Loss, normal_crps


def loss_on(name, latitude, columns, anomaly=False):
    field = InputField(name="tp", units="mm/day", nonnegative=True, mean=2.0)
    axes = {"latitude": latitude, "longitude": list(range(columns)), "is_global": False}
    schema = Schema(target="tp", fields=[field], static=[], leads=[24], lead_units="hours", period="1d", **axes)
    calendar = Calendar.of(np.array(["2001-01-01"], "datetime64[s]"), trend=False)
    spec = ModelSpec(model=ModelConfig(anomaly=anomaly), data=schema, calendar=calendar, seed=0, training_members=2)
    return Loss(name, spec)


def summed_loss(name, members, observed, latitude):
    return loss_on(name, latitude, members.shape[-1]).of_leads(members.flatten(-2), observed.flatten(-2)).sum()


def judged(name, members, observed):
    fair, plain = (scoringrules.crps_ensemble(observed, members, 1, estimator=kind) for kind in ("fair", "nrg"))
    gaussian = scoringrules.crps_normal(observed, members.mean(1), members.std(1, ddof=1))
    return {"acrps": fair, "crps": plain, "almost_fair": 0.95 * fair + 0.05 * plain, "gaussian": gaussian}[name]


@pytest.mark.parametrize("size", [2, 9, 40])
@pytest.mark.parametrize("name", LOSSES)
def test_losses_equal_scoringrules_over_the_observed_points(name, size):
    random = np.random.default_rng(0)
    members = (290 + random.normal(size=(3, size, 2, 4, 5))).astype("f4")
    observed = (290 + random.normal(size=(3, 2, 4, 5))).astype("f4")
    observed[random.random(observed.shape) < 0.3] = np.nan
    latitude = [80, 60, 30, 0]
    area = np.cos(np.deg2rad(latitude))[:, None] / np.cos(np.deg2rad(latitude)).mean()
    tensor = torch.tensor(members, requires_grad=True)
    loss = summed_loss(name, tensor, torch.tensor(observed), latitude)
    loss.backward()
    assert loss.item() == pytest.approx(np.nansum(judged(name, members.astype("f8"), observed) * area), rel=1e-5)
    assert tensor.grad.isfinite().all()
    assert not tensor.grad.movedim(1, -1)[np.isnan(observed)].any()


@pytest.mark.parametrize("name", LOSSES)
def test_members_that_all_agree_have_finite_gradients(name):
    members = torch.ones(1, 3, 1, 2, 2, dtype=torch.bfloat16, requires_grad=True)
    loss = summed_loss(name, members, torch.zeros(1, 1, 2, 2), [1, -1])
    loss.backward()
    assert loss.dtype == torch.float32
    assert loss.item() == pytest.approx(4, abs=1e-4)
    assert members.grad.isfinite().all()


def test_the_loss_of_all_scales_is_the_weighted_sum_of_each_views_fair_score():
    random = np.random.default_rng(0)
    members, observed = random.gamma(1, 2, (2, 5, 3, 8, 12)), random.gamma(1, 2, (2, 3, 8, 12))

    def fair(view):
        return scoringrules.crps_ensemble(view(observed), view(members), 1, estimator="fair").sum()

    steps = sum(fair(lambda maps, axis=axis: np.diff(maps, axis=axis)) for axis in (-1, -2))
    boxes = 16 * fair(lambda maps: maps.reshape(*maps.shape[:-2], 2, 4, 3, 4).mean((-1, -3)))
    area, roots = 96 * fair(lambda maps: maps.mean((-1, -2))), fair(lambda maps: np.sqrt(2 * (maps + 0.002)))
    loss, maps = loss_on("acrps", [0] * 8, 12, anomaly=True), torch.tensor(observed).float().flatten(-2)
    summed = loss.of_leads(torch.tensor(members).float().flatten(-2), maps).sum()
    assert summed.item() == pytest.approx(fair(np.asarray) + steps + (boxes + area) / 2 + roots, rel=1e-5)
    totals = loss.of_totals(torch.tensor(members).sum(2, keepdim=True).flatten(-2), maps).sum()
    assert totals.item() == pytest.approx(fair(lambda maps: maps.sum(-3)) / 2, rel=1e-5)


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)])
def test_the_censored_normal_score_is_that_of_many_censored_quantiles(lower, upper):
    random = np.random.default_rng(0)
    mean, scale, observed = (
        random.normal(size=20),
        random.uniform(0.2, 2, 20),
        random.normal(size=20).clip(lower, upper),
    )
    members = stats.norm(mean, scale).ppf((np.arange(2000)[:, None] + 0.5) / 2000).clip(lower, upper)
    expected = scoringrules.crps_ensemble(observed, members, 0, estimator="qd")
    np.testing.assert_allclose(
        normal_crps(*map(torch.tensor, (mean, scale, observed)), lower, upper), expected, atol=1e-4
    )
