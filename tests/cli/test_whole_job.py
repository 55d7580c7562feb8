"""Files as centres deliver them, through pack, train, predict and verify."""

import json
import logging
import re
import shlex
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings

from poet_hpc import load_model
from poet_hpc.cli import app
from poet_hpc.config.run import Config, load_config
from poet_hpc.inference.prediction import predict
from poet_hpc.shards.packer import pack
from poet_hpc.shards.reader import ShardSet
from poet_hpc.training.trainer import train
from poet_hpc.verification.verify import verify_files
from poet_hpc.workflows import demo
from tests.ingest.forms import PRECISION, Form, forms, reference, write_form
from tests.ingest.paper_form import write_paper_grib
from tests.stand_ins import UNDRAWN
from tests.support import ROOT, TINY, history, one_process, patched, read_all

DATA = reference(years=(2001, 2002, 2003, 2004))


def packed(form, folder):
    files = write_form(DATA, form, folder / "files")
    data = {
        "forecasts": files.forecasts,
        "observations": files.observations,
        "target": "t2m",
        "inputs": list(PRECISION),
    }
    data |= {"period": "7d", "shards": folder / "shards", "splits": {"valid": 2004}} | files.options
    config = Config(
        data=data, model={"anomaly": False}, train={"epochs": 1}, wandb={"mode": "disabled"}, run_dir=folder / "run"
    )
    pack(config.data)
    return config, files


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    config, files = packed(Form(), folder)
    with patched(UNDRAWN):
        train(config, one_process())
    predict(config.run_dir, files.forecasts, folder / "out.nc")
    return config, xr.load_dataset(folder / "out.nc")


@settings(max_examples=4)
@given(form=forms())
def test_every_form_gives_the_same_shards_and_predictions(plain, form):
    config, expected = plain
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Shards keep their files' units; a prediction has the model's, whatever the files have.
        shards = ShardSet(packed(replace(form, other_units=False), folder)[0].data.shards)
        (fields, observed), (wanted, wanted_observed) = read_all(shards), read_all(ShardSet(config.data.shards))
        assert (np.abs(fields - wanted).max(axis=(0, 1, 2, 4, 5)) < 2 * np.array(list(PRECISION.values()))).all()
        np.testing.assert_allclose(observed, wanted_observed, atol=2 * PRECISION["t2m"])

        # More frequent steps would be thinned to those of training, which gives other means.
        files = write_form(DATA, replace(form, steps=form.steps.replace("12-hourly", "daily")), folder / "real time")
        overrides = [f"{key}={json.dumps(value)}" for key, value in files.options.items()]
        predict(config.run_dir, files.forecasts, folder / "out.nc", overrides=overrides)
        xr.testing.assert_allclose(xr.load_dataset(folder / "out.nc"), expected, atol=2 * PRECISION["t2m"], rtol=0)


def test_grib_in_the_papers_form_trains_with_the_papers_config(tmp_path, caplog, undrawn):
    files = write_paper_grib(tmp_path / "grib", starts=("2002-01-04", "2003-01-04"), members=2)
    overrides = {
        "data.forecasts": files.forecasts,
        "data.observations": files.observations,
        "data.static": {"land_sea_mask": files.land_sea_mask, "topography": files.topography},
        "data.splits": {"valid": 2003},
        "data.shards": str(tmp_path / "shards"),
        "run_dir": str(tmp_path / "run"),
    } | {"data.members": 2, "train.members": 2, "train.epochs": 1, "wandb.mode": "disabled"}
    config = load_config(
        ROOT / "configs" / "paper_traj.yaml", [f"{key}={json.dumps(value)}" for key, value in overrides.items()]
    )
    pack(config.data)
    fields, observed = read_all(ShardSet(config.data.shards))
    for position, name in enumerate(config.data.inputs):
        step = np.ptp(files.weekly[name]) / 65000
        np.testing.assert_allclose(
            fields[:, :, :, position], files.weekly[name], atol=files.precision[name] + step, rtol=0
        )
    np.testing.assert_allclose(observed, files.weekly_observed, atol=0.01)
    with caplog.at_level(logging.INFO, "poet_hpc"):
        train(config, one_process())
    assert "22 input channels, 880,993 parameters" in caplog.text


def test_precipitation_is_never_negative_and_always_missing_points_stay_so(project, tmp_path):
    def dry_land(path):
        content = xr.load_dataset(path)[["tp", "t2m", "valid_time_bounds"]]
        return content.assign(tp=content.tp.where(content.longitude > 0), t2m=content.t2m.where(content.latitude < 60))

    raw = xr.concat(map(dry_land, sorted(project.folder.glob("reforecasts/*.nc"))), "init_time", data_vars="minimal")
    raw.to_netcdf(tmp_path / "raw.nc")
    observed = xr.load_dataset(project.observations / "2001.nc").t2m.isel(time=0, drop=True)
    days = xr.date_range("2001-01-01", "2011-12-31")
    rain = np.random.default_rng(0).gamma(0.05, 3, (len(days), *observed.shape))
    xr.DataArray(rain, {"time": days, **observed.coords}, name="tp", attrs={"units": "mm/day"}).to_netcdf(
        tmp_path / "rain.nc"
    )
    data = [
        f"data.forecasts={tmp_path / 'raw.nc'}",
        f"data.observations={tmp_path / 'rain.nc'}",
        f"data.shards={tmp_path / 'shards'}",
    ]
    data += ["data.target=tp", "data.inputs=t2m", "train.members=3"]
    pack(project.load(*data).data)
    for number, form in enumerate(["model.anomaly=true", "model.anomaly=false", "model.kind=mbm"]):
        corrected = load_model(project.train(tmp_path / str(number), *data, form)).apply(raw)
        np.testing.assert_array_equal(corrected.isnull(), raw.tp.isnull())
        assert corrected.min() >= 0


