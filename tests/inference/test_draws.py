"""Several corrected members for each raw one, on the observations' finer grid."""

import json

import numpy as np
import pytest
import xarray as xr

import poet_hpc
from poet_hpc.models import read_model, write_model
from tests.support import POET, mpiexec, run

ROUNDING = 2e-4  # a few steps of float32 at 300 K


@pytest.fixture(scope="module")
def finished(single):
    """A whole run on a single forecast, with the network's weights stirred afterwards."""
    folder = single.folder / "run"
    summary = poet_hpc.run(single.config, f"run_dir={folder}")
    model = read_model(folder)
    for weight in model.parameters():
        weight.data += 0.1 * weight.new_tensor(np.random.default_rng(0).normal(size=weight.shape))
    write_model(single.folder / "stirred.safetensors", model.spec, model.state_dict())
    return folder, summary


def test_a_run_makes_an_ensemble_of_a_single_forecast_at_the_observations_places(finished):
    folder, summary = finished
    scores = summary["forecasts"]
    assert {label: one["members"] for label, one in scores.items()} == {
        "trajectory": 50,
        "bias": 1,
        "emos": 50,
        "raw": 1,
    }
    assert max(scores["trajectory"]["crps"], scores["emos"]["crps"]) < 0.85 * scores["bias"]["crps"]
    assert json.loads((folder / "audit" / "audit.json").read_text())["passed"]
    assert xr.load_dataset(folder / "prediction.nc").t2m.shape == (3, 50, 3, 7, 8)


def test_three_ranks_give_the_draws_of_one_process(project, single, finished, tmp_path):
    ensemble = xr.load_dataset(next(project.real_time.glob("*.nc"))).isel(member=[2, 3, 4, 9], init_time=[0])
    ensemble = ensemble.isel(latitude=slice(None, None, 2), longitude=slice(None, None, 2))
    ensemble.to_netcdf(tmp_path / "today.nc")
    model = single.folder / "stirred.safetensors"
    run(*mpiexec(3), *POET, "predict", model, tmp_path / "today.nc", "--draws", 3, "--out", tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc")
    assert (written.attrs["poet_hpc_draws"], written.member.values.tolist()) == (3, [*range(6, 15), 27, 28, 29])
    np.testing.assert_allclose(written.t2m, poet_hpc.load_model(model).apply(ensemble, draws=3), atol=ROUNDING, rtol=0)
    alone = poet_hpc.load_model(model).apply(ensemble.isel(member=[3]), draws=2)
    np.testing.assert_allclose(written.t2m[:, -3:-1], alone, atol=ROUNDING, rtol=0)
    assert written.t2m[:, -3:].std("member").mean() > 0.1


def test_what_has_no_noise_refuses_draws_and_what_needs_an_ensemble_refuses_a_single_forecast(
    project, single, runs, refused, tmp_path
):
    assert "can draw" in refused("predict", runs("bias"), project.real_time, "--draws", 2, "--out", tmp_path / "a.nc")
    assert "can draw" in refused("train", project.config, "model.kind=mbm", "model.draws=2")
    assert "trunk: poet" in refused("train", project.config, "model.anomaly=false", "model.trunk=light")
    with pytest.raises(poet_hpc.UserError, match="needs at least 2 members"):
        single.train(tmp_path / "run", "model.kind=mbm")


def test_a_run_keeps_its_trunk_and_hands_it_on(project, runs, tmp_path):
    donor = runs("trajectory", "model.trunk=poet", "train.epochs=1")
    heir = project.train(tmp_path, f"train.init_from={donor}", "train.epochs=1")
    trunks = [read_model(folder).spec.model.trunk for folder in (runs("trajectory"), runs("ensemble"), heir)]
    assert trunks == ["light", "poet", "poet"]
    with pytest.raises(poet_hpc.UserError, match="trunk was poet and is now light"):
        project.train(tmp_path, f"train.init_from={donor}", "model.trunk=light")
