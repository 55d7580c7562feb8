import numpy as np
import pandas as pd
import pytest
import xarray as xr

import poet_hpc
from poet_hpc import UserError
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.periods import Period, to_dates
from poet_hpc.ingest import open_forecasts
from poet_hpc.products import make_outlook, probabilities
from poet_hpc.products.climate import periods_in_years
from poet_hpc.products.places import box, point
from poet_hpc.reports import write_score_maps
from tests.products.made_up import CLIMATE, MONTHS, forecast, observed, scored
from tests.programs import cdo, cf_faults

YEARS = range(1991, 2021)


def of_month(observations, month):
    return observations.values[MONTHS.month == month]


@pytest.mark.parametrize("quantiles", [(), (0.1, 0.5, 0.9)])
def test_chances_are_the_members_between_the_quantiles_of_that_month(monkeypatch, quantiles):
    monkeypatch.setattr(probabilities, "VALUES_AT_ONCE", 7 * 12)  # so that members come in uneven blocks
    members, truth = forecast(starts=["2023-06-01", "2023-12-01"]), observed()
    issued = poet_hpc.outlook(members, truth, CLIMATE, quantiles=quantiles)
    assert issued.probability.dims == ("init_time", "lead", "category", "latitude", "longitude")
    for (start, lead), month in {(0, 0): 6, (0, 1): 7, (1, 0): 12, (1, 1): 1}.items():
        values, years = members.t2m.values[start, :, lead], of_month(truth, month)
        limits = np.quantile(years, quantiles or (1 / 3, 2 / 3), axis=0, method="weibull")
        category = (values > limits[:, None]).sum(axis=0)
        expected = [(category == number).mean(axis=0) for number in range(len(limits) + 1)]
        np.testing.assert_allclose(issued.probability[start, lead], expected, atol=1e-6)
        np.testing.assert_allclose(issued.anomaly[start, lead], values.mean(0) - years.mean(0), atol=2e-4)
    assert (issued.climate_years == 30).all()


def test_a_forecast_of_the_climate_itself_gives_a_third_each_even_where_most_years_are_dry():
    rain = np.random.default_rng(0).gamma(2, 2, (30, 3, 4))
    rain[:, 0, 0], rain[:15, 0, 1], rain[:25, 0, 2], rain[:, 0, 3] = 0, 0, 0, rain[:, 0, 3] / 1000
    truth = observed("tp", "mm/day", np.repeat(rain, 12, axis=0))
    issued = poet_hpc.outlook(forecast("tp", "mm/day", rain[None, :, None], members=30), truth, CLIMATE)
    np.testing.assert_allclose(issued.probability, 1 / 3, atol=1e-6)
    assert issued.tied[0, 0].values.tolist() == [[1, 0, 1, 1], [0] * 4, [0] * 4]
    # Where half the years are dry, a dry forecast rules out only the wet third.
    dry = poet_hpc.outlook(forecast("tp", "mm/day", 0), truth, CLIMATE).probability[0, 0]
    np.testing.assert_allclose([dry[:, 0, 1], dry[:, 1, 1]], [[2 / 3, 1 / 3, 0], [1, 0, 0]], atol=1e-6)


def test_thresholds_are_converted_and_a_total_follows_the_length_of_each_month():
    members = forecast()
    issued = poet_hpc.outlook(members, observed(), CLIMATE, thresholds=["19.5 degC"])
    np.testing.assert_allclose(issued.probability[:, :, 1], (members.t2m > 292.65).mean("member"), atol=1e-6)
    rain = forecast("tp", "mm/day", np.arange(20.0)[:, None, None, None], starts=["2023-01-01"])
    truth = observed("tp", "mm/day", observed().values - 278)
    issued = poet_hpc.outlook(rain, truth, CLIMATE, thresholds=["290 mm", "0 mm"]).isel(latitude=0, longitude=0)
    assert issued.category_name.values.tolist() == ["at most 0 mm", "0 mm to 290 mm", "above 290 mm"]
    np.testing.assert_allclose(issued.probability[0], [[0.05, 0.45, 0.5], [0.05, 0.5, 0.45]], atol=1e-6)


def test_points_and_years_without_observations_are_left_out():
    truth = observed()
    truth[:, 0, 0], truth[:300, 0, 1], truth[:60, 0, 2] = np.nan, np.nan, np.nan
    issued = poet_hpc.outlook(forecast(), truth.sel(time=slice("2020-06")), CLIMATE).isel(init_time=0)
    assert issued.climate_years.values.tolist() == [29, 30]
    assert issued.probability.isnull().any(["lead", "category"]).values.tolist() == [[1, 1, 0, 0], [0] * 4, [0] * 4]
    np.testing.assert_allclose(issued.climate_mean[1, 0, 2], of_month(truth, 1)[5:, 0, 2].mean(), rtol=1e-6)


