"""Every command at stations, on a synthetic network."""

import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr

import poet_hpc
from poet_hpc.config.data import Splits
from poet_hpc.errors import UserError
from poet_hpc.fields.places import Stations
from poet_hpc.reports import judge
from poet_hpc.shards import ShardSet
from poet_hpc.verification import score_sources, verify_files
from poet_hpc.workflows.run.folds import make_folds_by_date
from tests.programs import cf_faults
from tests.stand_ins import always, poet
from tests.stations.conftest import STARTS
from tests.support import ROOT, assert_same_run
from tests.training.forked import finish_all, start_ranks

FOURTH_COLUMN = "return [...arguments[0].querySelectorAll('tbody tr')].map(row => row.cells[3].textContent)"


def predicted(network, folder="run"):
    return xr.load_dataset(network.folder / folder / "prediction.nc")["t2m"]


def observed_at(network, forecast):
    times = forecast["init_time"] + forecast["lead"].astype("timedelta64[h]")
    return network.observed.sel(time=times.reset_coords(drop=True)).drop_vars("time")


def fair_crps(forecast, observed):
    """By another library, for each case."""
    members = forecast.transpose(*observed.dims, "member").values.astype(float)
    return observed.copy(data=scoringrules.crps_ensemble(observed.values, members, estimator="fair"))


def test_inspect_proposes_dates_and_a_prediction_has_the_tables_own_stations(gathered):
    splits = gathered.load().data.splits
    assert (splits.valid, splits.test) == (["2004-01-29/2004-02-03"], ["2004-02-04/2004-02-09"])
    forecast = predicted(gathered)
    assert forecast.dims == ("init_time", "member", "lead", "station")
    assert forecast.indexes["init_time"].equals(STARTS[-6:])
    assert forecast["station"].values.tolist() == gathered.stations.index.tolist()
    for column in ("latitude", "longitude", "elevation"):
        np.testing.assert_allclose(forecast[column], gathered.stations[column])
    assert forecast["station"][forecast["has_record"] == 0].values.tolist() == [gathered.unobserved]


def test_stations_count_equally_in_scores_which_the_table_gives_for_each(gathered):
    forecast = predicted(gathered)
    expected = fair_crps(forecast, observed_at(gathered, forecast))
    summary = json.loads((gathered.folder / "run/verification/summary.json").read_text())
    assert summary["forecast"]["acrps"] == pytest.approx(float(expected.mean()), rel=1e-4)
    assert summary["forecast"]["acrps"] < 0.3 * summary["raw"]["acrps"]
    assert summary["cases"]["starts_left_out"] == 0
    assert not any("overlap" in warning for warning in summary["warnings"])
    table = pd.read_csv(gathered.folder / "run/verification/station_scores.csv", dtype={"station": str})
    corrected = table[table["forecast"] == "trajectory"].pivot(index="lead", columns="station", values="acrps")
    np.testing.assert_allclose(corrected, expected.mean("init_time"), atol=1e-3)


def test_stations_with_little_or_no_record_borrow_the_effect_of_elevation(gathered):
    """Without its elevation, the station that has no record would be over 4 K too warm."""
    raw = gathered.at_stations["t2m"].isel(time=slice(-6, None)).mean(["time", "number", "step"]).values
    change = predicted(gathered).mean(["init_time", "member", "lead"]).to_series() - raw
    true_change = -0.0065 * gathered.stations["elevation"] - 0.1 * gathered.stations["longitude"]
    assert (change - true_change).abs().max() < 1.5


@pytest.mark.parametrize("has_only_ids", [False, True])
def test_a_raw_forecast_is_scored_at_the_stations_as_xarray_interpolates_it(gathered, has_only_ids):
    given = gathered.at_stations.drop_vars(["latitude", "longitude"]) if has_only_ids else gathered.gridded
    scores = poet_hpc.score(given, gathered.tables)
    raw = gathered.at_stations["t2m"].rename(time="init_time", number="member", step="lead")
    expected = fair_crps(raw, observed_at(gathered, raw)).mean("init_time")
    np.testing.assert_allclose(scores["acrps_map"].sel(basis="values").squeeze("forecast"), expected, atol=1e-3)


