"""Synthetic files of format version 3. The networks' weights are stirred, so that every part acts."""

import pytest

from tests.compatibility.archives import (
    assert_predicts_as_frozen,
    assert_resumes_as_frozen,
    assert_shards_train,
    unpack,
)

OF_ENSEMBLES = [
    *(f"t2m-{kind}" for kind in ("trajectory", "context", "emos", "mbm")),
    *(f"tp-{kind}" for kind in ("trajectory", "emos", "bias", "qm")),
    "stations-context",
]


@pytest.fixture(autouse=True)
def _in_the_archive(tmp_path, monkeypatch, undrawn):
    unpack(3, tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", OF_ENSEMBLES)
def test_model_files_give_their_predictions(name):
    assert_predicts_as_frozen(name, "real-time/ensemble.nc")


def test_a_single_forecast_gives_its_draws_on_a_finer_grid():
    assert_predicts_as_frozen("single-trajectory", "real-time/single.nc")


def test_the_checkpoint_resumes_on_the_shards(caplog):
    assert_resumes_as_frozen(3, caplog)


def test_the_shards_train_a_new_model():
    assert_shards_train()
