"""Synthetic files of format version 2. The networks' weights are stirred, so that every part acts."""

import pytest

from tests.compatibility.archives import (
    assert_predicts_as_frozen,
    assert_resumes_as_frozen,
    assert_shards_train,
    unpack,
)

BASELINES = ("bias", "qm", "mbm")


@pytest.fixture(autouse=True)
def _in_the_archive(tmp_path, monkeypatch, undrawn):
    unpack(2, tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["tp-context", "tp-bias", "tp-qm", "tp-mbm", "t2m-trajectory", "t2m-bias", "t2m-mbm"])
def test_model_files_give_their_predictions(name):
    assert_predicts_as_frozen(name, f"real-time/{name.split('-')[0]}.nc")


@pytest.mark.parametrize(
    "name", ["tcc-context", "si10-ensemble", *(f"{field}-{kind}" for field in ("tcc", "si10") for kind in BASELINES)]
)
def test_models_of_cloud_and_wind_speed_give_their_predictions(name, tmp_path):
    unpack("2-bounded", tmp_path)
    assert_predicts_as_frozen(name, "real-time.nc")


def test_the_checkpoint_resumes_on_the_shards(caplog):
    assert_resumes_as_frozen(3, caplog)


def test_the_shards_train_a_new_model():
    assert_shards_train()
