"""Tables and files of stations, as people keep them. The judge is the synthetic truth that was written."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings, strategies as st

from poet_hpc import ingest
from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.fields.stations import with_station_axis
from poet_hpc.ingest.formats import tables
from poet_hpc.ingest.formats.reports import read_reports

DAYS = pd.date_range("2011-04-09", periods=8)
STATIONS = pd.DataFrame(
    {
        "station": ["000212", "0030", "3919", "Gauge C"],
        "name": ["Bragança", "Porto, Serra", "São Jorge", "O'Neill"],
        "latitude": [41.812, 41.1, 39.5, 40.0],
        "longitude": [-6.733, -8.6, -7.25, -8.0],
        "elevation": [690.0, 93.0, 1894.0, 5.0],
    }
)
RAIN = np.random.default_rng(0).gamma(0.6, 9, (len(DAYS), len(STATIONS))).round(1)
RAIN[[1, 2, 2, 6], [0, 1, 3, 2]] = np.nan
RAIN[4] = np.nan  # a day on which nothing was reported
CLEAN = "station,latitude,longitude,date,rain (mm)\n"


@pytest.fixture(scope="module")
def forecast():
    coords = {"time": DAYS, "step": [pd.Timedelta("1D")], "latitude": [42.0, 39.0], "longitude": [-9.0, -6.0]}
    rain = xr.DataArray(np.ones((len(DAYS), 1, 2, 2)), coords, name="tp", attrs={"units": "mm/day"})
    return ingest.open_forecasts([rain], options=ReadOptions(period="1d"))["tp"]


def read(sources, forecast, **options):
    observed = ingest.open_observations(sources, forecast, ReadOptions(**options), places="own")
    return with_station_axis(observed.load()).isel(lead=0)


def assert_is_truth(observed, ids=tuple(STATIONS["station"])):
    assert observed["station"].values.tolist() == list(ids)
    np.testing.assert_allclose(observed, RAIN, rtol=1e-6)
    for column in ("latitude", "longitude", "elevation"):
        np.testing.assert_allclose(observed[column], STATIONS[column])
    assert observed["station_name"].values.tolist() == STATIONS["name"].tolist()


LAYOUTS = st.fixed_dictionaries(
    {
        "shape": st.sampled_from(["long", "long with coordinates apart", "wide"]),
        "marks": st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,", "|."]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]),
        "newline": st.sampled_from(["\n", "\r\n"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "titles": st.sampled_from([[], [["Daily rain, by station and date"], []], [["# Exported", "2011-05-01"]]]),
        "case": st.sampled_from([str, str.upper, str.title]),
        "id": st.sampled_from(["station", "WMO_ID", "Station ID", "id"]),
        "value": st.sampled_from(["precip (mm)", "rain_mm", "Rainfall [mm]", "tp in mm"]),
        "date": st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y", "%FT00:00Z"]),
        "missing": st.sampled_from(["", "NA", "-999", "NaN", "-9999.0", None]),
        "has_blank_rows": st.booleans(),
        "random": st.randoms(use_true_random=True),
    }
)


def write_in_layout(folder, layout):
    separator, decimal = layout["marks"]

    def cell(value):
        if isinstance(value, pd.Timestamp):
            return value.strftime(layout["date"])
        if isinstance(value, float):
            return layout["missing"] or "" if np.isnan(value) else f"{value:g}".replace(".", decimal)
        return value

    def write(name, table):
        columns = layout["random"].sample(list(table), table.shape[1])
        rows = [[cell(value) for value in row] for row in table[columns].itertuples(index=False)]
        rows += [[], [""] * len(columns)] * layout["has_blank_rows"]
        layout["random"].shuffle(rows)
        renamed = {"station": layout["id"], "value": layout["value"]}
        header = [one if one.endswith("(mm)") else layout["case"](renamed.get(one, one)) for one in columns]
        text = io.StringIO()
        writer = csv.writer(text, delimiter=separator, lineterminator=layout["newline"], quoting=layout["quoting"])
        writer.writerows([*layout["titles"], header, *rows])
        (folder / name).write_bytes(text.getvalue().encode(layout["encoding"]))
        return folder / name

    wide = pd.DataFrame(RAIN, DAYS.rename("date"), STATIONS["station"])
    if layout["shape"] == "wide":
        return [write("rain.csv", wide.add_suffix(" (mm)").reset_index()), write("sites.csv", STATIONS)]
    long = wide.melt(ignore_index=False).reset_index()
    long = long.dropna() if layout["missing"] is None else long
    if layout["shape"] == "long":
        return [write("rain.csv", long.merge(STATIONS))]
    return [write("rain.csv", long), write("sites.csv", STATIONS)]


@settings(max_examples=30, phases=[Phase.generate])
@given(layout=LAYOUTS)
def test_one_truth_in_random_layouts_is_read_as_that_truth(tmp_path_factory, forecast, layout):
    assert_is_truth(read(write_in_layout(tmp_path_factory.mktemp("table"), layout), forecast))


def long_truth():
    return pd.DataFrame(RAIN, DAYS.rename("date"), STATIONS["station"]).melt(ignore_index=False).reset_index()


def test_ids_that_are_all_digits_keep_their_zeros_in_a_table_of_many_parts(tmp_path, forecast, monkeypatch):
    monkeypatch.setattr(tables, "CELLS_AT_ONCE", 40)
    table = long_truth().merge(STATIONS).rename(columns={"value": "rain_mm"}).replace("Gauge C", "77")
    table.to_csv(tmp_path / "rain.csv", index=False)
    assert_is_truth(read([tmp_path / "rain.csv"], forecast), ["000212", "0030", "3919", "77"])


def test_a_folder_with_a_table_for_each_station_and_a_row_of_units_is_read(tmp_path, forecast):
    for station, rows in long_truth().groupby("station"):
        parts = rows.assign(year=rows["date"].dt.year, month=rows["date"].dt.month, day=rows["date"].dt.day)
        text = parts[["station", "year", "month", "day", "value"]].to_csv(index=False, header=False)
        (tmp_path / f"{station}.csv").write_text("station,year,month,day,rain\n,,,,mm\n" + text)
    STATIONS.replace("000212", "212").to_csv(tmp_path / "sites.csv", index=False)  # as a spreadsheet saves it
    assert_is_truth(read([tmp_path], forecast))


def test_settings_give_other_names_and_units_and_a_column_of_text_does_no_harm(tmp_path, forecast):
    table = long_truth().merge(STATIONS).assign(value=lambda table: table["value"] / 25.4, flag="ok")
    table.rename(columns={"station": "poste", "date": "jour", "value": "RR"}).to_csv(tmp_path / "a.csv", index=False)
    names = {"station": "poste", "valid_time": "jour", "tp": "RR"}
    assert_is_truth(read([tmp_path / "a.csv"], forecast, observation_names=names, observation_units={"tp": "inch"}))


def test_a_wide_table_keeps_whole_names_as_ids(tmp_path, forecast):
    ids = ["A (airport)", "B_m", "Gauge C", "T"]
    pd.DataFrame(RAIN, DAYS.rename("date"), ids).to_csv(tmp_path / "rain.csv")
    STATIONS.assign(station=ids).to_csv(tmp_path / "sites.csv", index=False)
    assert_is_truth(read([tmp_path], forecast, observation_units={"tp": "mm"}), ids)


def test_a_wide_table_may_head_its_columns_with_the_stations_names(tmp_path, forecast):
    pd.DataFrame(RAIN, DAYS.rename("date"), STATIONS["name"] + " (mm)").to_csv(tmp_path / "rain.csv")
    STATIONS.to_csv(tmp_path / "sites.csv", index=False)
    assert_is_truth(read([tmp_path], forecast).sel(station=STATIONS["name"].tolist()), STATIONS["name"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "a,40,-8,04/04/2011,1\na,40,-8,03/04/2011,1", "line 3: '03/04/2011' may have its day or its month"),
        (CLEAN + "a,40,-8,13/04/2011,1\na,40,-8,04/14/2011,1", "line 3: '04/14/2011' has its month first"),
        (CLEAN + "a,40,-8,09/04/11,1", "line 2: '09/04/11' is not a date with a year of four digits"),
        (CLEAN + "a,40,-8,2011.5,1", "line 2: '2011.5' is not a date"),
        (CLEAN + "a,40,-8,2011-04-09/2011-04-10,1", "line 2: '2011-04-09/2011-04-10' holds two dates"),
        (CLEAN + "a,40,-8,2011-02-30,1", "line 2: '2011-02-30' is not a date"),
        (CLEAN + "a,40,-8,2011-04-09,1\n\na,40,-8,2011-04-09,2", "two values of rain for 2011-04-09: 1 (FILE, line 2)"),
        (CLEAN + "a,40,-8,2011-04-09,1\na,40.5,-8,2011-04-10,2", "line 3: station a has moved. Its latitude is 40.5"),
        ("Rain\n\n" + CLEAN + "a,40,-8,2011-04-09,1\na,40,-8,2011-04-10,T", "column 'rain', line 5: 'T' is a trace"),
        (CLEAN + "a,40,-8,2011-04-09,1,5", "line 2: '5' lies beyond the header's columns"),
        (CLEAN + 'a,40.5,-8,2011-04-09,"1,234"', "line 2: '1,234' may have a decimal mark or a mark of thousands"),
        (CLEAN + ",40,-8,2011-04-09,1", "line 2: '' is no station"),
        (CLEAN + "a,-8,40,2011-04-09,1", "Check that latitude and longitude are not swapped"),
        (CLEAN, "has a header on line 1, but no values"),
        ("station,date,rain (mm)\na,2011-04-09,1", "found no latitude and longitude for 1 station(s) (a)"),
        ("station,lat,lon,time (EAT),rain_mm\na,40,-8,2011-04-09 09:00,1", "'time (EAT)' is not in UTC"),
        ("date,a (mm),b (mm)\n2011-04-09,1,2\n2011-04-10,1,tr", "line 3: 'tr' is a trace"),
        ("station,date,lead,member,rain_mm\na,2011-04-09,24,0,1", "has the column 'lead', as forecasts do"),
        ("a,b\n1,2", "found no header with a column of dates"),
    ],
)
def test_an_ambiguous_or_broken_table_is_refused_with_its_line_and_cause(tmp_path, forecast, text, cause):
    (path := tmp_path / "rain.csv").write_text(text)
    with pytest.raises(UserError, match=re.escape(cause.replace("FILE", str(path)))):
        read([path], forecast)


@pytest.mark.parametrize("time", ["09:00+03:00", "09:00 UTC+3", "09:00 GMT+0300", "01:00UTC-05:00", "06:00 UTC"])
def test_a_time_with_a_zone_is_brought_to_utc_and_the_next_without_one_is_in_utc(tmp_path, time):
    (path := tmp_path / "rain.csv").write_text(f"{CLEAN}a,40,-8,2011-04-09 {time},1\na,40,-8,2011-04-10 06:00,2")
    times = read_reports([path], {})[0]["time"].values
    np.testing.assert_array_equal(times, np.array(["2011-04-09T06", "2011-04-10T06"], "datetime64[s]"))


def time_series():
    """CF's orthogonal form, with names that only the attributes explain."""
    described = {
        "code": ("station", {"cf_role": "timeseries_id"}),
        "label": ("name", {"standard_name": "platform_name"}),
        "y": ("latitude", {"standard_name": "latitude", "units": "degrees_north"}),
        "x": ("longitude", {"standard_name": "longitude", "units": "degrees_east"}),
        "alt": ("elevation", {"standard_name": "surface_altitude", "units": "m"}),
    }
    coords = {name: ("n", STATIONS[column].tolist(), attrs) for name, (column, attrs) in described.items()}
    rain = {"pr": (("time", "n"), RAIN, {"units": "mm"})}
    return xr.Dataset(rain, coords | {"time": DAYS}, {"featureType": "timeSeries"})