def test_the_climate_of_a_week_keeps_the_start_day_and_the_lead_across_leap_days_and_new_year():
    weekly = forecast(starts=["2023-12-28", "2024-02-29"]).assign_attrs(period="7d")
    field = open_forecasts(weekly.assign_coords(lead=("lead", [168, 336], {"units": "hours"}))).t2m
    begins = to_dates(periods_in_years(field, Period.parse("7d"), [2019, 2020])[..., 0])
    assert np.datetime_as_string(begins, "D").tolist() == [
        [["2019-12-28", "2020-12-28"], ["2019-01-04", "2020-01-04"]],
        [["2019-02-28", "2020-02-29"], ["2019-03-07", "2020-03-07"]],
    ]


def test_a_plume_is_the_area_mean_of_the_same_points_in_members_raw_members_and_years():
    members, truth = forecast(starts=["2023-06-01", "2023-12-01"]), observed()
    truth[:, 1, 1] = np.nan
    raw = members.assign(t2m=(members.t2m - 271.15).assign_attrs(units="degC")).isel(member=slice(5))
    at_point, in_box = make_outlook(members, truth, YEARS, places=["A=12,349"], boxes=["B=5,25,355,10"], raw=raw).plumes
    np.testing.assert_array_equal(at_point.members, members.t2m[1, :, :, 1, 0].T)
    weights = np.cos(np.radians(truth.latitude)) * truth[0, :2, 1:3].notnull()
    expected = members.t2m[1, :, :, :2, 1:3].weighted(weights).mean(["latitude", "longitude"]).T
    np.testing.assert_allclose(in_box.members, expected, rtol=1e-6)
    np.testing.assert_allclose(in_box.raw, expected[:, :5] + 2, rtol=1e-6)
    years = truth[11::12, :2, 1:3].weighted(weights).mean(["latitude", "longitude"])
    np.testing.assert_allclose(in_box.observed[0], years, rtol=1e-6)


def test_places_on_a_global_grid_wrap_round():
    grid = Grid(np.array([60.0, 20, -20, -60]), np.arange(0.0, 360, 30))
    assert np.argwhere(point("a=b=89,-10", grid).weights).tolist() == [[0, 0]]
    assert np.flatnonzero(box("-30,30,150,-150", grid).weights[1]).tolist() == [5, 6, 7]
    assert np.flatnonzero(box("-30,30,-40,40", grid).weights[1]).tolist() == [0, 1, 11]
    assert box("-90,90,-180,180", grid).weights.all()


def test_skill_is_that_of_the_season_and_unknown_at_other_leads():
    skill = np.arange(12.0).reshape(3, 4) / 20
    scores = scored(skill, leads=1, training_years="2011-2020", cross_validated=("forecast", [1]))
    part = forecast().isel(longitude=slice(1, None))
    issued = poet_hpc.outlook(part, observed(), CLIMATE, scores=scores).skill[0]
    np.testing.assert_allclose(issued, [skill[:, 1:], np.full((3, 3), np.nan)], rtol=1e-6)
    months = xr.DataArray([0.0, -0.5, -1.0], {"start_month": [6, 11, 12]})
    scores["rpss_map_by_month"] = (months + scores.rps_skill_map[:, 0]).transpose("forecast", ...)
    for years, expected, is_rough in ((15, -1, False), (14, -0.75, False), (7, -0.75, True)):
        starts = pd.to_datetime([f"{2001 + year}-{month}-01" for year in range(years) for month in (6, 11, 12)])
        issued = poet_hpc.outlook(part, observed(), CLIMATE, scores=scores.assign_coords(init_time=starts)).skill
        np.testing.assert_allclose(issued[0, 0], skill[:, 1:] + expected, rtol=1e-6)
        assert issued.is_rough == is_rough
    may_and_june = forecast(starts=["2023-05-01", "2023-06-01"])
    issued = poet_hpc.outlook(may_and_june, observed(), CLIMATE, scores=scores.assign_coords(init_time=starts)).skill
    assert issued[:, 0].notnull().all(["latitude", "longitude"]).values.tolist() == [False, True]


def test_the_skill_of_another_season_is_not_shown(caplog):
    scores = scored(0.9, init_time=pd.to_datetime(["2011-11-01"]))
    assert "skill" not in poet_hpc.outlook(forecast(), observed(), CLIMATE, scores=scores)
    assert "starts in November, and say nothing of a forecast from December" in caplog.text


