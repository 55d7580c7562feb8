import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from tests.stand_ins import poet
from tests.support import TINY, Project, finish
from tests.training.forked import Forked

# Monthly starts of five weeks, so that each December's verifies in the next year too.
SMALL = replace(TINY, years=range(2001, 2009), starts_per_year=12, members=3, leads=5, grid=(4, 4), fields=1)


@pytest.fixture(scope="session")
def _small(tmp_path_factory):
    made = Project.make(tmp_path_factory.mktemp("small"), SMALL)
    shutil.rmtree(made.folder / "shards")
    # One file for all years is much quicker to open, which a run does a dozen times.
    for folder, axis in ((made.folder / "reforecasts", "init_time"), (made.observations, "time")):
        years = xr.concat(map(xr.load_dataset, sorted(folder.iterdir())), axis, data_vars="minimal")
        shutil.rmtree(folder)
        folder.mkdir()
        years.to_netcdf(folder / "all.nc")
    made.config.write_text(
        """
        data:
          forecasts: reforecasts
          observations: observations
          target: t2m
          shards: shards
          splits: {valid: 2006, test: 2007-2008}
        train: {epochs: 1, batch_size: 64}
        wandb: {mode: disabled}
        run_dir: run
        """
    )
    return made


@pytest.fixture
def small(_small, tmp_path, monkeypatch):
    """A project of this test's own, as the working directory. Its paths are relative."""
    monkeypatch.chdir(shutil.copytree(_small.folder, tmp_path / "a project"))
    return Project(tmp_path / "a project")


@pytest.fixture(scope="session")
def _finished(_small, tmp_path_factory):
    folder = shutil.copytree(_small.folder, tmp_path_factory.mktemp("finished") / "a project")
    config = folder / "config.yaml"
    config.write_text(config.read_text().replace("1, batch_size: 64", "2, batch_size: 16, checkpoint_steps: 1"))
    environment = os.environ | {"WANDB_DATA_DIR": str(folder / "staging")}
    printed = finish(Forked(poet, "run", "config.yaml", "--wandb.mode=offline", cwd=folder, env=environment))
    return folder, printed


@pytest.fixture
def finished(_finished, tmp_path, monkeypatch):
    """What a whole `run` with W&B and all figures printed. The working directory is a copy of its project."""
    folder, printed = _finished
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "a project", symlinks=True))
    return printed


@pytest.fixture
def change_observations():
    """In the working directory's project, give a calendar year other weather."""

    def change(year):
        observed = xr.load_dataset("observations/all.nc")
        noise = np.random.default_rng(year).normal(3, 2, observed.t2m.shape).astype("f4")
        noise[observed.time.dt.year != year] = 0
        observed.t2m.values += noise
        observed.to_netcdf("observations/all.nc")

    return change