def test_two_ranks_do_the_whole_job_as_one_does(gathered, tmp_path):
    patches = {"poet_hpc.reports.write_report": partial(always, None), "poet_hpc.workflows.run.job.BASELINES": ["bias"]}
    overrides = [f"run_dir={tmp_path / 'run'}", f"data.shards={tmp_path / 'shards'}"]
    output = finish_all(start_ranks(2, poet, "run", gathered.config, *overrides, patches=patches))
    assert "Layout: 2 rank(s)" in output
    assert_same_run(tmp_path / "run", gathered.folder / "run", exactly=False)
    xr.testing.assert_allclose(predicted(gathered, tmp_path / "run"), predicted(gathered), atol=1e-3)
    together, alone = (xr.load_dataset(folder / "run/verification/scores.nc") for folder in (tmp_path, gathered.folder))
    xr.testing.assert_allclose(together["acrps_map"], alone["acrps_map"], atol=1e-3)


@pytest.mark.parametrize("kind", ["trajectory", "context", "ensemble", "bias", "mbm", "emos"])
def test_todays_stations_may_be_fewer_more_or_in_another_order(matched, tmp_path, kind, caplog):
    model = poet_hpc.load_model(matched.train(tmp_path, f"model.kind={kind}"))
    today = matched.at_stations.isel(time=[-1])
    whole = model.apply(today)
    assert whole.notnull().all()
    assert abs(whole.mean("member") - observed_at(matched, whole)).mean() < 2  # the raw one errs by over 5 K

    changed = today.isel(station=[20, 3, 5, 11, 0, 1]).assign_coords(station=[20, 3, 5, 11, 0, 99])
    some = model.apply(changed).dropna("station")
    xr.testing.assert_allclose(some, whole.sel(station=["0000", "0003", "0005", "0011", "0020"]), atol=1e-4)
    assert "has no t2m at 19 station(s)" in caplog.text
    assert "does not know 1 station(s) (99)" in caplog.text


def test_files_of_stations_follow_cf_and_are_read_back_but_grib_is_refused(gathered, tmp_path):
    forecast = predicted(gathered).isel(init_time=[0])
    (one_start,) = poet_hpc.save(forecast, tmp_path / "a_{start}.nc")
    assert cf_faults(one_start) == []
    (store,) = poet_hpc.save(xr.load_dataset(one_start), tmp_path / "b.zarr")
    again = xr.open_zarr(store)["t2m"]
    np.testing.assert_array_equal(again, forecast)
    np.testing.assert_array_equal(again["has_record"], forecast["has_record"])
    with pytest.raises(UserError, match="GRIB holds grids, and this forecast is at stations"):
        poet_hpc.save(forecast, tmp_path / "c.grib2")


@pytest.fixture(scope="module")
def outlook(gathered):
    out = gathered.folder / "outlook"
    forecast = predicted(gathered).isel(init_time=[-1])
    places = ["0", gathered.unobserved]
    poet_hpc.outlook(forecast, gathered.tables, "2004", out=out, thresholds=["0 degC"], places=places)
    return out


def test_the_outlooks_table_has_the_members_quantiles_and_chances_even_without_a_record(gathered, outlook):
    members = predicted(gathered).isel(init_time=-1).transpose("member", "station", "lead").values.reshape(4, -1)
    table = pd.read_csv(outlook / "outlook.csv", dtype={"station": str})
    assert table["station"].tolist() == gathered.stations.index.repeat(2).tolist()
    assert table["station_name"][0] == "'" + gathered.odd_name
    np.testing.assert_allclose(table[["q10", "q50"]].T, np.quantile(members, [0.1, 0.5], axis=0), atol=1e-3)
    np.testing.assert_allclose(table["chance above 0 degC"], np.mean(members > 273.15, axis=0))
    assert cf_faults(outlook / "outlook.nc") == []


