"""Synthetic files of format version 1, and what they must keep giving. The archive is never regenerated."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import poet_hpc
from poet_hpc.config.run import load_config
from poet_hpc.inference.prediction import predict
from poet_hpc.training.trainer import train
from tests.support import history, one_process


@pytest.fixture(autouse=True)
def _in_the_archive(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("v1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["trajectory", "paper-ensemble", "bias", "mbm"])
def test_model_files_give_their_predictions(name):
    predict(Path(f"models/{name}.safetensors"), ["real-time"], Path("now.nc"))
    xr.testing.assert_allclose(xr.load_dataset("now.nc"), xr.load_dataset(f"predictions/{name}.nc"), rtol=0, atol=1e-3)


def test_the_checkpoint_resumes_on_the_shards(caplog):
    with caplog.at_level("INFO", "poet_hpc"):
        train(load_config(Path("config.yaml"), ["train.epochs=4"]), one_process())
    assert "with 3 epoch(s) finished" in caplog.text
    expected = map(json.loads, Path("metrics-after-epoch-4.jsonl").read_text().splitlines())
    for line, wanted in zip(history(Path("run")), expected, strict=True):
        keys = [key for key in wanted if not key.startswith("speed/")]
        np.testing.assert_allclose([line[key] for key in keys], [wanted[key] for key in keys], rtol=1e-3)


def test_the_shards_train_a_new_model():
    shutil.rmtree("run")
    train(load_config(Path("config.yaml"), ["model.kind=bias"]), one_process())
    (line,) = history(Path("run"))
    assert line["valid/acrps"] < line["raw/acrps"]


def test_the_public_names_are_all_there():
    assert set(poet_hpc.__all__) >= {"Model", "UserError", "__version__", "load_model", "score"}
    assert all(hasattr(poet_hpc, name) for name in poet_hpc.__all__)