def ragged(is_indexed):
    station, day = np.nonzero(~np.isnan(RAIN.T))
    reports = {"pr": ("obs", RAIN[day, station], {"units": "mm"})}
    if is_indexed:
        reports["which"] = "obs", station, {"instance_dimension": "n"}
    else:
        reports["row_size"] = "n", np.bincount(station), {"sample_dimension": "obs"}
    return time_series().drop_dims("time").assign(reports).assign_coords(time=("obs", DAYS[day]))


FILES = {
    "orthogonal.nc": lambda path: time_series().to_netcdf(path),
    "characters.nc": lambda path: time_series().transpose().to_netcdf(path, format="NETCDF3_64BIT"),
    "reversed.zarr": lambda path: time_series().isel(n=[3, 2, 1, 0]).to_zarr(path, zarr_format=2, consolidated=False),
    "contiguous.nc": lambda path: ragged(False).to_netcdf(path),
    "indexed.nc": lambda path: ragged(True).to_netcdf(path),
}


@pytest.mark.parametrize("name", FILES)
def test_files_with_an_axis_of_stations_give_the_same_truth(tmp_path, forecast, name):
    FILES[name](tmp_path / name)
    assert_is_truth(read([tmp_path / name], forecast))


@pytest.mark.parametrize(
    ("folder", "station", "time", "rain"),
    [("ncep", "station", "date", "precip (mm)"), ("east_africa", "WMO_ID", "time", "rain_mm")],
)
def test_real_gauges_are_read_as_pandas_reads_them_also_from_a_german_export(
    real_data, tmp_path, folder, station, time, rain
):
    path = real_data / folder / "gauges.csv"
    table = pd.read_csv(path, dtype={station: str}, parse_dates=[time])
    expected = table.pivot(index=time, columns=station, values=rain).asfreq("D")
    table.to_csv(tmp_path / "de.csv", sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", na_rep="-999", index=False)
    for source in (path, tmp_path / "de.csv"):
        (values,) = read_reports([source], {})[0].values()
        assert values["station"].values.tolist() == expected.columns.tolist()
        assert values.indexes["time"].equals(expected.index)
        np.testing.assert_allclose(values, expected, rtol=1e-6)


@pytest.mark.parametrize(("units", "said"), [(" (mm)", "tp at 8 of 8 starts"), ("", "the values have no name")])
def test_inspect_tells_the_field_of_a_wide_table_by_its_units_or_says_that_it_guesses(tmp_path, units, said):
    pd.DataFrame(RAIN, DAYS.rename("date"), STATIONS["station"] + units).to_csv(tmp_path / "rain.csv")
    STATIONS.to_csv(tmp_path / "sites.csv", index=False)
    coords = {"time": DAYS, "number": [0, 1], "step": [pd.Timedelta("1D")], "latitude": [42, 39], "longitude": [-9, -6]}
    ones = xr.DataArray(np.ones((len(DAYS), 2, 1, 2, 2)), coords)
    forecasts = xr.Dataset({"tp": ones.assign_attrs(units="mm/day"), "t2m": (280 * ones).assign_attrs(units="K")})
    assert said in "\n".join(ingest.survey_files([forecasts, tmp_path], ReadOptions(period="1d")).lines)
