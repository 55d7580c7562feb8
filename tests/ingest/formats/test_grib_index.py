"""The index is kept outside the archive, and only what is new is read."""

import os

import numpy as np
import pytest

from poet_hpc.ingest import open_forecasts
from poet_hpc.ingest.formats import grib_headers, grib_index
from tests.ingest.desk import PAST, by, ncep_message, same

STEPS = (24, 48, 72, 96)


def messages(start, warmth=0):
    places = [(member, step) for member in (1, 2) for step in STEPS]
    return b"".join(ncep_message(270 + warmth + s / 24, (0, 0), s, 1, start, perturbationNumber=m) for m, s in places)


@pytest.fixture
def archive(desk, monkeypatch):
    monkeypatch.setenv("POET_HPC_CACHE", str(desk.folder / "cache"))
    for start in PAST:
        desk.file(messages(start), f"archive/{start}.grib2")
    return desk.folder / "archive"


@pytest.fixture
def headers_read(monkeypatch):
    """The name of the file of each header that this process reads."""
    names, read = [], grib_headers.read_headers

    def noted(path, listed):
        names.extend([path.stem] * len(listed))
        return read(path, listed)

    monkeypatch.setattr(grib_headers, "read_headers", noted)
    return names


def test_only_a_file_that_changed_is_indexed_again(archive, headers_read):
    first = open_forecasts([archive]).load()
    headers_read.clear()
    assert open_forecasts([archive]).identical(first)
    assert not headers_read

    path = archive / f"{PAST[1]}.grib2"
    before = path.stat()
    path.write_bytes(messages("2004-03-11", warmth=5))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # as `cp -p` would leave it
    changed = open_forecasts([archive])
    assert set(headers_read) == {PAST[1]}
    assert str(changed.init_time.values[1])[:10] == "2004-03-11"
    same(changed.t2m, by("init_time", [0, 5, 0]) + by("lead", [271, 272, 273, 274]))
    assert len(list(archive.iterdir())) == 3


def test_other_years_are_indexed_only_when_they_are_wanted(desk, archive, headers_read):
    path = desk.file(b"".join(map(messages, PAST)), "all.grib2")
    assert open_forecasts([path], years=[2004]).sizes["init_time"] == 1
    assert len(headers_read) == 8 + 2  # the first and the last show how the file is dated
    assert open_forecasts([path]).t2m.equals(open_forecasts([archive]).t2m)
    assert headers_read.count("all") == 24 + 2


def test_processes_give_the_index_of_one(archive, headers_read, monkeypatch):
    monkeypatch.setattr(grib_index, "FEWEST_FOR_A_PROCESS", 4)
    monkeypatch.setattr(grib_index, "_cores", lambda: 2)
    read = open_forecasts([archive])
    assert len(headers_read) == 2 * len(PAST)
    assert read.t2m.shape[:3] == (3, 2, 4)
    same(read.t2m, by("lead", [271, 272, 273, 274]))


def test_an_index_that_is_damaged_or_cannot_be_kept_does_no_harm(desk, archive, monkeypatch, caplog):
    first = open_forecasts([archive]).t2m.values
    for path in (desk.folder / "cache" / "grib").iterdir():
        path.write_bytes(path.read_bytes()[:-5])
    np.testing.assert_array_equal(open_forecasts([archive]).t2m, first)
    monkeypatch.setenv("POET_HPC_CACHE", str(desk.file(b"", "a file")))
    np.testing.assert_array_equal(open_forecasts([archive]).t2m, first)
    assert caplog.text.count("Set POET_HPC_CACHE to another folder") == 1
