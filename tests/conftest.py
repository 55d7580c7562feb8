import functools
import gc
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
os.environ["POET_HPC_CACHE"] = (_CACHE := tempfile.TemporaryDirectory(prefix="poet-hpc-cache-")).name
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])  # for the processes that tests start, in any folder

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# These begin first, so that the workers end together.
SLOW_FOLDERS = ["slurm", "training", "cli", "models", "ingest", "workflows", "inference"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes a whole folder, so that its tests share their fixtures."""

    def folder(item):
        return item.path.relative_to(Path(__file__).parent).parts[0]

    places = {name: place for place, name in enumerate(SLOW_FOLDERS)}
    items.sort(key=lambda item: places.get(folder(item), len(places)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(folder(item)))


@pytest.fixture(scope="module", autouse=True)
def _quick_collections():
    """What is alive between modules is mostly libraries, which the collector need not search again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("POET_HPC_TEST_DATA")
    if not folder:
        pytest.skip("POET_HPC_TEST_DATA does not name the folder of real sample data")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def _own_environment():
    """Training exports LOCAL_RANK and the like, which would mislead the processes of later tests."""
    before = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(before)


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    from tests.support import Project

    return Project.make(tmp_path_factory.mktemp("a project"))


@pytest.fixture(scope="session")
def runs(project):
    """A finished run of each kind on one process, trained when first asked for."""

    @functools.cache
    def trained(kind, *overrides):
        with mock.patch.dict(os.environ):
            return project.train(project.folder / " ".join([kind, *overrides]), f"model.kind={kind}", *overrides)

    return trained


@pytest.fixture(scope="session")
def stirred(runs):
    """A model file with random weights. So short a run may keep no epoch, and then its network does nothing."""
    import torch

    from poet_hpc.models.files.model_file import read_model, write_model

    @functools.cache
    def model_file(kind, *overrides):
        run = runs(kind, *overrides)
        model = read_model(run)
        random = torch.Generator().manual_seed(0)
        for name, weight in model.named_parameters():
            size = 0.3 if ".out." in name or ".head." in name else 0.03
            weight.data += size * torch.randn(weight.shape, generator=random)
        path = run.with_name(f"{run.name} stirred.safetensors")
        write_model(path, model.spec, model.state_dict())
        return path

    return model_file


@pytest.fixture(scope="session")
def _warm_folder(tmp_path_factory):
    from tests.warm import warm_server

    with warm_server() as server:
        server.write_python(folder := tmp_path_factory.mktemp("warm"))
        yield folder


@pytest.fixture
def warm(_warm_folder, monkeypatch):
    """The words that start `poet-hpc` without its imports, for a launcher. Scripts find that `python` too."""
    monkeypatch.setenv("PATH", str(_warm_folder), prepend=os.pathsep)
    return [_warm_folder / "python", "-m", "poet_hpc"]


@pytest.fixture
def undrawn():
    from tests.stand_ins import UNDRAWN
    from tests.support import patched

    with patched(UNDRAWN):
        yield


@pytest.fixture
def refused(monkeypatch, capsys):
    """Run a command that must end with status 2 and no traceback, and return its message."""
    from poet_hpc.cli import main

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["poet-hpc", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        message = capsys.readouterr().err
        assert ended.value.code == 2, message
        assert "Traceback" not in message
        return message

    return command


@pytest.fixture(scope="session")
def browser():
    from tests.reports.browser import chromium

    with chromium() as started:
        yield started


@pytest.fixture(scope="session")
def single(project, tmp_path_factory):
    """One member of the project's forecasts, on a grid that is coarser than the observations'."""
    import xarray as xr
    import yaml

    from poet_hpc.shards import pack
    from tests.support import Project

    coarse = Project(tmp_path_factory.mktemp("single"))
    for path in project.folder.glob("re*/*.nc"):
        (coarse.folder / path.parent.name).mkdir(exist_ok=True)
        forecast = xr.load_dataset(path).isel(member=[0], latitude=slice(None, None, 2), longitude=slice(None, None, 2))
        forecast.to_netcdf(coarse.folder / path.parent.name / path.name)
    settings = yaml.safe_load(project.config.read_text())
    settings["data"] |= {"forecasts": str(coarse.folder / "reforecasts"), "shards": str(coarse.folder / "shards")}
    settings["data"] |= {"places": "observations"}
    coarse.config.write_text(yaml.safe_dump(settings))
    pack(coarse.load().data)
    return coarse
