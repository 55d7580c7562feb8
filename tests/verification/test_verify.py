"""The command, from files to the report."""

import csv
import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

from poet_hpc.cli import app
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_forecasts
from poet_hpc.products.skill import open_skill
from poet_hpc.verification.inputs import labelled
from poet_hpc.verification.scoring import score
from poet_hpc.verification.verify import verify_files
from tests.verification.ensembles import World, start_dates

AWKWARD = ['+HYPERLINK("x"), <script>alert(1)</script>', r"_../../$\nonsense{$"]


def run(*arguments):
    return CliRunner().invoke(app, ["verify", *map(str, arguments)], catch_exceptions=False)


def in_months(forecast):
    return forecast.assign_coords(lead=("lead", np.arange(1, forecast.sizes["lead"] + 1), {"units": "months"}))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A prediction in K; its raw forecast in degC, under a name that only the model knows; monthly observations."""
    folder = tmp_path_factory.mktemp("files")
    world = World(start_dates(4), latitude=(30, 20, 10), longitude=(0, 10, 20, 30))
    new, raw = in_months(world.ensemble(5)), in_months(world.ensemble(4, 0.5, 1))
    made_by = {"poet_hpc_model_kind": "trajectory", "poet_hpc_training_years": "1999-2001"}
    made_by["poet_hpc_read_options"] = json.dumps({"names": {"t2m": "warmth"}, "units": {"t2m": "degC"}})
    new.to_dataset().assign_attrs(made_by).to_netcdf(folder / "new.nc")
    new.to_dataset().assign_attrs(made_by).to_zarr(folder / "new.zarr", zarr_format=2)
    (raw - 273.15).drop_attrs(deep=False).rename("warmth").to_netcdf(folder / "raw.nc")
    months = pd.DatetimeIndex([start + pd.DateOffset(months=m) for start in new.indexes["init_time"] for m in (0, 1)])
    grid = {dim: new[dim] for dim in ("latitude", "longitude")}
    observed = xr.DataArray(world.observations.values.reshape(-1, 3, 4), {"time": months, **grid}, attrs=new.attrs)
    every_month = pd.date_range("2001", "2004-12", freq="MS")
    observed.reindex(time=every_month, fill_value=280).rename("t2m").to_netcdf(folder / "obs.nc")
    xr.DataArray(np.eye(3, 4), grid, name="lsm").to_netcdf(folder / "mask.nc")
    for year, piece in new.groupby("init_time.year"):
        piece.to_netcdf(folder / f"piece{year}.nc")
    lines = ({"epoch": e, "valid/acrps": 1 / e, "valid/spread_error": None, "raw/acrps": 2} for e in (1, 2))
    (folder / "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    return folder, score({"new": new, "raw": raw}, in_months(world.observations), reference="raw")


@pytest.fixture(scope="module")
def out(files, tmp_path_factory):
    folder, out = files[0], tmp_path_factory.mktemp("out")
    (out / "figures").mkdir()
    for earlier in ("map_07_gone.png", "my_own.png"):
        (out / "figures" / earlier).touch()
    forecasts = (f"{label}={folder / 'new.nc'}" for label in AWKWARD)
    inputs = "--obs", folder / "obs.nc", "--raw", folder / "raw.nc", "--mask", folder / "mask.nc", "--run", folder
    result = run(*forecasts, *inputs, "--threshold", "<7 degC", "--quantiles", "1/4", "--out", out)
    assert result.exit_code == 0
    assert "is better than 'raw'" in result.output
    return out


def test_the_three_score_files_agree_with_scores_in_memory(files, out):
    summary = json.loads((out / "summary.json").read_text(), parse_constant=pytest.fail)
    written = xr.load_dataset(out / "scores.nc").sel(basis="values", region="global")
    table = pd.read_csv(out / "scores.csv").query("basis == 'values' and region == 'global' and lead == 'all'")
    expected = files[1].sel(basis="values", region="global")
    for metric in ("acrps", "crps", "rmse", "spread", "spread_error", "bias"):
        for reported in (
            [summary["forecast"][metric], summary["raw"][metric]],
            written[f"{metric}_overall"][[0, 2]],
            table[table.metric == metric].value.iloc[[0, 2]],
        ):
            np.testing.assert_allclose(reported, expected[f"{metric}_overall"], atol=1e-4)
    assert list(summary["forecasts"]) == [*AWKWARD, "raw"]
    assert summary["cases"]["valid"] == 16 * 2 * 12
    assert "training years" in summary["warnings"][0]


def test_the_report_is_one_offline_file_in_which_labels_are_only_text(out):
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attrs: tags.append((tag, dict(attrs)))
    parser.handle_data = texts.append
    parser.feed((out / "report.html").read_text())
    assert "script" not in {tag for tag, _ in tags}
    assert set(AWKWARD) | {"Land", "Sea", "Training"} <= set(texts)
    addresses = [attrs[key] for _, attrs in tags for key in ("src", "href") if key in attrs]
    assert all(address.startswith("data:") for address in addresses)
    assert sum(address.startswith("data:image/png") for address in addresses) == 10


@pytest.mark.parametrize("width", [1280, 390])
def test_a_browser_shows_the_whole_report_and_its_labels_as_text(out, browser, width):
    page = browser.open(out / "report.html", width)
    assert browser.problems() == []
    for table in ("scales", "events"):
        assert set(AWKWARD) <= {cell.text for cell in page.find_elements("css selector", f"#{table} tbody th")}
    assert page.find_element("id", "verdict").text.startswith(f"'{AWKWARD[0]}' is better than 'raw'")
    if width > 1000:  # narrower, tables and figures scroll inside the page
        parts = "[...document.querySelectorAll('.scroll')]"
        assert page.execute_script(f"return {parts}.filter(part => part.scrollWidth > part.clientWidth).length") == 0


def test_events_and_scales_are_alike_in_all_files_and_an_outlook_finds_its_skill(files, out):
    summary, written = json.loads((out / "summary.json").read_text())["raw"], xr.load_dataset(out / "scores.nc")
    assert list(summary["events"]) == ["below normal", "above normal", "in the lowest 25%", "at most 7 degC"]
    rows = "forecast == 'raw' and region == 'global' and lead == 'all'"
    events = pd.read_csv(out / "events.csv").query(rows).set_index(["event", "metric"]).value
    table = pd.read_csv(out / "scores.csv").query(f"{rows} and basis == 'values'").set_index("metric").value
    raw = written.sel(forecast="raw", region="global", event="at most 7 degC")
    for metric in ("brier", "twcrps", "roc_area"):
        reported = [summary["events"]["at most 7 degC"][metric], events["at most 7 degC", metric]]
        np.testing.assert_allclose(reported, float(raw[f"{metric}_overall"]), rtol=1e-6)
    for metric in ("rpss", "energy", "variogram", "spread_error_box", "spread_error_total"):
        np.testing.assert_allclose([summary[metric], table[metric]], float(raw[f"{metric}_overall"]), rtol=1e-6)
    opened = open_forecasts([files[0] / "new.nc"], ["t2m"])
    skill = open_skill(out, opened.t2m.assign_attrs(period=opened.period), "raw")
    np.testing.assert_array_equal(skill[1], raw.rpss_map_by_month.sel(start_month=4))


def test_labels_are_safe_in_spreadsheets_and_file_names(out):
    rows = list(csv.reader((out / "scores.csv").read_text().splitlines()))
    assert {row[0] for row in rows[1:]} == {f"'{AWKWARD[0]}", AWKWARD[1], "raw"}
    assert sorted(path.name for path in out.glob("figures/m*")) == [
        "map_01_hyperlink-x-script-alert-1-script.png",
        "map_02_nonsense.png",
        "my_own.png",
    ]


def test_one_member_one_lead_one_year_and_one_place_give_strict_json_and_a_report_without_maps(files, tmp_path):
    folder = files[0]
    (tmp_path / "audit.json").write_text(json.dumps({"verdict": ["It passes <so far>."]}))
    choices = {"years": [2002], "members": 1, "overrides": ["leads=2"], "audit": tmp_path}
    one_place = xr.load_dataset(folder / "new.nc").isel(latitude=[1], longitude=[2])
    summary = verify_files({"one": one_place}, folder / "obs.nc", None, tmp_path, **choices)
    assert "Where the errors are" not in (tmp_path / "report.html").read_text()
    assert not list(tmp_path.glob("figures/map_*"))
    assert json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail) == summary
    assert (summary["leads"], summary["forecast"]["spread_error"], "raw" in summary) == ([2], None, False)
    assert "has a mean absolute error" in (tmp_path / "report.html").read_text()
    assert "It passes &lt;so far&gt;." in (tmp_path / "report.html").read_text()


def test_a_zarr_prediction_keeps_its_provenance_and_a_shorter_forecast_sets_the_leads(files, tmp_path):
    folder = files[0]
    forecasts = {"new": folder / "new.zarr", "short": xr.load_dataset(folder / "raw.nc").isel(lead=[0])}
    summary = verify_files(forecasts, folder / "obs.nc", None, tmp_path, members={"new": 3}, report=False)
    assert [(one["kind"], one["members"]) for one in summary["forecasts"].values()] == [("trajectory", 3), (None, 4)]
    assert (summary["leads"], summary["cases"]["leads_left_out"]) == ([1], 1)


@pytest.mark.parametrize("years", [[], ["--years", "2002"]])
def test_an_unquoted_pattern_is_told_from_a_quoted_one(files, tmp_path, years):
    folder = files[0]
    rest = "--obs", folder / "obs.nc", "--out", tmp_path, "--no-report", *years
    with pytest.raises(UserError, match="quote the pattern"):
        run(*sorted(folder.glob("piece*.nc")), *rest)
    run(folder / "piece*.nc", *rest)
    assert json.loads((tmp_path / "summary.json").read_text())["cases"]["starts"] == (4 if years else 16)


def test_mistakes_name_their_remedy(files, tmp_path):
    folder = files[0]
    new, obs = folder / "new.nc", ("--obs", folder / "obs.nc")
    xr.load_dataset(new).pipe(lambda data: data.assign(d2m=data.t2m)).to_netcdf(tmp_path / "two.nc")
    for arguments, message in [
        ((tmp_path / "two.nc", "--out", tmp_path), "Choose one with --target"),
        ((f"raw={new}", "--raw", new, "--out", tmp_path), "belongs to --raw"),
        ((f"a={new}", f"a={new}", "--out", tmp_path), "given twice"),
        ((new, "--reference", "now", "--out", tmp_path), "Did you mean 'new'"),
        ((new, "--run", tmp_path, "--out", tmp_path), "run_dir of a training"),
        ((new, "--threshold", "25", "--out", tmp_path), "has no units"),
        ((new, "--quantiles", "90", "--out", tmp_path), "between 0 and 1"),
        ((new, "--out", new), "Choose another --out"),
    ]:
        with pytest.raises(UserError, match=message):
            run(*arguments, *obs)


def test_default_labels_are_short_unless_that_is_ambiguous(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = ["a/out.nc", "b/out.nc", "year=2020/ifs.nc", "c/raw.nc"]
    for path in map(tmp_path.joinpath, paths):
        path.parent.mkdir()
        path.touch()
    assert list(labelled([*paths, "mine=a/out.nc"], ["raw"])) == ["a/out.nc", "b/out.nc", "ifs", "c/raw.nc", "mine"]


def test_raw_seas5_on_the_interleaved_test_years(real_data, tmp_path):
    years = "--years", "1985-1986,1994-1995,2003-2004,2012-2013"
    run(real_data / "seas5/seas5.nc", "--obs", real_data / "seas5/era5.nc", *years, "--out", tmp_path, "--no-report")
    reported = json.loads((tmp_path / "summary.json").read_text())["forecast"]
    assert (round(reported["acrps"], 3), round(reported["spread_error"], 2)) == (0.914, 0.27)
