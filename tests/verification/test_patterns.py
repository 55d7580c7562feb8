"""Scores of whole fields against scoringrules and xarray."""

import numpy as np
import pytest
import scoringrules

from poet_hpc.verification.scoring import score
from tests.verification.ensembles import World, start_dates


@pytest.fixture(scope="module")
def case():
    world = World(start_dates(2), latitude=np.linspace(-20, 60, 15), longitude=range(16))
    forecast, observed = world.ensemble(5, 0.7, 3), world.observations
    observed[:, :, 2:4, 5] = observed[3, 1] = np.nan
    result = score({"new": forecast}, observed).sel(forecast="new")
    weights = np.cos(np.radians(observed.latitude)) * observed.notnull()
    return forecast.astype(float), observed.astype(float), weights.transpose(*observed.dims), result


def test_spread_over_error_at_each_scale(case):
    forecast, observed, weights, result = case
    errors = forecast - observed

    def boxes(field):
        return field.coarsen(latitude=7, longitude=7, boundary="trim").sum()

    grid = ["latitude", "longitude"]
    for scale, (viewed, weight) in {
        "step": (errors.diff("longitude"), weights),
        "box": (boxes(errors * weights) / boxes(weights), boxes(weights)),
        "area": (errors.weighted(weights).mean(grid), weights.sum(grid)),
        "total": (errors.mean("lead", skipna=False), weights.max("lead")),
    }.items():
        moments = viewed.var("member", ddof=1), viewed.mean("member") ** 2
        variance, squared_error = (moment.weighted(weight).mean() for moment in moments)
        expected = np.sqrt(6 / 5 * variance / squared_error)
        np.testing.assert_allclose(result[f"spread_error_{scale}_overall"], expected, rtol=1e-5, err_msg=scale)


def test_energy_and_variogram_scores_agree_with_scoringrules(case):
    forecast, observed, weights, result = case
    rows, columns = np.indices(observed.shape[2:]).reshape(2, -1)
    is_pair = (rows[:, None] == rows) & np.isin(columns[:, None] - columns, (1, 4))
    energy, variogram = np.zeros((2, 2))
    for start in range(len(observed)):
        x, y, w = (
            a.values[start][..., 1, :, :].reshape(-1, rows.size) for a in (forecast, observed.fillna(0), weights)
        )
        if w.any():
            scaled = np.sqrt(w / w.sum())
            energy += w.sum() * scoringrules.es_ensemble((y * scaled)[0], x * scaled, estimator="fair"), w.sum()
            pair_weights = is_pair * np.minimum(w.T, w)
            variogram += scoringrules.vs_ensemble(y[0], x, w=pair_weights, p=0.5, estimator="fair"), pair_weights.sum()
    np.testing.assert_allclose(result.energy[1], energy[0] / energy[1], rtol=1e-5)
    np.testing.assert_allclose(result.variogram[1], variogram[0] / variogram[1], rtol=1e-4)


def test_the_scores_of_whole_fields_are_fair():
    world = World(start_dates(3, months=range(1, 13)), longitude=range(60))
    result = score({str(size): world.ensemble(size) for size in (2, 20)}, world.observations)
    np.testing.assert_allclose(result.energy_overall, np.sqrt(2) / 2, rtol=0.02)
    np.testing.assert_allclose(*result.variogram_overall, rtol=0.03)


def test_the_example_is_the_last_start_that_was_observed():
    world = World(start_dates(3))
    forecast, observed = world.ensemble(2), world.observations
    observed[-2:] = np.nan
    result = score({"new": forecast}, observed)
    assert result.example_members.attrs["start"] == "2003-04-01"
    np.testing.assert_array_equal(result.example_observation, observed[-3, 0])
    np.testing.assert_array_equal(result.example_members[0, :2], forecast[-3, :, 0])
    np.testing.assert_allclose(result.example_climate, observed[[1, 5], 0].mean("init_time"), rtol=1e-6)
