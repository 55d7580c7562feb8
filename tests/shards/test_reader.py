import errno
import os
import shutil
from unittest import mock

import h5py
import numpy as np
import pytest

from poet_hpc import UserError
from poet_hpc.shards.reader import ShardSet
from tests.support import read_all


def test_reads_that_come_back_short_are_continued(project, monkeypatch):
    expected, preadv = read_all(ShardSet(project.folder / "shards")), os.preadv
    monkeypatch.setattr(os, "preadv", lambda file, buffers, offset: preadv(file, [buffers[0][:301]], offset))
    np.testing.assert_equal(read_all(ShardSet(project.folder / "shards")), expected)


def test_a_failing_file_system_is_not_called_damage(project, monkeypatch):
    monkeypatch.setattr(os, "preadv", mock.Mock(side_effect=OSError(errno.ESTALE, "")))
    with pytest.raises(UserError, match="cannot be read: Stale file handle"):
        read_all(ShardSet(project.folder / "shards"))


def test_damage_is_found_in_the_background_and_again_by_later_reads(project, tmp_path):
    shards = ShardSet(shutil.copytree(project.folder / "shards", tmp_path / "shards"))
    with h5py.File(shards.folder / "valid-00000.h5", "r+") as file:
        file["fields"][(1,) * 6] += 1
    with pytest.raises(UserError, match=r"valid-00000\.h5 is damaged"), shards.checked_in_background():
        read_all(shards)
        shards.confirm()
    with pytest.raises(UserError, match=r"valid-00000\.h5 is damaged"):
        read_all(shards)
