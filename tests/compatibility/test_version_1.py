"""Synthetic files of format version 1, and what they must keep giving."""

from pathlib import Path

import numpy as np
import pytest

import poet_hpc
from poet_hpc.config.run import load_config
from poet_hpc.models import read_model
from poet_hpc.training.trainer import train
from tests.compatibility.archives import (
    assert_predicts_as_frozen,
    assert_resumes_as_frozen,
    assert_shards_train,
    unpack,
)
from tests.support import one_process


@pytest.fixture(autouse=True)
def _in_the_archive(tmp_path, monkeypatch, undrawn):
    unpack(1, tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["trajectory", "paper-ensemble", "bias", "mbm"])
def test_model_files_give_their_predictions(name):
    assert_predicts_as_frozen(name, "real-time")


def test_the_checkpoint_resumes_on_the_shards(caplog):
    assert_resumes_as_frozen(4, caplog)


def test_the_shards_train_a_new_model():
    assert_shards_train()


def test_the_public_names_are_all_there():
    assert set(poet_hpc.__all__) >= {"Model", "UserError", "__version__", "load_model", "score"}
    assert all(hasattr(poet_hpc, name) for name in poet_hpc.__all__)


def test_a_new_run_starts_from_the_old_network():
    overrides = ["run_dir=new", "train.init_from=models/trajectory.safetensors", "train.learning_rate=1e-9"]
    train(load_config(Path("config.yaml"), [*overrides, "train.epochs=1"]), one_process())
    old, new = (read_model(Path(path)) for path in ("models/trajectory.safetensors", "new"))
    assert (old.spec.design, new.spec.design) == (1, 3)
    first = [model.network.encoder[1].conv0.weight.detach() for model in (old, new)]
    np.testing.assert_allclose(*first, atol=1e-6)
