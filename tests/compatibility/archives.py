"""The frozen archives of synthetic files, one for each format version. None is ever made again."""

import json
import tarfile
from pathlib import Path

import numpy as np
import xarray as xr

from poet_hpc.config.run import load_config
from poet_hpc.inference.prediction import predict
from poet_hpc.training.trainer import train
from tests.support import history, one_process


def unpack(version, folder):
    with tarfile.open(Path(__file__).with_name(f"v{version}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")


def assert_predicts_as_frozen(name, forecast):
    predict(Path(f"models/{name}.safetensors"), [forecast], Path("now.nc"))
    xr.testing.assert_allclose(xr.load_dataset("now.nc"), xr.load_dataset(f"predictions/{name}.nc"), rtol=0, atol=1e-3)


def assert_resumes_as_frozen(epochs, caplog):
    with caplog.at_level("INFO", "poet_hpc"):
        train(load_config(Path("config.yaml"), [f"train.epochs={epochs}"]), one_process())
    assert f"with {epochs - 1} epoch(s) finished" in caplog.text
    expected = map(json.loads, Path(f"metrics-after-epoch-{epochs}.jsonl").read_text().splitlines())
    for line, wanted in zip(history(Path("run")), expected, strict=True):
        keys = [key for key in wanted if not key.startswith("speed/")]
        np.testing.assert_allclose([line[key] for key in keys], [wanted[key] for key in keys], rtol=1e-3)


def assert_shards_train():
    train(load_config(Path("config.yaml"), ["model.kind=bias", "run_dir=new"]), one_process())
    (line,) = history(Path("new"))
    assert line["valid/acrps"] < line["raw/acrps"]
