"""Results do not depend on how the work is cut, and memory does not grow with the record."""

import errno
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from poet_hpc.errors import UserError
from poet_hpc.verification import size_audit, tiles
from poet_hpc.verification.scoring import score
from poet_hpc.verification.size_audit import audit
from tests.verification.ensembles import World, start_dates

RANKS = """
import sys
from pathlib import Path
from poet_hpc.parallel.mpi import join_team
from tests.verification.test_streaming import audit_with_ties, score_with_ties
team, out = join_team(), Path(sys.argv[1])
score_with_ties(team=team).to_netcdf(out / f"{team.rank}.nc")
assert ("acrps_map" in score_with_ties(team=team, maps_everywhere=False)) == (team.rank == 0)
audit_with_ties(out, team=team)
"""


def with_ties():
    world = World(start_dates(3, months=(1, 7), days=(1, 2)), leads=2)
    observed = world.observations.round()
    observed[2, 0, 1] = float("nan")
    return {"new": world.ensemble(9).round(), "raw": world.ensemble(4, bias=1).round()}, observed


def score_with_ties(**options):
    return score(*with_ties(), reference="raw", thresholds=["280 K"], seed=3, **options)


def audit_with_ties(out, **options):
    forecasts, observed = with_ties()
    return audit(lambda given: given.t2m, forecasts["new"].to_dataset(), observed, out, **options)


class Counted(BackendArray):
    """An array in a file, which counts how often each value is read."""

    def __init__(self, values):
        self.values, self.shape, self.dtype = values, values.shape, values.dtype
        self.reads, self.shapes = np.zeros(values.shape, int), set()

    def __getitem__(self, key):
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self.read)

    def read(self, key):
        self.reads[key] += 1
        self.shapes.add(self.values[key].shape[2:])
        return self.values[key]


def assert_same(one, other):
    xr.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-6)
    xr.testing.assert_allclose(one.rank_histogram, other.rank_histogram, rtol=1e-12)


def test_each_field_is_read_once_and_whole_however_small_the_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VALUES", 1)
    forecasts, observed = with_ties()
    stored = Counted(forecasts["raw"].values)
    score({"raw": forecasts["raw"].copy(data=indexing.LazilyIndexedArray(stored))}, observed)
    assert (stored.reads == 1).all()
    assert stored.shapes == {observed.shape[1:]}


def test_an_audit_reads_each_field_once_for_all_its_sizes(tmp_path, monkeypatch):
    monkeypatch.setattr(size_audit, "draw_audit", lambda *_: None)
    forecasts, observed = with_ties()
    stored = Counted(forecasts["new"].values)
    lazy = forecasts["new"].copy(data=indexing.LazilyIndexedArray(stored))
    audit(lambda given: given.t2m, lazy.to_dataset(), observed, tmp_path)
    assert stored.reads.min() == 1  # a few starts are read again for the direct tests


def test_a_full_disk_is_an_error_that_names_its_remedy(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tiles, "LARGEST_IN_MEMORY", 100)
    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(UserError, match=r"No space left on device\. Set TMPDIR"):
        score_with_ties()


def test_the_smallest_tiles_give_the_scores_of_one_tile(monkeypatch):
    whole = score_with_ties()
    monkeypatch.setattr(tiles, "TILE_VALUES", 1)
    assert_same(score_with_ties(), whole)


def test_mpi_ranks_give_the_results_of_one_process(tmp_path):
    ranks = 3  # of which one has no band
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-c", RANKS, str(tmp_path)]
    subprocess.run(command, check=True, timeout=300, cwd=Path(__file__).parents[2])
    alone = score_with_ties()
    for rank in range(ranks):
        assert_same(xr.load_dataset(tmp_path / f"{rank}.nc"), alone)
    audit_with_ties(tmp_path / "alone")
    assert (tmp_path / "audit.json").read_text() == (tmp_path / "alone/audit.json").read_text()


def test_memory_stays_far_below_the_size_of_the_forecast(tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VALUES", 1 << 19)
    monkeypatch.setattr(tiles, "LARGEST_IN_MEMORY", 1 << 20)
    world = World(start_dates(12, months=range(1, 13)), 1, latitude=range(25), longitude=range(40))
    world.ensemble(100).to_netcdf(tmp_path / "large.nc")
    with xr.open_dataarray(tmp_path / "large.nc") as lazy:
        tracemalloc.start()
        result = score({"all": lazy, "few": lazy[:, :9]}, world.observations, reference="few")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < lazy.nbytes / 4
    assert result.acrps_map_change_interval.sel(forecast="all").notnull().all()