def command(line):
    app(shlex.split(line), standalone_mode=False)


def test_the_demo_ends_with_its_comparison_a_report_and_an_outlook(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(demo, "SIZE", replace(TINY, years=demo.SIZE.years, starts_per_year=1, leads=2))
    monkeypatch.setattr(demo, "REAL_TIME_MEMBERS", 12)
    monkeypatch.setattr(demo, "ENSEMBLE_EPOCHS", (1, 2))
    config = tmp_path / "demo.yaml"
    config.write_text(re.sub(r"epochs: \d+", "epochs: 1", (ROOT / "configs" / "demo.yaml").read_text()))
    monkeypatch.setenv("WANDB_MODE", "disabled")
    demo.run_demo(config, out := tmp_path / "demo")
    summary = json.loads((out / "report" / "summary.json").read_text())
    assert [scores["members"] for scores in summary["forecasts"].values()] == [12, 3, 12, 3, 12]
    assert f"{summary['forecast']['acrps']:.3f}" in capsys.readouterr().out
    assert summary["forecast"]["acrps"] < summary["raw"]["acrps"]
    assert len(history(out / "ensemble")) == 2, "it trains on while the trap has not opened"
    assert (out / "report" / "report.html").exists()
    assert "Synthetic data" in (out / "outlook" / "outlook.html").read_text()
    monkeypatch.chdir(out)
    command("inspect shards ensemble")
    described = capsys.readouterr().out
    assert "11 train, 1 valid, 2 test" in described
    assert "a model of kind ensemble" in described


@pytest.mark.parametrize(
    ("folder", "raw", "observed", "year"),
    [("seas5", "seas5.nc", "era5.nc", 2016), ("monsoon", "CanSIPSIC3.PRCP.nc", "UCSB.PRCP.nc", 2020)],
)
def test_real_files_reach_an_outlook_by_the_commands_that_each_one_proposes(
    real_data, tmp_path, monkeypatch, capsys, undrawn, folder, raw, observed, year
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("poet_hpc.training.signals.listen", lambda: None)
    for name in (raw, observed):
        Path(name).symlink_to(real_data / folder / name)

    def proposed():
        return re.findall(r"poet-hpc (.*)", capsys.readouterr().out)

    command(f"inspect {raw} {observed} --write-config my.yaml")
    command(f"{proposed()[-1]} model.kind=mbm")
    predict, outlook = proposed()
    command(predict.replace("FORECAST", f"{raw} --years {year}"))
    command(outlook.replace("YEARS", f"1991-{year - 1}"))
    summary = json.loads(Path("work/run/verification/summary.json").read_text())
    assert summary["forecast"]["acrps"] < summary["raw"]["acrps"] / 2
    total = xr.load_dataset("outlook/outlook.nc").probability.sum("category", skipna=False)
    assert (abs(total - 1) < 1e-6).sum() == total.count() > total.size / 3
    assert f"{year}, with" in Path("outlook/outlook.html").read_text()


def test_the_papers_network_learns_seas5_from_three_members(real_data, tmp_path, monkeypatch, undrawn):
    monkeypatch.chdir(tmp_path)
    Path("data").symlink_to(real_data)
    paper = ["model.anomaly=false", "model.noise_channels=0", "train.epochs=20", "train.members=3"]
    paper += ["train.batch_size=8"]
    config = load_config(ROOT / "configs" / "seas5.yaml", [*paper, "wandb.mode=disabled"])
    pack(config.data)
    assert [len(ShardSet(config.data.shards).splits[name]) for name in ("train", "valid")] == [248, 48]
    train(config, one_process())
    predict(config.run_dir, config.data.forecasts, Path("p.nc"), years=config.data.splits.test)
    command("verify p.nc --obs data/seas5/era5.nc --out v --no-report")
    assert json.loads(Path("v/summary.json").read_text())["forecast"]["acrps"] < 0.29


def test_iberian_precipitation_as_weekly_means(real_data, tmp_path, undrawn):
    raw, observed = str(real_data / "iberia" / "cfsv2_pr.nc"), str(real_data / "iberia" / "eobs_pr.nc")
    data = {"forecasts": raw, "observations": observed, "target": "pr", "period": "7d", "shards": tmp_path / "shards"}
    data["splits"] = {"valid": "1995-1997", "test": "1998-2001"}
    config = Config(
        data=data, train={"epochs": 1, "batch_size": 4}, wandb={"mode": "disabled"}, run_dir=tmp_path / "run"
    )
    pack(config.data)
    train(config, one_process())
    predict(config.run_dir, [raw], tmp_path / "out.nc", years=config.data.splits.test)
    written = xr.load_dataset(tmp_path / "out.nc")
    assert written.pr.shape == (4, 9, 12, 10, 16)
    assert (written.pr >= 0).all()
    assert (written.valid_time_bounds.diff("bounds") == np.timedelta64(7, "D")).all()
    summary = verify_files({"ours": [tmp_path / "out.nc"]}, [observed], [raw], tmp_path / "report", report=False)
    assert summary["forecast"]["acrps"] < summary["raw"]["acrps"]
