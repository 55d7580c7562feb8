"""Cross-validation: no model learns anything from the years that it corrects."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from safetensors.numpy import load_file

import poet_hpc
from poet_hpc.config.run import Config
from poet_hpc.shards import ShardSet, open_shards, pack, start_years
from poet_hpc.workflows.run.folds import make_folds
from tests.stand_ins import UNDRAWN, poet
from tests.support import finish, read_all
from tests.training.forked import Forked
from tests.training.wandb_logs import records

RUN = Path("run")
YEARS = list(range(2001, 2009))


@pytest.fixture(scope="module")
def _cross_validated(_small, tmp_path_factory):
    folder = shutil.copytree(_small.folder, tmp_path_factory.mktemp("folds") / "a project")
    command = ["run", "config.yaml", "--folds", 2, "--wandb.mode=offline", "wandb.project=ours"]
    environment = os.environ | {"WANDB_DATA_DIR": str(folder / "staging")}
    assert "W&B failed" not in finish(Forked(poet, *command, patches=UNDRAWN, cwd=folder, env=environment))
    return folder


@pytest.fixture
def cross_validated(_cross_validated, tmp_path, monkeypatch):
    """The working directory is a copy of a project after `run --folds 2` with W&B."""
    monkeypatch.chdir(shutil.copytree(_cross_validated, tmp_path / "a project", symlinks=True))
    monkeypatch.setenv("WANDB_DATA_DIR", str(tmp_path / "staging"))


def test_the_folds_training_and_verifications_of_a_job_form_one_wandb_group(cross_validated):
    scored = ["verify", "mine=run/crossvalidated.nc", "--obs", "observations", "--out", "scores", "--no-report"]
    finish(Forked(poet, *scored, "--wandb"))
    folders = [RUN, *sorted(RUN.glob("folds/*/trajectory")), RUN / "verification", Path("scores")]
    runs = [records(folder, "run")[0] for folder in folders]
    names = ["run", "run fold 2001-2004", "run fold 2005-2008", "run test", "scores"]
    assert [run["display_name"] for run in runs] == names
    assert len({run["run_id"] for run in runs}) == 5
    assert {(run["project"], run["run_group"]) for run in runs} == {("ours", runs[0]["run_group"])}


def test_changing_a_years_observations_leaves_its_cross_validated_forecast_as_it_was(
    cross_validated, undrawn, change_observations
):
    def forecasts_and_weights():
        files = [RUN / "crossvalidated.nc", *RUN.glob("baselines/*/crossvalidated.nc")]
        (checkpoint,) = RUN.glob("folds/2005-2008/trajectory/checkpoints/*")
        return [xr.load_dataset(file).t2m for file in files], load_file(checkpoint)

    summary = json.loads((RUN / "verification/summary.json").read_text())
    before, weights = forecasts_and_weights()
    assert [forecast.sizes["init_time"] for forecast in before] == [96] * 4
    assert (list(summary["forecasts"]), summary["cases"]["years"]) == (
        ["trajectory", "bias", "mbm", "emos", "raw"],
        "2001-2008",
    )
    assert not any("overlap" in warning for warning in summary["warnings"])
    assert xr.load_dataset(RUN / "verification/scores.nc").cross_validated.values.tolist() == [1, 1, 1, 1, 0]
    of_fold = xr.load_dataset(RUN / "folds/2005-2008/trajectory/prediction.nc").t2m
    xr.testing.assert_equal(before[0].sel(init_time=of_fold.init_time), of_fold)
    assert poet_hpc.load_model(RUN).spec.calendar.years == YEARS

    change_observations(2005)  # in which the start of December 2004 verifies too
    poet_hpc.run("config.yaml", folds=2)
    after, new_weights = forecasts_and_weights()
    assert list(RUN.glob("earlier/*/folds/2005-2008/trajectory/checkpoints")), "the fold was trained again"
    np.testing.assert_equal(new_weights, weights)
    for old, new in zip(before, after, strict=True):
        xr.testing.assert_equal(new.sel(init_time=slice("2005", None)), old.sel(init_time=slice("2005", None)))
        assert abs(new - old).sel(init_time="2004").mean() > 0.01, "the other fold does learn from that year"

    with pytest.raises(poet_hpc.UserError, match=r"init_from: run has seen 2001-2008"):
        poet_hpc.run("config.yaml", "train.init_from=run", "run_dir=second", folds=2)


@pytest.fixture
def packed(small):
    config = small.load()
    pack(config.data, all_years=True)
    return config, ShardSet(config.data.shards)


@pytest.mark.parametrize(("count", "past_only"), [(2, False), (8, False), (1, True), (5, True)])
def test_no_start_that_a_fold_uses_verifies_with_it_and_its_means_come_from_those_alone(packed, count, past_only):
    config, every = packed
    folds = make_folds(every, config.data.splits, [*YEARS, 2009], count, past_only)
    fields = read_all(every)[0]
    assert [year for fold in folds for year in fold.years] == list(range(2004 if past_only else 2001, 2010))

    def days(starts):
        spans = every.periods[starts].reshape(-1, 2).astype("datetime64[D]")
        return np.concatenate([np.arange(*span) for span in spans])

    for fold in folds:
        shards = open_shards(Config(data=config.data.model_copy(update={"splits": fold.splits})))
        used = np.concatenate(list(shards.splits.values()))
        own = np.isin(start_years(every.init_times), fold.years)
        assert not np.isin(days(used), days(own)).any()
        assert not np.isin(start_years(days(used)), fold.years).any()
        assert not np.isin(days(shards.splits["train"]), days(shards.splits["valid"])).any()
        assert not past_only or days(used).max() < every.init_times[own].min()
        candidates = ~own & (start_years(every.init_times) < fold.years[0]) if past_only else ~own
        assert candidates.sum() - len(shards.splits["fit"]) <= 2, "only the fold's two neighbours are lost"
        values = fields[shards.splits["fit"]].astype(float)
        field = shards.schema.target_field
        assert (field.mean, field.std) == pytest.approx((values.mean(), values.std()), abs=1e-4)


def test_shards_of_all_years_give_any_splits_what_shards_of_their_own_would(small, packed):
    config, _ = packed
    own = small.load("data.shards=own")
    pack(own.data)
    assert pack(config.data).has_all_years, "`pack` keeps them"
    divided, separate = open_shards(config), open_shards(own)
    for split, starts in separate.splits.items():
        np.testing.assert_array_equal(divided.init_times[divided.splits[split]], separate.init_times[starts])
    assert divided.schema.target_field.std == pytest.approx(separate.schema.target_field.std)
    assert open_shards(small.load("data.splits.valid=2003")).fingerprint != divided.fingerprint


@pytest.mark.parametrize(("count", "past_only", "words"), [(9, False, "record has 8"), (6, True, "first 3 only train")])
def test_more_folds_than_years_are_refused(packed, count, past_only, words):
    with pytest.raises(poet_hpc.UserError, match=words):
        make_folds(packed[1], packed[0].data.splits, YEARS, count, past_only)
