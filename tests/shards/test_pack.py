import json
import shutil
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray as xr

from poet_hpc import UserError
from poet_hpc.config.data import Splits
from poet_hpc.shards import packer, writer
from poet_hpc.shards.format import read_manifest
from poet_hpc.shards.reader import ShardSet
from poet_hpc.shards.splits import split_starts
from tests.support import POET, TINY, Project, full_disk, mpiexec, read_all, run, start, wait_for


def joined(folder, dim):
    return xr.concat([xr.load_dataset(path) for path in sorted(folder.glob("*.nc"))], dim, data_vars="minimal")


def test_shards_hold_the_files_values_and_training_statistics(project):
    shards = ShardSet(project.folder / "shards")
    fields, observed = read_all(shards)
    source = joined(project.folder / "reforecasts", "init_time").sel(init_time=shards.init_times)
    for position, field in enumerate(shards.schema.fields):
        values = source[field.name]
        np.testing.assert_allclose(fields[:, :, :, position], values, atol=np.ptp(values.values) / 65000)
        training = values.sel(init_time=slice("2001", "2009")).values.astype(float)
        assert (field.mean, field.std) == pytest.approx((training.mean(), training.std()))
    daily = joined(project.observations, "time").t2m
    np.testing.assert_allclose(
        observed[1, 2], daily.sel(time=slice("2001-05-15", "2001-05-21")).mean("time"), atol=1e-4
    )
    assert shards.manifest.starts == {"train": 27, "valid": 3, "test": 3, "dropped": 0}
    assert (shards.static().min(), shards.static().max()) == (0, 1)


@pytest.mark.parametrize("days", [0, 7])
def test_starts_that_verify_with_held_out_ones_are_dropped(days):
    starts = np.arange("2000-01-06", "2004-01-01", 7, dtype="datetime64[D]").astype("datetime64[ns]")
    ends = starts[:, None] + np.array([7, 14, 21], "timedelta64[D]")
    begins = ends - np.timedelta64(days, "D")
    dims = ("init_time", "lead")
    forecasts = xr.Dataset(coords={"init_time": starts, "period_start": (dims, begins), "period_end": (dims, ends)})
    chosen = split_starts(forecasts, Splits(valid=2001, test=2003))
    held = set(ends[[*chosen["valid"], *chosen["test"]]].ravel())
    assert chosen["dropped"].tolist() == [
        n for n, start in enumerate(starts) if start.astype(str)[3] in "02" and held & set(ends[n])
    ]
    assert len(chosen["dropped"]) == 6
    assert sorted(np.concatenate(list(chosen.values()))) == list(range(len(starts)))


def test_ranks_and_a_killed_run_give_the_same_shards(tmp_path, caplog):
    project = Project.make(tmp_path, replace(TINY, starts_per_year=24, fields=1), real_time_members=1)
    expected = read_manifest(tmp_path / "shards")
    run(*mpiexec(3), *POET, "pack", project.config, f"data.shards={tmp_path / 'ranks'}")
    assert read_manifest(tmp_path / "ranks") == expected

    command = [*POET, "pack", project.config, f"data.shards={tmp_path / 'killed'}"]
    assert "File too large" in run(*command, status=2, preexec_fn=full_disk(20_000))
    process = start(*command)
    first = wait_for(lambda: next(tmp_path.glob("killed/train-*.h5"), None), process, pause=0.001)
    process.kill()
    process.communicate()
    written = first.stat().st_mtime_ns
    with caplog.at_level("INFO"):
        packer.pack(project.load(f"data.shards={tmp_path / 'killed'}").data)
    assert "from an earlier run" in caplog.text
    assert first.stat().st_mtime_ns == written
    assert read_manifest(tmp_path / "killed") == expected
    assert not list(tmp_path.glob("killed/.*draft*"))


@pytest.mark.parametrize("damage", ["fields", "observations", "packing", "truncated", "deleted", "swapped"])
def test_a_damaged_shard_is_named_and_packed_again(project, tmp_path, damage):
    folder = shutil.copytree(project.folder / "shards", tmp_path / "shards")
    path = folder / "train-00000.h5"
    if damage == "truncated":
        path.write_bytes(path.read_bytes()[:50_000])
    elif damage == "deleted":
        path.unlink()
    elif damage == "swapped":
        shutil.copy(folder / "valid-00000.h5", path)
    else:
        with h5py.File(path, "r+") as file:
            file[damage][(1,) * file[damage].ndim] += 1
    with pytest.raises(UserError, match=r"train-00000\.h5 is damaged"):
        read_all(ShardSet(folder))
    path.unlink(missing_ok=True)
    packer.pack(project.load(f"data.shards={folder}").data)
    np.testing.assert_equal(read_all(ShardSet(folder)), read_all(ShardSet(project.folder / "shards")))


def test_other_shards_and_other_files_are_never_overwritten(project, tmp_path):
    with pytest.raises(UserError, match=r"data\.members was unset and is now 3"):
        packer.pack(project.load("data.members=3").data)
    (tmp_path / "static.h5").write_text("mine")
    with pytest.raises(UserError, match="already holds other files"):
        packer.pack(project.load(f"data.shards={tmp_path}").data)


def test_a_newer_format_is_refused(project, tmp_path):
    manifest = json.loads((project.folder / "shards" / "manifest.json").read_text())
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(UserError, match=r"format version 99.*Upgrade"):
        ShardSet(tmp_path)


def test_memory_does_not_grow_with_the_number_of_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "VALUES_AT_ONCE", 1 << 19)
    size = replace(TINY, years=range(2001, 2015), starts_per_year=2, grid=(37, 72), leads=6, fields=1)
    project = Project.make(tmp_path, size, real_time_members=1)
    peaks = []
    for years in ("2001-2004", "2001-2012"):
        tracemalloc.start()
        packer.pack(project.load(f"data.shards={tmp_path / years}", f"data.splits.train={years}").data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
