import shlex

import pytest

from poet_hpc.cli.starters import inspect
from poet_hpc.config.run import load_config
from poet_hpc.errors import UserError
from poet_hpc.ingest import identify_files, open_forecasts, open_observations
from tests.ingest.desk import analyses, by, ensemble, same
from tests.ingest.forms import Form, reference, write_form
from tests.ingest.paper_form import write_paper_grib
from tests.ingest.samples import forecast, saved


def test_gaps_are_reported_not_raised(tmp_path, capsys):
    data = forecast("TAS")
    saved(data.isel(init_time=0), tmp_path / "a.nc")
    saved(data.isel(init_time=1, member=[0, 1]), tmp_path / "b.nc")
    inspect([str(tmp_path)], ["period=3d"])
    printed = capsys.readouterr().out
    for text in ("t2m (K), from 'TAS'", "2: 2001-01-01, 2002-01-01", "3: 0, 1, 2", "1: 72 hours", "2 x 3 points"):
        assert text in printed
    assert "b.nc: t2m lacks member 2 at start 2002-01-01" in printed


@pytest.mark.parametrize("storage", ["netcdf4", "grib1"])
def test_the_starter_config_reads_its_files_whatever_they_are_called(tmp_path, storage):
    folder = tmp_path / "it's: #1, {a} [b]\n\u00e9"
    written = write_form(reference(), Form(storage, split=frozenset({"control"}), accumulated=True), folder)
    inspect([str(folder)], write_config=tmp_path / "config.yaml")
    data = load_config(tmp_path / "config.yaml").data
    assert (data.target, data.splits.valid, data.splits.test) == ("t2m", [2002], [2003])
    assert list(map(str, identify_files(data.forecasts))) == written.forecasts
    read = open_forecasts(data.forecasts, data.field_names, data.read_options)
    assert (len(read), read.attrs["period"]) == (6, "7d")
    assert open_observations(data.observations, read.t2m).notnull().all()


def test_a_folder_is_sorted_into_forecasts_observations_and_static_fields(tmp_path):
    files = write_paper_grib(tmp_path / "data", members=2, spacing=30, last_day=15)
    inspect([str(tmp_path / "data")], write_config=tmp_path / "config.yaml")
    data = load_config(tmp_path / "config.yaml").data
    assert (data.forecasts, data.observations) == (files.forecasts, files.observations)
    assert (str(data.static.land_sea_mask), str(data.static.topography)) == (files.land_sea_mask, files.topography)
    assert (data.target, len(data.inputs), data.period) == ("t2m", 18, "7d")


def test_a_config_is_never_overwritten(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(UserError, match="already exists"):
        inspect([saved(forecast(), tmp_path / "a.nc")], write_config=tmp_path / "config.yaml")
    assert (tmp_path / "config.yaml").read_text() == "mine"


def test_an_unknown_key_gets_the_nearest():
    with pytest.raises(UserError, match="Did you mean 'period'"):
        inspect(["a.nc"], ["perod=7d"])


def test_each_field_is_described_with_its_guesses_marked(desk, capsys):
    totals = ensemble("tp", "", by("lead", [4, 8, 12]))
    inspect([str(desk.file(totals))], ["units={tp: mm}"])
    printed = capsys.readouterr().out
    assert "precipitation, in mm/day; mean over 1d; at least 0; starts at 00 UTC" in printed
    assert "stored as 'tp' in mm [set]; totals taken to run from the start [guess]" in printed


def test_values_that_do_not_fit_their_units_are_a_problem_that_the_next_step_mends(desk, capsys):
    files = [str(desk.file(data)) for data in (ensemble("t2m", "K", 15.5), analyses("t2m", "K", 14.5))]
    inspect(files, write_config=desk.folder / "my.yaml")
    printed = capsys.readouterr().out
    assert printed.count("do not fit their units") == 2
    data = load_config(desk.folder / "my.yaml", shlex.split(printed.splitlines()[-1])[3:]).data
    read = open_forecasts(data.forecasts, data.field_names, data.read_options).t2m
    same(read - open_observations(data.observations, read, data.read_options), 1)
