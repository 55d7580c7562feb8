"""Each mistake ends with status 2 and a message that names its cause."""

import sys

import pytest
import xarray as xr

from tests.support import POET, run


@pytest.mark.parametrize(
    ("command", "override", "words"),
    [
        ("pack", "data.forecasts=absent.nc", "absent.nc"),
        ("pack", "data.member=3", "unknown key 'member'. Did you mean 'members'?"),
        ("pack", "data.splits.test=2010", "overlap in 2010"),
        ("pack", "data.splits.valid=1950", "data.splits.valid (1950) is empty: the forecasts start in 2001-2011"),
        ("pack", "data.splits.valid=2001-2010", "training split is empty"),
        ("pack", "data.observations={observations}/200*.nc", "2010-01-01"),
        ("train", "train.members=1", "at least 2 members"),
        ("train", "train.members=10", "hold only 9 members"),
        ("train", "data.shards=absent", "Run `poet-hpc pack` first"),
        ("train", "data.inputs=t2m", "packed from another config: data.inputs was"),
        ("train", "train.group_size=2", "group_size is 2, which does not divide the 1 ranks"),
        ("train", "deepspeed.zero_optimization.stage=3", "must be 0, 1 or 2"),
        ("train", "deepspeed.train_batch_size=8", "train.batch_size"),
        ("train", "deepspeed.zero_optimization.stagee=1", "stagee"),
    ],
)
def test_in_a_config(project, refused, tmp_path, command, override, words):
    assert words in refused(
        command, project.config, f"run_dir={tmp_path}", override.format(observations=project.observations)
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda raw: raw.drop_vars("u10"), "u10"),
        (lambda raw: raw.isel(latitude=slice(None, None, 2)), "grid"),
        (lambda raw: raw.isel(lead=slice(2)), "504"),
    ],
    ids=["variables", "grid", "leads"],
)
def test_in_a_forecast_that_is_not_the_models(project, runs, refused, tmp_path, change, words):
    change(xr.load_dataset(next(project.real_time.glob("*.nc")))).to_netcdf(tmp_path / "odd.nc")
    message = refused("predict", runs("trajectory"), tmp_path / "odd.nc", "--out", tmp_path / "out.nc")
    assert words in message
    assert "odd.nc" in message


def test_in_the_files_named(project, runs, refused, tmp_path):
    raw = next(project.real_time.glob("*.nc"))
    assert "absent.yaml" in refused("train", "absent.yaml")
    assert "does not exist" in refused("predict", tmp_path, raw, "--out", tmp_path / "out.nc")
    assert "one of the inputs" in refused("predict", runs("bias"), raw, "--out", raw)
    assert ".nc for NetCDF" in refused("predict", runs("bias"), raw, "--out", tmp_path / "out.grib")
    assert "at least 2 members" in refused("predict", runs("mbm"), raw, "--members", 1, "--out", tmp_path / "out.nc")
    assert "already holds other files" in refused("demo", "--out", project.folder)
    (tmp_path / ".poet-hpc-demo").write_text("of other data")
    assert "demo of another version" in refused("demo", "--out", tmp_path)


def test_help_imports_nothing_heavy():
    imported = run(sys.executable, "-X", "importtime", *POET[1:], "--help")
    assert "predict" in imported
    assert not {line.split("|")[-1].strip() for line in imported.splitlines()} & {
        "torch",
        "numpy",
        "xarray",
        "pydantic",
    }
