import json

import numpy as np
import pytest
import xarray as xr

from poet_hpc import load_model, score
from poet_hpc.cli import app
from poet_hpc.inference import correction
from poet_hpc.inference.prediction import predict

ROUNDING = 1e-4  # a few steps of float32 at 300 K


@pytest.mark.parametrize("form", [(), ("model.anomaly=false", "model.noise_channels=0")], ids=["default", "paper"])
@pytest.mark.parametrize("kind", ["trajectory", "ensemble"])
def test_only_a_trajectory_model_gives_a_member_the_same_output_in_any_company(stirred, hundred, kind, form):
    model = load_model(stirred(kind, *form))
    among_all = model.apply(hundred)
    shuffled = np.random.default_rng(0).permutation(100)
    companies = [[41], [90, 41, 3, 77, 12, 60, 5, 99, 20], shuffled]
    changes = [
        abs(model.apply(hundred.isel(member=ids, init_time=[2, 1])) - among_all).max().item() for ids in companies
    ]
    assert changes[2] < ROUNDING
    assert max(changes) < ROUNDING if kind == "trajectory" else min(changes[:2]) > 10 * ROUNDING


def test_noise_follows_the_seed_and_the_member_id(runs, hundred):
    model = load_model(runs("trajectory"))
    twins = hundred.isel(member=[0, 0]).assign_coords(member=[4, 5])
    first = model.apply(twins)
    assert (first[:, 0] - first[:, 1]).std() > 0.3
    assert (model.apply(twins, seed=1) - first).std() > 0.3
    xr.testing.assert_identical(model.apply(twins), first)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_the_output_is_cf_with_the_inputs_ids(runs, hundred, tmp_path, name):
    raw = hundred.isel(member=slice(0, 12)).assign_coords(member=np.arange(12) * 3 + 1)
    raw.to_netcdf(tmp_path / "raw.nc")
    for _ in range(2):  # the second replaces the first
        predict(runs("trajectory"), [str(tmp_path / "raw.nc")], tmp_path / name)
    written = xr.load_dataset(tmp_path / name)
    assert written.t2m.dims == ("init_time", "member", "lead", "latitude", "longitude")
    assert (written.t2m.units, written.member.values.tolist()) == ("K", raw.member.values.tolist())
    np.testing.assert_array_equal(written.t2m.valid_time, raw.valid_time)
    np.testing.assert_allclose(written.t2m, load_model(runs("trajectory")).apply(raw), atol=ROUNDING)
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, "raw.nc"]


@pytest.mark.parametrize("name", ["a_{start}.nc", "a.grib2"])
def test_files_for_other_tools_go_back_into_verify(project, runs, hundred, tmp_path, name):
    predict(runs("bias"), [str(project.real_time)], tmp_path / name, members=5)
    assert len(list(tmp_path.iterdir())) == (3 if "start" in name else 1)
    forecasts = {"files": tmp_path, "arrays": load_model(runs("bias")).apply(hundred.isel(member=slice(5)))}
    files, arrays = score(forecasts, project.observations).acrps.sel(basis="values")
    np.testing.assert_allclose(files, arrays, rtol=1e-4)


def test_a_trajectory_model_never_reads_a_whole_ensemble_at_once(project, runs, tmp_path, monkeypatch):
    read = []
    sound = correction.stacked_fields
    monkeypatch.setattr(
        correction, "stacked_fields", lambda part, names: read.append(part.member.values) or sound(part, names)
    )
    predict(runs("trajectory"), [str(project.real_time)], tmp_path / "out.nc")
    assert max(map(len, read)) <= 10
    assert sorted(np.concatenate(read)) == list(range(100))


@pytest.mark.parametrize(("kind", "passes"), [("trajectory", True), ("ensemble", False)])
def test_audit_tells_the_models_apart(project, stirred, tmp_path, kind, passes):
    arguments = [
        "audit",
        stirred(kind),
        project.real_time,
        "--members",
        27,
        "--obs",
        project.observations,
        "--out",
        tmp_path,
    ]
    app(list(map(str, arguments)), standalone_mode=False)
    assert json.loads((tmp_path / "audit.json").read_text())["size_independent"] is passes
    assert (tmp_path / "audit.png").exists()


@pytest.mark.parametrize("pattern", ["", "*.nc"])
def test_the_output_may_not_land_among_the_inputs(project, runs, refused, pattern):
    out = project.real_time / "corrected.nc"
    assert "later be read as a forecast" in refused("predict", runs("bias"), project.real_time / pattern, "--out", out)
    assert not out.exists()