def test_cdo_reads_the_chances_and_the_scores_as_maps(tmp_path, monkeypatch):
    monkeypatch.setattr("poet_hpc.reports.write_outlook_page", lambda *_: [])
    members = forecast(starts=pd.date_range("2011-12", periods=4, freq="12MS"))
    made = poet_hpc.outlook(members, observed(), CLIMATE, out=tmp_path)
    values = cdo("outputf,%g", "-seldate,2015-01-01", "-sellevel,2", "-selname,probability", tmp_path / "maps.nc")
    np.testing.assert_allclose(np.array(values.split(), float), made.probability[-1, 1, 2].values.ravel(), rtol=1e-5)
    assert not cf_faults(tmp_path / "maps.nc")
    scores = poet_hpc.score({"my/model": members}, observed())
    write_score_maps(scores, tmp_path / "maps")
    values = cdo("outputf,%g", "-sellevel,2", "-selname,acrps", tmp_path / "maps" / "01_my-model.nc")
    np.testing.assert_allclose(np.array(values.split(), float), scores.acrps_map[0, 0, 1].values.ravel(), rtol=1e-5)


def at_sea():
    truth = observed()
    truth[:, 0, 0] = np.nan
    return truth


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"climate": range(2016, 2021)}, "too short a climate: it has 5"),
        ({"climate": range(2014, 2044)}, r"cover only 7 of its years \(2014-2020\)"),
        ({"climate": range(1901, 1931)}, "climate .--climate 1901-1930. cannot be read"),
        ({"quantiles": [0.01]}, "need at least 100"),
        ({"quantiles": ["33"]}, "between 0 and 1"),
        ({"quantiles": [0.5], "thresholds": ["0 degC"]}, "not both"),
        ({"thresholds": ["25"]}, "has no units, so it is in doubt"),
        ({"thresholds": ["25 K"]}, "beyond what t2m can be"),
        ({"thresholds": ["25 mm"]}, "cannot be converted"),
        ({"thresholds": ["20,25 degC"]}, "Repeat it for several"),
        ({"thresholds": ["0 degC", "273.15 K"]}, "are the same"),
        ({"places": ["Oslo=60,11"]}, "off the forecast's grid"),
        ({"places": ["Accra"]}, "NAME=LATITUDE,LONGITUDE"),
        ({"places": ["Sea=20,-10"], "observations": at_sea()}, "'Sea' .* at sea"),
        ({"boxes": ["1,2,1,2"]}, "holds no point"),
        ({"boxes": ["20,0,0,10"]}, "southern one first"),
        ({"boxes": ["0,20,10,0"]}, "western edge first"),
        ({"start": "2023-11-01"}, "no start at 2023-11-01"),
        ({"raw": forecast(starts=["2023-11-01"])}, "--raw has no start at 2023-12-01"),
        ({"forecast": forecast(members=1)}, "need an ensemble"),
        ({"scores": "nowhere"}, "found no scores.nc"),
        ({"scores": scored(0.1, target="tp")}, "are of tp"),
        ({"scores": scored(np.nan)}, "no skill against climatology"),
        ({"scores": scored(0.1, training_years="2001-2011")}, "overstated"),
        ({"scores": scored(0.1).isel(latitude=[0])}, "another grid"),
        ({"scores": scored(0.1), "label": "modl"}, "Did you mean 'model'"),
    ],
)
def test_what_is_in_doubt_is_refused(changes, cause):
    with pytest.raises(UserError, match=cause):
        make_outlook(**{"forecast": forecast(), "observations": observed(), "climate": YEARS} | changes)


def test_an_outlook_may_not_land_among_its_inputs(tmp_path, refused):
    observed().to_netcdf(tmp_path / "observed.nc")
    assert "would be read as" in refused("outlook", "a.nc", "--obs", tmp_path, "--climate", CLIMATE, "--out", tmp_path)


@pytest.mark.parametrize("name", ["a_{start}.nc", "a.grib2"])
def test_saved_forecasts_give_the_same_scores_and_outlook(tmp_path, name):
    members, truth = forecast(starts=pd.date_range("2011-06", periods=4, freq="12MS"), members=5), observed()
    poet_hpc.save(members, tmp_path / name)
    expected, issued = (poet_hpc.score({"a": source}, truth).acrps for source in (members, tmp_path))
    xr.testing.assert_allclose(issued, expected, rtol=1e-4)
    expected, issued = (poet_hpc.outlook(source, truth, CLIMATE).probability for source in (members, tmp_path))
    xr.testing.assert_allclose(issued, expected)
