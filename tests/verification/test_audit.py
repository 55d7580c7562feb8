import json

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri

from poet_hpc.errors import UserError
from poet_hpc.idealized.gaussian import GaussianEnsemble
from poet_hpc.verification import size_audit as auditing
from tests.verification.ensembles import World, start_dates


@pytest.fixture(scope="module")
def data():
    world = World(start_dates(6), longitude=range(20))
    return world.ensemble(28).to_dataset(), world.observations


def test_a_model_with_noise_keyed_on_the_member_passes_and_is_called_on_disjoint_subsets(data, tmp_path, monkeypatch):
    monkeypatch.setattr(auditing, "VALUES_PER_CALL", 20_000)
    calls = []

    def model(given):
        calls.append(given.t2m)
        return given.t2m + 0.1 * np.sin(given.member)

    result = auditing.audit(model, *data, tmp_path)
    assert result["size_independent"] is True
    assert json.loads((tmp_path / "audit.json").read_text()) == result
    assert (tmp_path / "audit.png").read_bytes().startswith(b"\x89PNG")
    assert [(one["members"], one["subsets"]) for one in result["sizes"]] == [(3, 9), (9, 3), (28, 1)]
    np.testing.assert_allclose([one["acrps"] for one in result["sizes"]], 1 / np.sqrt(np.pi), rtol=0.03)
    assert {tuple(c.member.values) for c in calls if len(c.member) == 9} == {tuple(range(k, k + 9)) for k in (0, 9, 18)}
    assert max(call.size for call in calls) <= 20_000


def test_the_calibration_that_games_acrps_fails_with_the_scores_that_theory_predicts(data, tmp_path):
    b, c = GaussianEnsemble(3).optimum("acrps")

    def model(given):
        mean = given.t2m.mean("member")
        return c * (given.t2m - mean) + b * (mean - 280) + 280

    result = auditing.audit(model, *data, tmp_path)
    assert result["size_independent"] is False
    assert not result["direct_tests"]["changing_one_member"]["passed"]
    assert "depends on ensemble size" in result["verdict"][0]
    assert (result["outcome"], result["passed"]) == ("trap", False)
    for one in result["sizes"]:
        expected = GaussianEnsemble(one["members"]).expected(b, c)
        np.testing.assert_allclose(
            [one["acrps"], one["spread_error"]], [expected["acrps"], expected["spread_error"]], 0.04
        )
    assert result["sizes"][0]["intervals"]["acrps_change"][1] < 0


@pytest.mark.parametrize(
    ("model", "failed"),
    [
        (lambda given: given.t2m + 0.002 * (given.t2m.mean("member") - 280), "changing_one_member"),
        (lambda given: given.t2m + xr.DataArray(np.arange(given.sizes["member"]) % 2, dims="member"), "adding_members"),
    ],
)
def test_slight_coupling_and_noise_tied_to_position_are_caught(data, tmp_path, model, failed):
    result = auditing.audit(model, data[0].isel(member=range(4)), data[1], tmp_path)
    assert [name for name, test in result["direct_tests"].items() if not test["passed"]] == [failed]


def test_missing_points_and_too_few_months_still_give_a_verdict(data, tmp_path):
    forecasts = data[0].isel(init_time=[0, 1], member=range(3))
    result = auditing.audit(lambda given: given.t2m.where(given.longitude > 3), forecasts, data[1], tmp_path)
    assert result["size_independent"] is True
    assert result["sizes"][0]["intervals"]["acrps"] is None
    assert "too few for intervals" in result["verdict"][-1]


def test_a_coupling_design_fails_even_where_the_direct_tests_find_nothing(data, tmp_path):
    forecasts = data[0].isel(member=range(3))
    result = auditing.audit(lambda given: given.t2m, forecasts, data[1], tmp_path, couples_members=True)
    assert result["size_independent"] is False
    assert all(test["passed"] for test in result["direct_tests"].values())
    assert "too weakly to measure" in result["verdict"][0]


def test_two_members_are_refused(data, tmp_path):
    with pytest.raises(UserError, match="at least 3 members"):
        auditing.audit(lambda given: given.t2m, data[0].isel(member=[0, 1]), data[1], tmp_path)


def calibrated(given, spread=1.0):
    """The true distribution of the observation, given the mean of K members: its signal, and what is left unknown."""
    size, mean = given.sizes["member"], given.t2m.mean("member")
    return 280 + (mean - 280) * size / (size + 1) + spread * np.sqrt((size + 2) / (size + 1)) * (given.t2m - mean)


def size_aware(given):
    """The same with less spread, since spread/error allows for a sampling error that this mean does not have."""
    return calibrated(given, np.sqrt(given.sizes["member"] / (given.sizes["member"] + 1)))


def evenly_spaced(given):
    """Quantiles of the true distribution, given the mean of the members."""
    size = given.sizes["member"]
    levels = xr.DataArray(ndtri((np.arange(size) + 0.5) / size), {"member": given.member})
    return calibrated(given, 0) + np.sqrt((size + 2) / (size + 1)) * levels


@pytest.mark.parametrize(
    ("model", "flags", "outcome", "words"),
    [
        (size_aware, {}, "honest", "It passes, since the dependence is honest"),
        (evenly_spaced, {"couples_members": True}, "honest", "Compare it by plain CRPS"),
        (size_aware, {"games_fair_scores": True}, "trap", "is not fair"),
        (lambda given: calibrated(given, 0.5), {}, "unreliable", "under-dispersive with 3 and 9 members"),
        (lambda given: calibrated(given, 1.6), {}, "trap", "% lower with 3 members than with 9"),
        (lambda given: calibrated(given, 1.6), {"couples_members": True}, "unreliable", "it is over-dispersive"),
    ],
)
def test_honest_dependence_is_told_from_the_trap(data, tmp_path, monkeypatch, model, flags, outcome, words):
    monkeypatch.setattr(auditing, "draw_audit", lambda *_: None)
    result = auditing.audit(model, data[0].isel(member=range(9)), data[1], tmp_path, **flags)
    assert (result["outcome"], result["passed"], result["size_independent"]) == (outcome, outcome == "honest", False)
    assert words in result["verdict"][0]
