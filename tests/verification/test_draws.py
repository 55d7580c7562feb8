"""Several draws of each raw member, and forecasts of one member."""

from itertools import combinations

import numpy as np
import pytest
import xarray as xr

import poet_hpc
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_forecasts
from poet_hpc.reports import judge
from poet_hpc.verification import TooFewMembersError, size_audit
from poet_hpc.verification.scoring import score
from poet_hpc.verification.verify import write_results
from tests.ingest.desk import ensemble
from tests.verification.ensembles import World, start_dates

DRAWS = 4


def drawn(raw, noise, draws=DRAWS):
    """Each raw member with noise of its own, several times."""
    members = []
    for member in raw.member.values:
        for draw in range(draws):
            random = np.random.default_rng([member, draw])
            values = raw.sel(member=member) + noise * random.normal(size=raw.isel(member=0).shape).astype("f4")
            members.append(values.assign_coords(member=member * draws + draw))
    return xr.concat(members, "member").transpose(*raw.dims).assign_attrs(raw.attrs, poet_hpc_draws=draws)


def overall(scores):
    return scores.sel(basis="values", region="global")


@pytest.fixture(scope="module")
def world():
    return World(start_dates(12), longitude=range(24))


def test_fair_scores_are_means_over_pairs_of_different_raw_members():
    world = World(start_dates(4), longitude=range(6))
    forecast = drawn(world.ensemble(3), 0.5).sel(member=[9, 0, 1, 2, 5, 4, 3])  # families of 4, 2 and 1
    errors = forecast - world.observations
    weights = np.cos(np.radians(forecast.latitude))
    fair = [forecast.sel(member=[a, b]) for a, b in combinations(forecast.member.values, 2) if a // DRAWS != b // DRAWS]
    distance = np.mean([abs(pair.diff("member")).weighted(weights).mean() for pair in fair])
    variance = np.mean([(pair.diff("member") ** 2 / 2).weighted(weights).mean() for pair in fair])
    scores = overall(score({"drawn": forecast}, world.observations)).squeeze()
    assert scores.acrps_overall == pytest.approx(float(abs(errors).weighted(weights).mean()) - distance / 2, rel=1e-5)
    assert scores.spread_overall == pytest.approx(np.sqrt(variance), rel=1e-5)
    assert scores.independent_members == 3


def test_draws_score_as_independent_members_of_the_same_distribution_do(world):
    draws = drawn(world.ensemble(3, spread=0.95), np.sqrt(1 - 0.95**2))
    unmarked = draws.drop_attrs(deep=False).assign_attrs(units="K")
    forecasts = {"draws": draws, "independent": world.ensemble(40), "unmarked": unmarked}
    scores = overall(score(forecasts, world.observations)).sel(event="above normal")
    for name in ("acrps", "rps", "brier", "twcrps", "energy", "variogram", "spread_error", "spread_error_step"):
        fair, expected, unfair = scores[f"{name}_overall"].values
        assert fair == pytest.approx(expected, rel=0.03), name
        assert unfair != pytest.approx(expected, rel=0.07), name
    np.testing.assert_allclose(scores.rank_histogram_overall.sel(forecast="draws")[:4], 1 / 4, atol=0.015)


def test_all_draws_of_a_single_forecast_are_independent(world):
    draws = world.ensemble(5)
    scores = overall(score({"a": draws, "b": draws.assign_attrs(poet_hpc_draws=50)}, world.observations))
    assert scores.acrps_overall[0] == scores.acrps_overall[1]


def test_one_member_is_a_certain_forecast(world, tmp_path):
    single = world.ensemble(1)
    forecasts = {
        "model": world.ensemble(5, poet_hpc_model_kind="trajectory"),
        "bias": single.assign_attrs(poet_hpc_model_kind="bias"),
        "raw": single + 1,
    }
    scores = score(forecasts, world.observations, reference="raw", thresholds=["280 K"])
    one = overall(scores).sel(forecast="bias", event="above 280 K")
    weights = np.cos(np.radians(single.latitude))
    assert one.acrps_overall == pytest.approx(float(abs(single - world.observations).weighted(weights).mean()))
    is_wrong = (single > 280) != (world.observations > 280)
    assert one.brier_overall == pytest.approx(float(is_wrong.weighted(weights).mean()))
    verdict = " ".join(judge(scores).sentences())
    assert "'model' beats the baseline 'bias'" in verdict
    assert "n/a" not in verdict
    assert write_results(scores, tmp_path, report=False)["raw"]["spread_error"] is None


@pytest.mark.parametrize("name", ["all.nc", "{start}.nc", "all.zarr"])
def test_files_keep_the_draws(tmp_path, name):
    forecast = ensemble("t2m", "K", 280, members=6, poet_hpc_draws=3)
    files = poet_hpc.save(forecast, tmp_path / name)
    assert open_forecasts(files).t2m.attrs["poet_hpc_draws"] == 3
    with xr.open_dataset(files[0]) as stored:
        assert stored.attrs["poet_hpc_draws"] == stored.t2m.attrs["poet_hpc_draws"] == 3


def test_grib_says_that_it_loses_the_draws(tmp_path, caplog):
    poet_hpc.save(ensemble("t2m", "K", 280, members=6, poet_hpc_draws=3), tmp_path / "all.grib2")
    assert "GRIB cannot record" in caplog.text


def test_pieces_with_different_draws_are_refused():
    pieces = [ensemble("t2m", "K", 280, starts=[f"200{draws}-03-10"], poet_hpc_draws=draws) for draws in (1, 2)]
    with pytest.raises(UserError, match="same --draws"):
        open_forecasts(pieces)


def test_an_audit_counts_raw_members_and_takes_a_finer_grid(world, tmp_path, monkeypatch):
    monkeypatch.setattr(size_audit, "draw_audit", lambda *_: None)
    raw = world.ensemble(9, spread=0.8)

    def model(given):
        fine = raw.sel(init_time=given.init_time, member=given.member)
        return drawn(fine, 0.6)

    result = size_audit.audit(model, raw.isel(longitude=[0, 12, 23]).to_dataset(), world.observations, tmp_path)
    assert (result["outcome"], result["draws"]) == ("independent", DRAWS)
    assert [one["members"] for one in result["sizes"]] == [3, 9]
    np.testing.assert_allclose([one["acrps"] for one in result["sizes"]], 1 / np.sqrt(np.pi), rtol=0.03)
    np.testing.assert_allclose([one["spread_error"] for one in result["sizes"]], 1, atol=0.03)


def test_an_audit_of_a_single_forecast_counts_draws(world, tmp_path):
    single = world.ensemble(1, spread=0).to_dataset()
    result = size_audit.audit(lambda given: drawn(given.t2m, 1, 20), single, world.observations, tmp_path)
    assert result["passed"]
    assert [one["members"] for one in result["sizes"]] == [3, 9, 20]
    assert result["verdict"][1].startswith("With 3 draws")
    np.testing.assert_allclose([one["acrps"] for one in result["sizes"]], 1 / np.sqrt(np.pi), rtol=0.03)
    with pytest.raises(TooFewMembersError, match="gives 1 for its one member"):
        size_audit.audit(lambda given: given.t2m, single, world.observations, tmp_path)
