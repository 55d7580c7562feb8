import errno
import fcntl
import os
import sys
from unittest import mock

import pytest

from poet_hpc import UserError, ingest
from poet_hpc.files import sole_writer
from tests.support import run


def test_a_folder_is_held_by_the_kind_of_lock_that_reaches_other_nodes(tmp_path):
    """On a local disk, an fcntl lock does not see one that flock took."""
    rival = [sys.executable, "-c", "import fcntl; fcntl.lockf(open('.lock', 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"]
    with sole_writer(tmp_path):
        with pytest.raises(UserError, match="another running job"), sole_writer(tmp_path):
            pass
        assert "BlockingIOError" in run(*rival, cwd=tmp_path, status=1)
    run(*rival, cwd=tmp_path)


def test_work_goes_on_with_a_warning_where_there_are_no_locks(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(fcntl, "lockf", mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks available")))
    with sole_writer(tmp_path):
        assert "cannot be locked (No locks available)" in caplog.text


@pytest.mark.parametrize("number", [errno.ENOLCK, 524])
def test_a_lock_that_hdf5_is_refused_is_not_called_damage(project, tmp_path, monkeypatch, number):
    path = tmp_path / "whole.nc"
    path.write_bytes(next(project.folder.glob("reforecasts/*.nc")).read_bytes())
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    monkeypatch.setattr("netCDF4.Dataset", mock.Mock(side_effect=OSError(-101, "NetCDF: HDF error")))
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(number, os.strerror(number))))
    with pytest.raises(UserError, match=r"refuses locks.*HDF5_USE_FILE_LOCKING=FALSE"):
        ingest.open_forecasts([str(path)], ["t2m"])
