"""The scores against other packages and plain loops."""

import numpy as np
import pytest
import scores
import scoringrules
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.verification.scoring import score
from tests.verification.ensembles import World, start_dates


@pytest.fixture(scope="module")
def case():
    world = World(start_dates(6))
    forecast, raw = world.ensemble(7, 1.1, 0.2), world.ensemble(4, 0.5, 1.0)
    observed = world.observations
    mask = np.arange(12).reshape(4, 3) % 2
    return forecast, raw, observed, score({"new": forecast, "raw": raw}, observed, reference="raw", land_sea_mask=mask)


def weights(field):
    return np.cos(np.radians(field.latitude))


def fair_crps(forecast, observed, **options):
    return scores.probability.crps_for_ensemble(
        forecast.astype(float), observed.astype(float), "member", method="fair", **options
    )


def other_years(field):
    """Each start minus the mean of the other years' starts on its day."""
    time = field.init_time
    others = (field.sel(init_time=(time.dt.month == t.dt.month) & (time != t)).astype(float) for t in time)
    return field - xr.concat([other.mean("init_time") for other in others], time)


@pytest.mark.parametrize("basis", ["values", "anomalies"])
def test_means_agree_with_the_scores_package(case, basis):
    forecast, _, observed, result = case
    if basis == "anomalies":
        forecast, observed = other_years(forecast), other_years(observed)
    forecast, observed = forecast.astype(float), observed.astype(float)
    scored = result.sel(forecast="new", basis=basis, region="global")
    for suffix, kept in {"": {"preserve_dims": "lead"}, "_overall": {}}.items():
        options = {"weights": weights(observed), **kept}
        rmse = scores.continuous.rmse(forecast.mean("member"), observed, **options)
        variance = forecast.var("member", ddof=1).weighted(weights(observed))
        spread = np.sqrt(variance.mean(set(observed.dims) - set(kept.values())))
        expected = {
            "acrps": fair_crps(forecast, observed, **options),
            "crps": scores.probability.crps_for_ensemble(forecast, observed, "member", method="ecdf", **options),
            "rmse": rmse,
            "bias": scores.continuous.additive_bias(forecast.mean("member"), observed, **options),
            "spread": spread,
            "spread_error": np.sqrt(8 / 7) * spread / rmse,
        }
        for metric, value in expected.items():
            np.testing.assert_allclose(scored[metric + suffix], value, atol=2e-6, err_msg=metric)
    ranks = scores.probability.rank_histogram(forecast, observed, "member", weights=weights(observed))
    np.testing.assert_allclose(scored.rank_histogram_overall, ranks, atol=1e-9)


def test_maps_regions_and_changes(case):
    forecast, raw, observed, result = case
    new, old = (fair_crps(f, observed, reduce_dims="init_time") for f in (forecast, raw))
    scored = result.sel(forecast="new", basis="values")
    np.testing.assert_allclose(scored.acrps_map, new, atol=1e-6)
    np.testing.assert_allclose(scored.acrps_map_change, new - old, atol=1e-6)
    land = xr.DataArray(np.arange(12).reshape(4, 3) % 2 == 1, dims=("latitude", "longitude"))
    tropics = new.latitude == 0
    for region, inside in {"tropics": tropics, "extratropics": ~tropics, "land": land, "sea": ~land}.items():
        expected = (new - old).weighted(weights(new) * inside).mean()
        np.testing.assert_allclose(scored.acrps_overall_change.sel(region=region), expected, atol=1e-6)


def test_tercile_rps_and_climatology_follow_their_definitions(case):
    forecast, _, observed, result = case
    sums = dict.fromkeys(["rps", "climate_rps", "acrps", "climate_acrps"], 0)
    for month in (1, 4, 7, 10):
        x, y = (a.sel(init_time=a.init_time.dt.month == month).values.astype(float) for a in (forecast, observed))
        edges = np.quantile(y, [1 / 3, 2 / 3], axis=0, method="midpoint")
        for year in range(6):
            for prefix, members in {"": x[year], "climate_": np.delete(y, year, 0)}.items():
                sums[f"{prefix}acrps"] += scoringrules.crps_ensemble(y[year], members, 0, estimator="pwm")
                # The fair RPS is the fair CRPS of the category numbers.
                truth, categories = (1.0 * (v > edges[0]) + (v > edges[1]) for v in (y[year], members))
                sums[f"{prefix}rps"] += scoringrules.crps_ensemble(truth, categories, 0, estimator="pwm")
    scored = result.sel(forecast="new", basis="values")
    np.testing.assert_allclose(scored.rps_map, sums["rps"] / 24, atol=1e-6)
    np.testing.assert_allclose(scored.rps_skill_map, 1 - sums["rps"] / (sums["climate_rps"] * 5 / 6 * 9 / 8), atol=1e-5)
    np.testing.assert_allclose(scored.acrps_skill_map, 1 - sums["acrps"] / sums["climate_acrps"], atol=1e-5)


