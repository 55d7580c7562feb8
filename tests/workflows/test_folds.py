"""Cross-validation: no model learns anything from the years that it corrects."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from safetensors.numpy import load_file

import poet_hpc
from poet_hpc.config.run import Config
from poet_hpc.shards import ShardSet, open_shards, pack, start_years
from poet_hpc.workflows.run.folds import make_folds
from tests.support import read_all
from tests.workflows.changes import change_observations

RUN, YEARS = Path("run"), list(range(2001, 2009))


def test_changing_a_years_observations_leaves_its_cross_validated_forecast_as_it_was(small, undrawn):
    def cross_validate():
        summary = poet_hpc.run(small.config, folds=2)
        files = [RUN / "crossvalidated.nc", *RUN.glob("baselines/*/crossvalidated.nc")]
        (checkpoint,) = RUN.glob("folds/2005-2008/trajectory/checkpoints/*")
        return summary, [xr.load_dataset(file).t2m for file in files], load_file(checkpoint)

    summary, before, weights = cross_validate()
    assert [its.sizes["init_time"] for its in before] == [96] * 4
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
    _, after, new_weights = cross_validate()
    assert list(RUN.glob("earlier/*/folds/2005-2008/trajectory/checkpoints")), "the fold was trained again"
    np.testing.assert_equal(new_weights, weights)
    for old, new in zip(before, after, strict=True):
        xr.testing.assert_equal(new.sel(init_time=slice("2005", None)), old.sel(init_time=slice("2005", None)))
        assert abs(new - old).sel(init_time="2004").mean() > 0.01, "the other fold does learn from that year"

    with pytest.raises(poet_hpc.UserError, match=r"init_from: run has seen 2001-2008"):
        poet_hpc.run(small.config, "train.init_from=run", "run_dir=second", folds=2)


@pytest.fixture
def packed(small):
    config = small.load()
    pack(config.data, all_years=True)
    return config, ShardSet(config.data.shards)


@pytest.mark.parametrize(("count", "past_only"), [(2, False), (8, False), (1, True), (5, True)])
def test_no_start_that_a_fold_uses_verifies_with_it_and_its_means_come_from_those_alone(packed, count, past_only):
    config, every = packed
    folds, fields = make_folds(every, config.data.splits, [*YEARS, 2009], count, past_only), read_all(every)[0]
    assert [year for fold in folds for year in fold.years] == list(range(2004 if past_only else 2001, 2010))

    def days(starts):
        spans = every.periods[starts].reshape(-1, 2).astype("datetime64[D]")
        return np.concatenate([np.arange(*span) for span in spans])

    for fold in folds:
        shards = open_shards(Config(data=config.data.model_copy(update={"splits": fold.splits})))
        used, own = np.concatenate(list(shards.splits.values())), np.isin(start_years(every.init_times), fold.years)
        assert not np.isin(days(used), days(own)).any()
        assert not np.isin(start_years(days(used)), fold.years).any()
        assert not np.isin(days(shards.splits["train"]), days(shards.splits["valid"])).any()
        assert not past_only or days(used).max() < every.init_times[own].min()
        candidates = ~own & (start_years(every.init_times) < fold.years[0]) if past_only else ~own
        assert candidates.sum() - len(shards.splits["fit"]) <= 2, "only the fold's two neighbours are lost"
        values, field = fields[shards.splits["fit"]].astype(float), shards.schema.target_field
        assert (field.mean, field.std) == pytest.approx((values.mean(), values.std()), abs=1e-4)


def test_shards_of_all_years_give_any_splits_what_shards_of_their_own_would(small, packed):
    config, _ = packed
    own = small.load("data.shards=own")
    pack(own.data)
    assert pack(config.data).has_all_years, "`pack` keeps them"
    ours, theirs = open_shards(config), open_shards(own)
    for split, starts in theirs.splits.items():
        np.testing.assert_array_equal(ours.init_times[ours.splits[split]], theirs.init_times[starts])
    assert ours.schema.target_field.std == pytest.approx(theirs.schema.target_field.std)
    assert open_shards(small.load("data.splits.valid=2003")).fingerprint != ours.fingerprint


@pytest.mark.parametrize(("count", "past_only", "words"), [(9, False, "record has 8"), (6, True, "first 3 only train")])
def test_more_folds_than_years_are_refused(packed, count, past_only, words):
    with pytest.raises(poet_hpc.UserError, match=words):
        make_folds(packed[1], packed[0].data.splits, YEARS, count, past_only)
