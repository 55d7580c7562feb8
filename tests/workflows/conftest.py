import shutil
from dataclasses import replace

import pytest

from tests.support import TINY, Project

# Monthly starts of five weeks, so that each December's verifies in the next year too.
SMALL = replace(TINY, years=range(2001, 2009), starts_per_year=12, members=3, leads=5, grid=(4, 4), fields=1)


@pytest.fixture(scope="session")
def _small(tmp_path_factory):
    made = Project.make(tmp_path_factory.mktemp("small"), SMALL)
    shutil.rmtree(made.folder / "shards")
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


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing is most of so small a job, and the tests of the reports cover it."""
    monkeypatch.setattr("poet_hpc.reports.write_report", lambda *_: None)
    monkeypatch.setattr("poet_hpc.reports.plot_training_curves", lambda *_: None)
    monkeypatch.setattr("poet_hpc.verification.size_audit.draw_audit", lambda _, path: path.write_bytes(b""))
