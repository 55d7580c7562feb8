"""What training learns: its batches and learning rate, when it ends, and which weights it keeps."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr

import poet_hpc
from poet_hpc.config.training import TrainConfig
from poet_hpc.training.loop import after_epoch, epoch_steps
from poet_hpc.training.metrics import has_drifted
from poet_hpc.training.run_directory import Progress
from tests.support import TINY, Project, history, one_process
from tools import worlds


def test_the_learning_rate_falls_on_a_plateau_down_to_its_floor():
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    settings = TrainConfig(lr_patience=2, min_learning_rate=2e-4)
    progress = Progress(learning_rate=1e-3)
    rates = []
    for score in [3, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1]:
        after_epoch(progress, score, optimizer, settings)
        progress = Progress.model_validate_json(progress.model_dump_json())  # as after a requeue
        rates.append(progress.learning_rate)
    assert rates == pytest.approx([1e-3] * 4 + [3e-4] * 4 + [2e-4] * 4)


def test_an_epoch_takes_each_start_once_and_draws_members_afresh():
    first, second = (epoch_steps(np.arange(50), 9, 3, 8, seed=0, epoch=epoch) for epoch in (1, 2))
    assert sorted(np.concatenate([step.starts for step in first])) == list(range(50))
    assert [len(step.starts) for step in first] == [8] * 6 + [2]
    assert all(len(set(step.members)) == 3 for step in first)
    assert len({tuple(step.members) for step in first}) > 4
    assert first[0].starts.tolist() != second[0].starts.tolist()


def validation_scores(project, model):
    raw = xr.load_dataset(next(project.folder.glob("reforecasts/2010*.nc")))
    observed = xr.load_dataset(project.observations / "2010.nc")
    return poet_hpc.score(model.apply(raw), observed, raw=raw, target="t2m").sel(basis="values", region="global")


def test_a_network_that_does_harm_is_left_out_and_training_ends_by_itself(project, runs):
    small = ("trajectory", "train.members=2", "train.batch_size=14")
    settling = ("train.lr_patience=0", "train.lr_factor=1e-6", "train.min_learning_rate=0")
    statistical = poet_hpc.load_model(runs(*small, "train.learning_rate=1e-9", "train.epochs=1"))
    run = runs(*small, "train.learning_rate=0.3", "train.epochs=null", *settling)
    model = poet_hpc.load_model(run)
    raw = xr.load_dataset(next(project.folder.glob("reforecasts/2010*.nc")))
    assert (model.spec.kept["network"], model.spec.provenance["epoch"]) == (0, 0)
    np.testing.assert_allclose(model.apply(raw), statistical.apply(raw), atol=1e-4, rtol=0)
    acrps = validation_scores(project, model).acrps_overall.sel(forecast="forecast").item()
    assert acrps == pytest.approx(model.spec.provenance["valid_acrps"], rel=1e-4)
    assert history(run)[0]["valid/acrps"] > 1.05 * acrps, "the network did do harm"
    losses = [line["valid/loss"] for line in history(run)]
    assert 9 < len(losses) < 60
    assert min(losses[-9:]) > 0.999 * min(losses[:-9])


@pytest.mark.parametrize(("world", "is_kept"), [("changing spread and bias", True), ("all of the signal", False)])
def test_what_is_learned_is_kept_where_the_statistical_model_leaves_a_fault(tmp_path, undrawn, world, is_kept):
    record = worlds.sample(worlds.WORLDS[world], range(2003, 2015), 4, seed=0)
    for content, name in zip(record, ("forecasts.nc", "observations.nc"), strict=True):
        content.to_netcdf(tmp_path / name)
    model = worlds.trained(tmp_path, "trajectory", 4, seed=0, epochs=6, world=one_process())
    assert (model.spec.kept["network"] > 0.5) == is_kept
    lines = history(tmp_path / "trajectory-4")
    of_best_epoch = min(lines, key=lambda line: line["valid/loss"])["valid/acrps"]
    assert (model.spec.provenance["valid_acrps"] == of_best_epoch) == is_kept


@pytest.mark.parametrize("kind", ["trajectory", "ensemble", "bias", "mbm", "emos"])
def test_the_model_file_scores_as_its_validation_said(project, runs, kind):
    # In so few epochs only the paper's form gets past its start, which has no line of metrics.
    run = runs(kind, "model.anomaly=false")
    model = poet_hpc.load_model(run)
    scores = validation_scores(project, model)
    line = {line["epoch"]: line for line in history(run)}[model.spec.provenance.get("epoch", 1)]
    for label, prefix in (("forecast", "valid"), ("raw", "raw")):
        for metric in ("acrps", "rmse", "spread", "spread_error"):
            assert scores[f"{metric}_overall"].sel(forecast=label).item() == pytest.approx(
                line[f"{prefix}/{metric}"], rel=1e-3
            )


def test_only_the_first_over_dispersive_epoch_counts_as_a_drift():
    lines = [{"valid/spread_error": ratio} for ratio in (0.7, 1.05, 1.4, 1.6, 1.0, 1.5)]
    assert [epoch for epoch in range(1, 7) if has_drifted(lines[:epoch])] == [3]


@pytest.mark.parametrize("form", [(), ("model.anomaly=false", "model.noise_channels=0")], ids=["default", "paper"])
def test_bfloat16_scores_within_a_percent_of_float32(runs, form):
    exact, rough = (
        history(runs("trajectory", "train.members=3", *form, f"train.precision={precision}"))[-1]
        for precision in ("fp32", "bf16")
    )
    assert rough != exact
    for key in ("valid/acrps", "valid/spread"):
        assert rough[key] == pytest.approx(exact[key], rel=0.01)


def test_training_on_six_starts_of_one_lead_gives_about_bias_removal(tmp_path):
    size = replace(TINY, years=range(2001, 2013), starts_per_year=1, leads=1, grid=(13, 24), fields=2)
    project = Project.make(tmp_path, size, splits={"valid": 2007, "test": "2008-2012"})
    raw, observed = (
        xr.concat([xr.load_dataset(next(tmp_path.glob(f"{folder}/{year}*"))) for year in range(2008, 2013)], dim)
        for folder, dim in (("reforecasts", "init_time"), ("observations", "time"))
    )
    corrected = {
        kind: poet_hpc.load_model(project.train(tmp_path / kind, f"model.kind={kind}", "train.epochs=20")).apply(raw)
        for kind in ("trajectory", "bias")
    }
    scores = poet_hpc.score(corrected, observed, raw=raw, target="t2m")
    acrps = scores.acrps_overall.sel(basis="values", region="global").to_series()
    assert acrps["trajectory"] < min(acrps["raw"], 1.03 * acrps["bias"])
