"""`run`: what it leaves, what a rerun redoes, and what it never loses."""

import json
import logging
import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

import poet_hpc
from poet_hpc.inference import prediction
from poet_hpc.shards import pack, read_manifest
from tests.stand_ins import ONE_BASELINE, UNDRAWN, poet
from tests.support import assert_same_run, patched, saved_step, wait_for
from tests.training.forked import Forked, finish_all, start_ranks

RUN = Path("run")


def task_names(lines):
    """The first two words of each task that was not up to date."""
    tasks = [line[3:] for line in lines if line.startswith("-- ") and not line.endswith("up to date")]
    return [re.sub(r" (again|on \d).*|[\d-]+ with ", "", task) for task in tasks]


@pytest.fixture
def redone(undrawn, caplog):
    """Run with these overrides, and return the names of the tasks that were done."""

    def run(*overrides):
        caplog.clear()
        with caplog.at_level(logging.INFO, "poet_hpc"):
            poet_hpc.run("config.yaml", *overrides)
        return task_names(caplog.messages)

    return run


def test_one_command_ends_in_a_report_and_sentences_that_match_it(finished):
    said = finished[finished.index("On the test years") :]
    summary = json.loads((RUN / "verification/summary.json").read_text())
    assert list(summary["forecasts"]) == ["trajectory", "bias", "mbm", "emos", "raw"]
    assert (summary["cases"]["years"], summary["audit"]["size_independent"]) == ("2007-2008", True)
    raw = xr.load_dataset("reforecasts/all.nc").sel(init_time=slice("2007", "2008"))
    np.testing.assert_allclose(
        xr.load_dataset(RUN / "prediction.nc").t2m, poet_hpc.load_model(RUN).apply(raw), atol=1e-4
    )
    for label, scores in summary["forecasts"].items():
        assert re.search(rf"{label} +{scores['acrps']:#.4g}", said)
    assert "'trajectory' is better than 'raw'" in said
    assert "independent of ensemble size" in said
    assert "run again with --folds" in said
    assert "independent of ensemble size" in (RUN / "verification/report.html").read_text()


def test_a_rerun_redoes_only_what_a_change_affects_and_keeps_what_it_replaces(finished, redone, change_observations):
    network = ["Training trajectory", "Predicting trajectory", "Auditing trajectory", "Verifying"]
    everything = task_names(finished.splitlines())[:-1]  # the last logged to W&B
    assert len(everything) == 11
    assert redone() == redone("wandb.name=other") == []

    change_observations(2008)  # a test year, which no model has seen
    assert redone() == ["Packing", "Auditing trajectory", "Verifying"]
    assert [path.name for path in Path().glob("shards*")] == ["shards"]

    (RUN / "baselines/bias/prediction.nc").write_text("the user's own")
    assert redone() == ["Predicting bias", "Verifying"]
    assert [path.read_text() for path in RUN.glob("earlier/*/baselines/bias/prediction.nc")] == ["the user's own"]

    before = (RUN / "model.safetensors").read_bytes()
    tasks = redone("train.epochs=3")
    is_same = before == (RUN / "model.safetensors").read_bytes()  # as when the new epoch is not the best
    assert tasks == (["Training trajectory", "Verifying"] if is_same else network)
    assert not list(RUN.glob("earlier/*/checkpoints")), "more epochs continue the run"
    before = (RUN / "model.safetensors").read_bytes()
    assert redone("train.seed=1") == network
    assert [path.read_bytes() for path in RUN.glob("earlier/*/model.safetensors")] == [before]

    change_observations(2002)
    assert redone("train.seed=1") == everything
    assert len(list(RUN.glob("earlier/*/model.safetensors"))) == 2


@patched(ONE_BASELINE)
def test_shards_are_replaced_only_if_they_are_the_runs_own_and_the_new_ones_are_whole(small, redone):
    foreign = pack(small.load("data.members=2").data)
    redone("model.kind=bias")
    assert read_manifest(Path("shards")) == foreign
    (beside,) = Path().glob("shards-*")
    assert len(read_manifest(beside).members) == 3

    arguments = ["model.kind=bias", "data.shards=own"]
    assert redone(*arguments) == ["Packing"], "the same content in another place changes nothing"
    with pytest.raises(poet_hpc.UserError, match="t2n"):
        redone(*arguments, "data.target=t2n")
    assert redone(*arguments) == []


def test_a_bounded_variable_gets_quantile_mapping_too_and_the_config_may_be_a_mapping(small, undrawn):
    for path in [*Path("reforecasts").iterdir(), *Path("observations").iterdir()]:
        content = xr.load_dataset(path).rename(t2m="tp")
        content["tp"] = (content.tp - content.tp.mean()).clip(min=0).assign_attrs(content.tp.attrs, units="mm/day")
        content.tp.attrs.pop("standard_name", None)
        content.to_netcdf(path)
    environment = dict(os.environ)
    config = yaml.safe_load(small.config.read_text())
    config["data"] |= {"target": "tp", "members": 2, "forecasts": [Path("reforecasts")]}
    config["data"]["splits"]["test"] = range(2007, 2009)
    assert list(poet_hpc.run(config, "model.kind=mbm")["forecasts"]) == ["mbm", "bias", "qm", "emos", "raw"]
    assert os.environ == environment


def test_a_killed_run_and_two_ranks_give_what_one_whole_run_gives(finished, redone, monkeypatch):
    RUN.rename("whole")
    expected = xr.load_dataset("whole/prediction.nc")

    command = ["--local_rank=0", "run", "config.yaml"]  # as the deepspeed launcher words it
    finish_all(start_ranks(2, poet, *command, "run_dir=ranks", "data.shards=new", patches=UNDRAWN))
    xr.testing.assert_allclose(xr.load_dataset("ranks/prediction.nc"), expected, atol=1e-2, rtol=0)

    killed = Forked(poet, "run", "config.yaml")
    wait_for(lambda: saved_step(RUN), killed)
    killed.kill()
    killed.communicate()
    with monkeypatch.context() as patch:  # and once more, between two predictions
        sound = prediction.write_files
        patch.setattr(prediction, "write_files", lambda out, *rest: 1 / ("mbm" not in out.parts) and sound(out, *rest))
        with pytest.raises(ZeroDivisionError):
            redone()
    assert redone() == ["Predicting mbm", "Predicting emos", "Auditing trajectory", "Verifying"]
    assert_same_run(RUN, Path("whole"), exactly=True)
    xr.testing.assert_identical(xr.load_dataset(RUN / "prediction.nc"), expected)
    assert not (RUN / "earlier").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["data.splits.test=[]"], "cross-validate on all years with --folds"),
        (["--folds", 1], "at least 2"),
        (["--past-only"], "needs --folds"),
        (["--step", "trian"], "Did you mean 'train'?"),
        (["--step", "train"], "holds no finished shards"),
        (["data.forecasts=absent.nc"], "absent.nc"),
    ],
)
def test_mistakes_are_refused_before_any_work(small, refused, monkeypatch, arguments, words):
    monkeypatch.setattr("poet_hpc.training.signals.listen", lambda: None)
    assert words in refused("run", "config.yaml", *arguments)
    assert not RUN.exists()