def test_activity_is_the_ratio_of_standard_deviations(case):
    _, raw, observed, result = case
    for basis, pair in {"values": (raw, observed), "anomalies": (other_years(raw), other_years(observed))}.items():
        members, truth = (a.astype(float).var("init_time").weighted(weights(a)).mean() for a in pair)
        scored = result.activity_overall.sel(forecast="raw", basis=basis, region="global")
        np.testing.assert_allclose(scored, np.sqrt(members / truth), rtol=1e-4)


def test_a_value_missing_anywhere_is_left_out_for_all():
    world = World(start_dates(6))
    new, raw, observed = world.ensemble(5), world.ensemble(3, bias=2), world.observations
    observed.values[world.random.random(observed.shape) < 0.1] = np.nan
    raw[:, :, :, 0, 0] = np.nan
    raw[3, 1] = np.inf
    result = score({"new": new, "raw": raw}, observed, reference="raw")
    valid = observed.notnull() & np.isfinite(raw).all("member")
    assert (result.cases.sel(basis="values") == valid.sum("init_time")).all()
    scored = result.sel(forecast="new", region="global")
    enough = valid.groupby("init_time.month").sum().sel(month=valid.init_time.dt.month) >= 3
    for basis, pair in {
        "values": (new.where(valid), observed),
        "anomalies": (other_years(new.where(valid & enough)), other_years(observed.where(valid & enough))),
    }.items():
        expected = fair_crps(*pair, preserve_dims="all").weighted(weights(new)).mean()
        np.testing.assert_allclose(scored.acrps_overall.sel(basis=basis), expected, atol=1e-6)
    assert scored.acrps_map[..., 0, 0].isnull().all()
    assert scored.rps_skill_overall.notnull().all()


def test_only_common_starts_and_leads_count():
    world = World(start_dates(3), leads=3)
    new, raw = world.ensemble(5), world.ensemble(3)
    result = score({"new": new[::-1][2:], "raw": raw[1:, :, :2].T}, world.observations)
    expected = fair_crps(new[1:-2, :, :2], world.observations[1:-2, :2], weights=weights(new))
    np.testing.assert_allclose(result.acrps_overall[0, 0, 0], expected, atol=1e-6)
    assert (result.attrs["starts_left_out"], result.attrs["leads_left_out"]) == (3, 1)


def test_one_member_gets_what_is_defined():
    world = World(start_dates(4))
    single = world.ensemble(1)
    result = score({"one": single}, world.observations).sel(forecast="one", basis="values", region="global")
    error = abs(single - world.observations).weighted(weights(single)).mean()
    np.testing.assert_allclose(result.crps_overall, error, rtol=1e-5)
    assert result.activity_overall.notnull()
    assert all(result[f"{metric}_overall"].isnull() for metric in ("spread", "spread_error"))
    assert result["acrps_overall"] == result["crps_overall"]


def test_ties_are_broken_evenly_and_by_the_seed():
    world = World(start_dates(10), longitude=range(30))
    dry = {"dry": 0 * world.ensemble(4)}
    first, again, other = (score(dry, 0 * world.observations, seed=s).rank_histogram_overall for s in (1, 1, 2))
    np.testing.assert_allclose(first.sel(region="global"), 0.2, atol=0.015)
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.isel(member=0), "dimensions of the forecast 'b'"),
        (lambda f: f.assign_coords(longitude=f.longitude + 1), "longitudes of"),
        (lambda f: f.assign_attrs(units="degC"), "units of the forecast 'a' are K"),
        (lambda f: f.assign_coords(init_time=f.init_time + np.timedelta64(1, "D")), "no start in common"),
        (lambda f: f.isel(init_time=[0, 0]), "no repeats"),
        (lambda f: f * np.nan, "No case has both"),
    ],
)
def test_inputs_that_cannot_be_compared_are_refused(spoil, message):
    world = World(start_dates(1))
    with pytest.raises(UserError, match=message):
        score({"a": world.ensemble(3), "b": spoil(world.ensemble(3))}, world.observations)