def test_in_a_short_record_the_other_days_stand_in_for_a_climate(gathered, outlook):
    maps = xr.load_dataset(outlook / "outlook.nc").isel(init_time=0, lead=0)
    others = gathered.observed.drop_sel(time=[maps["period_start"].values])
    np.testing.assert_allclose(maps["climate_mean"], others.mean("time"), atol=1e-3)
    assert "The record is too short for a climate" in (outlook / "outlook.html").read_text()


def test_both_pages_keep_names_as_text_and_sort_their_stations(gathered, outlook, browser, tmp_path):
    forecasts = {"corrected": gathered.folder / "run/prediction.nc"}
    verify_files(forecasts, gathered.tables, gathered.folder / "forecasts.nc", tmp_path)
    for path in (tmp_path / "report.html", outlook / "outlook.html"):
        page = browser.open(path)
        assert browser.problems() == []
        assert not page.find_elements("id", "bold")
        table = page.find_element("css selector", ".stations")
        assert gathered.odd_name in table.text
        assert f"{gathered.unobserved} *" in table.text
        table.find_elements("css selector", "thead button")[3].click()
        cells = page.execute_script(FOURTH_COLUMN, table)
        numbers = [float(cell) for cell in cells if cell]
        assert len(numbers) >= 23 and numbers == sorted(numbers)


def test_folds_by_date_cover_each_start_once_and_learn_nothing_from_their_own_days(matched):
    shards = ShardSet(matched.folder / "shards")
    folds = make_folds_by_date(shards, matched.load().data.splits, shards.init_times, 3, past_only=False)

    def days(runs):
        return {day for run in runs for day in pd.date_range(*run.split("/"))}

    starts = pd.DatetimeIndex(shards.init_times)
    assert (sum(starts.isin(days(fold.years)) for fold in folds) == 1).all()
    for fold in folds:
        verified = {day + pd.Timedelta(days=lead) for day in days(fold.years) for lead in (1, 2)}
        learned = days([*fold.splits.train, *fold.splits.valid])
        assert learned and not {day + pd.Timedelta(days=lead) for day in learned for lead in (1, 2)} & verified


def test_scoring_the_days_of_training_gets_a_warning_that_names_them(gathered):
    """28 January was not trained on, since it verifies on a day of validation."""
    corrected = poet_hpc.load_model(gathered.folder / "run").apply(gathered.gridded.sel(time=STARTS[25:28]))
    warnings = judge(score_sources({"new": [corrected]}, gathered.tables, None)).warnings
    (overlap,) = (warning for warning in warnings if "overlap" in warning)
    assert "training years of 'new' in 2004-01-26/2004-01-27" in overlap


@pytest.mark.parametrize(
    ("splits", "cause"),
    [
        ({"valid": "2011-04-01/2011-04-30", "test": 2011}, "'valid' and 'test' overlap in 2011"),
        ({"valid": "2011-04-01/2011-04-30", "test": "2011-04-30/2011-05-31"}, "overlap in 2011-04-30/2011-05-31"),
        ({"valid": "2011-05-01/2011-04-01"}, "ends before it begins"),
        ({"valid": "01/04/2011"}, "is not a range of dates"),
    ],
)
def test_splits_by_date_that_cannot_be_are_refused(splits, cause):
    with pytest.raises(UserError, match=cause):
        Splits.checked(splits, "the config")


def test_neighbours_are_the_nearest_stations_even_across_the_date_line():
    longitude = [179.9, -179.9, 179.0, 10.0, 10.1, 10.3]
    places = Stations(latitude=[0] * 6, longitude=longitude, ids=list("abcdef"), names=[""] * 6, elevation=[None] * 6)
    assert places.neighbours().T.tolist() == [[0, 1], [0, 2], [1, 2], [3, 4], [3, 5], [4, 5]]


def test_only_places_reading_writing_and_drawing_ask_for_the_kind_of_place():
    allowed = ("fields/", "ingest/", "inference/output/", "reports/")
    for path in (ROOT / "poet_hpc").rglob("*.py"):
        if not path.relative_to(ROOT / "poet_hpc").as_posix().startswith(allowed):
            assert not re.search(r"\b(StationRow|is_row|at_stations)\b|isinstance\(.*Stations", path.read_text()), path
