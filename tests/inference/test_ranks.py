"""Real MPI ranks write the file that one process would."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr

from poet_hpc import load_model
from tests.stand_ins import poet
from tests.support import ROOT, finish, mpiexec, run
from tests.training.forked import Forked

ROUNDING = 1e-4  # a few steps of float32 at 300 K


@pytest.mark.parametrize(("kind", "members"), [("trajectory", 1), ("ensemble", 100)])
def test_the_launch_script_starts_them_even_if_one_has_no_work(
    project, stirred, hundred, warm, tmp_path, kind, members
):
    """One member is work for one rank. The test of a full disk shares out the members of a trajectory model."""
    arguments = [stirred(kind), project.real_time, "--members", members, "--out", tmp_path / "a b.nc"]
    assert "on 2 rank(s)" in run(ROOT / "launch" / "predict.sh", "-n", 2, *arguments)
    expected = load_model(stirred(kind)).apply(hundred.isel(member=slice(members)))
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "a b.nc").t2m, expected, atol=ROUNDING, rtol=0)


def test_they_share_the_members_of_one_start_of_a_context_model(stirred, hundred, warm, tmp_path):
    forecast = hundred.isel(member=slice(25))
    forecast.isel(init_time=[0]).to_netcdf(tmp_path / "today.nc")
    run(*mpiexec(3), *warm, "predict", stirred("context"), tmp_path / "today.nc", "--out", tmp_path / "out.nc")
    expected = load_model(stirred("context")).apply(forecast)[:1]
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").t2m, expected, atol=2 * ROUNDING, rtol=0)


def test_they_give_the_draws_of_one_process(stirred_single, hundred, warm, tmp_path):
    every_other = slice(None, None, 2)
    ensemble = hundred.isel(member=[2, 3, 4, 9], init_time=[0], latitude=every_other, longitude=every_other)
    ensemble.to_netcdf(tmp_path / "today.nc")
    arguments = [stirred_single, tmp_path / "today.nc", "--draws", 3, "--out", tmp_path / "out.nc"]
    run(*mpiexec(3), *warm, "predict", *arguments)
    written = xr.load_dataset(tmp_path / "out.nc")
    assert (written.attrs["poet_hpc_draws"], written.member.values.tolist()) == (3, [*range(6, 15), 27, 28, 29])
    model = load_model(stirred_single)
    np.testing.assert_allclose(written.t2m, model.apply(ensemble, draws=3), atol=2 * ROUNDING, rtol=0)
    alone = model.apply(ensemble.isel(member=[3]), draws=2)
    np.testing.assert_allclose(written.t2m[:, -3:-1], alone, atol=2 * ROUNDING, rtol=0)
    assert written.t2m[:, -3:].std("member").mean() > 0.1


def test_they_continue_what_one_process_without_mpi_left_on_a_full_disk(project, runs, hundred, warm, tmp_path):
    out = tmp_path / "out.nc"
    out.write_text("an earlier output")
    model = shutil.copy(runs("trajectory") / "model.safetensors", tmp_path)
    command = ["predict", model, project.real_time, "--out", out]
    no_mpi = os.environ | {"MPI4PY_LIBMPI": str(tmp_path / "absent.so")}
    assert "could not be written" in finish(Forked(poet, *command, largest_file=100_000, env=no_mpi), status=2)
    assert out.read_text() == "an earlier output"
    (tmp_path / ".out.nc.parts" / "part-000003.npy").write_bytes(b"\x93NUMPY")
    assert "Keeping 9 of 10 parts" in run(*mpiexec(2), *warm, *command)
    np.testing.assert_allclose(xr.load_dataset(out).t2m, load_model(model).apply(hundred), atol=ROUNDING, rtol=0)
