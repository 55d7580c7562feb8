"""Real MPI ranks write the file that one process would."""

import json
import os
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

from poet_hpc import load_model
from tests.stand_ins import poet
from tests.support import ROOT, finish, mpiexec, run
from tests.training.forked import Forked

ROUNDING = 1e-4  # a few steps of float32 at 300 K

# Starting ranks takes longer than their work, so one launch runs several commands.
COMMANDS = """
import json, sys
from poet_hpc.cli import app
from poet_hpc.cli.messages import reported

for words in json.loads(sys.argv[1]):
    with reported():
        app(words, standalone_mode=False)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def one_start(hundred, folder):
    hundred.isel(init_time=[0], member=slice(25)).to_netcdf(folder / "one start.nc")
    return folder / "one start.nc"


@pytest.fixture(scope="module")
def coarse(hundred, folder):
    every_other = slice(None, None, 2)
    ensemble = hundred.isel(member=[2, 3, 4, 9], init_time=[0], latitude=every_other, longitude=every_other)
    ensemble.to_netcdf(folder / "coarse.nc")
    return folder / "coarse.nc"


@pytest.fixture(scope="module")
def interrupted(project, runs, folder):
    """A prediction by one process without MPI, on a full disk: its arguments, its message, and the file it left."""
    out = folder / "continued.nc"
    out.write_text("an earlier output")
    arguments = [shutil.copy(runs("trajectory") / "model.safetensors", folder), project.real_time, "--out", out]
    no_mpi = os.environ | {"MPI4PY_LIBMPI": str(folder / "absent.so")}
    message = finish(Forked(poet, "predict", *arguments, largest_file=100_000, env=no_mpi), status=2)
    (folder / ".continued.nc.parts" / "part-000003.npy").write_bytes(b"\x93NUMPY")
    return arguments, message, out.read_text()


@pytest.fixture(scope="module")
def three_ranks(project, stirred, stirred_single, one_start, coarse, interrupted, folder):
    """What they printed. Their files are in `folder`."""
    predictions = [
        [stirred("ensemble"), project.real_time, "--out", folder / "ensemble.nc"],
        [stirred("context"), one_start, "--out", folder / "context.nc"],
        [stirred_single, coarse, "--draws", 3, "--out", folder / "draws.nc"],
        interrupted[0],
    ]
    commands = json.dumps([["predict", *map(str, arguments)] for arguments in predictions])
    printed = run(*mpiexec(3), sys.executable, "-c", COMMANDS, commands)
    assert printed.count("on 3 rank(s)") == len(predictions)
    return printed


def test_they_share_out_the_starts_of_an_ensemble_transformer(three_ranks, folder, stirred, hundred):
    expected = load_model(stirred("ensemble")).apply(hundred)
    np.testing.assert_allclose(xr.load_dataset(folder / "ensemble.nc").t2m, expected, atol=ROUNDING, rtol=0)


def test_they_share_the_members_of_one_start_of_a_context_model(three_ranks, folder, stirred, hundred):
    expected = load_model(stirred("context")).apply(hundred.isel(member=slice(25)))[:1]
    np.testing.assert_allclose(xr.load_dataset(folder / "context.nc").t2m, expected, atol=2 * ROUNDING, rtol=0)


def test_they_give_the_draws_of_one_process(three_ranks, folder, stirred_single, coarse):
    model = load_model(stirred_single)
    ensemble, written = xr.load_dataset(coarse), xr.load_dataset(folder / "draws.nc")
    assert (written.attrs["poet_hpc_draws"], written.member.values.tolist()) == (3, [*range(6, 15), 27, 28, 29])
    np.testing.assert_allclose(written.t2m, model.apply(ensemble, draws=3), atol=2 * ROUNDING, rtol=0)
    alone = model.apply(ensemble.isel(member=[3]), draws=2)
    np.testing.assert_allclose(written.t2m[:, -3:-1], alone, atol=2 * ROUNDING, rtol=0)
    assert written.t2m[:, -3:].std("member").mean() > 0.1


def test_a_full_disk_leaves_the_old_output_and_they_continue_from_its_parts(three_ranks, folder, interrupted, hundred):
    (model, *_), message, left = interrupted
    assert "could not be written" in message
    assert left == "an earlier output"
    assert "Keeping 9 of 10 parts" in three_ranks
    expected = load_model(model).apply(hundred)
    np.testing.assert_allclose(xr.load_dataset(folder / "continued.nc").t2m, expected, atol=ROUNDING, rtol=0)


def test_the_launch_script_starts_them_even_if_one_has_no_work(project, stirred, hundred, tmp_path):
    arguments = [stirred("trajectory"), project.real_time, "--members", 1, "--out", tmp_path / "a b.nc"]
    assert "on 2 rank(s)" in run(ROOT / "launch" / "predict.sh", "-n", 2, *arguments)
    expected = load_model(stirred("trajectory")).apply(hundred.isel(member=[0]))
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "a b.nc").t2m, expected, atol=ROUNDING, rtol=0)
