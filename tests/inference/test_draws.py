"""Several corrected members for each raw one, on the observations' finer grid."""

import json

import pytest
import xarray as xr

import poet_hpc
from poet_hpc.models import read_model


def test_a_run_makes_an_ensemble_of_a_single_forecast_at_the_observations_places(single_run):
    folder, summary = single_run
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
    assert json.loads((folder / "metrics.jsonl").read_text().splitlines()[0])["raw/spread"] == 0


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
