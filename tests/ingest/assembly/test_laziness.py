import os
import pickle
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_forecasts
from poet_hpc.ingest.assembly import field_reader, series
from poet_hpc.ingest.formats import arrays, netcdf
from tests.ingest.forms import Form, reference, write_form
from tests.ingest.samples import forecast, saved


def test_only_the_selection_is_read(tmp_path, monkeypatch):
    data = forecast(starts=pd.date_range("2001-01-01", periods=20), members=10)
    read = open_forecasts([saved(data, tmp_path / "a.nc")])
    read.t2m[0, 0].load()
    sizes, original = [], arrays.Array.read
    monkeypatch.setattr(arrays.Array, "read", lambda *given: sizes.append((got := original(*given)).size) or got)
    selection = {"init_time": [17, 2], "member": [9, 0, 0], "lead": slice(1, 3), "latitude": 1}
    np.testing.assert_array_equal(read.t2m.isel(selection), data.t2m.isel(selection))
    assert sum(sizes) == 2 * 2 * 2 * 3
    assert read.t2m[:0].values.shape == (0, 10, 3, 2, 3)


def test_long_periods_are_summed_in_batches(monkeypatch):
    monkeypatch.setattr(field_reader, "VALUES_AT_ONCE", 50)
    data = forecast(leads=range(24, 337, 24))
    read = open_forecasts([data], options=ReadOptions(period="7d"))
    np.testing.assert_allclose(read.t2m, data.t2m.coarsen(lead=7).mean(), rtol=1e-6)


def test_starts_that_are_read_together_are_those_that_are_read_alone(tmp_path, monkeypatch):
    """Months differ in length, and the files in their members and steps, so the starts fall in several groups."""
    monkeypatch.setattr(series, "ENTRIES_AT_ONCE", 400)
    monkeypatch.setattr(field_reader, "VALUES_OF_STARTS", 3000)
    data = forecast(leads=range(24, 24 * 63, 24), starts=pd.date_range("2001-01-01", periods=30, freq="MS"))
    parts = [data.isel(member=[0]), data.isel(member=[1, 2], init_time=slice(7)), data.isel(init_time=slice(7, None))]
    files = [saved(part, tmp_path / f"{number}.nc") for number, part in enumerate(parts)]
    read = open_forecasts(files, options=ReadOptions(period="month", leads=[1, 2])).t2m
    np.testing.assert_array_equal(read, [read[start].values for start in range(30)])


def test_a_fault_among_many_starts_is_named_by_its_own_start_member_and_step():
    data = forecast(starts=pd.date_range("2001-01-01", periods=20))
    data.t2m[13, 2, 1, 0, 0] = 5432
    with pytest.raises(UserError, match="start 2001-01-14, member 2, step 48 h has the absurd value 5432"):
        open_forecasts([data]).load()


def test_memory_for_one_start_does_not_grow_with_the_number_of_starts(tmp_path):
    peaks = []
    for count in (10, 100):
        data = forecast(starts=pd.date_range("2001-01-01", periods=count), longitude=np.arange(360))
        read = open_forecasts([saved(data, tmp_path / f"{count}.nc")])
        read.t2m[0].load()
        tracemalloc.start()
        read.t2m[5].load()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="counts open files through /proc")
def test_threads_share_a_few_open_files(tmp_path):
    data = forecast(starts=pd.date_range("2001-01-01", periods=30))
    for index in range(30):
        saved(data.isel(init_time=index), tmp_path / f"{index}.nc")

    def open_here():
        return sum(os.path.realpath(link).startswith(str(tmp_path)) for link in Path("/proc/self/fd").iterdir())

    with open_forecasts([tmp_path]) as read, ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(lambda index: read.t2m[index].values, range(30))), data.t2m)
        assert 0 < open_here() <= netcdf.MAX_OPEN_FILES
    assert open_here() == 0


def test_a_team_shares_the_indexing(tmp_path):
    data = reference()
    files = [
        *write_form(data, Form("grib1", split=frozenset({"control"})), tmp_path / "a").forecasts[:1],
        *write_form(data, Form("zarr", split=frozenset({"member"})), tmp_path / "b").forecasts[1:2],
        *write_form(data, Form(split=frozenset({"member"})), tmp_path / "c").forecasts[2:],
    ]
    shares, barrier = {}, threading.Barrier(2, timeout=60)

    def run(rank):
        def allgather(share):
            shares[rank] = pickle.dumps(share)
            barrier.wait()
            return [pickle.loads(shares[other]) for other in range(2)]

        team = SimpleNamespace(rank=rank, size=2, allgather=allgather)
        return open_forecasts(files, ["t850"], ReadOptions(period="7d"), team=team).t850.values

    with ThreadPoolExecutor(2) as pool:
        for read in pool.map(run, range(2)):
            np.testing.assert_allclose(read, data.weekly["t850"], atol=2e-3)
    assert [len(pickle.loads(shares[rank])) for rank in range(2)] == [2, 1]


def test_the_options_load_no_array_library_and_the_usual_units_no_registry_of_units(tmp_path):
    code = (
        "import sys, poet_hpc.config.reading; assert not {'numpy', 'xarray', 'torch'} & set(sys.modules); "
        "import pint; pint.UnitRegistry = None; "
        "from poet_hpc.ingest import open_forecasts; open_forecasts(sys.argv[1]).load()"
    )
    subprocess.run([sys.executable, "-c", code, saved(forecast(), tmp_path / "a.nc")], check=True)
