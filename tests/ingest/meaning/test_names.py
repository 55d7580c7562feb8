import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.fields.units import conversion
from poet_hpc.ingest import open_forecasts, open_observations
from tests.ingest.samples import forecast, observations


@pytest.mark.parametrize(
    ("field", "source", "target", "value", "expected"),
    [
        ("t2m", "deg C", "kelvin", 20, 293.15),
        ("t2m", "degF", "degC", 212, 100),
        ("msl", "millibars", "Pa", 1000, 1e5),
        ("z500", "m**2 s**-2", "gpm", 9806.65, 1000),
        ("gh500", "dam", "m2 s-2", 100, 9806.65),
        ("tp", "kg/m^2/s", "mm day-1", 1, 86400),
        ("tp", "mm/day", "m s**-1", 86400, 1e-3),
        ("u10", "knots", "m.s-1", 3600, 1852),
    ],
)
def test_units(field, source, target, value, expected):
    scale, offset = conversion(source, target, field)
    assert value * scale + offset == pytest.approx(expected)


@pytest.mark.parametrize("units", ["m", "", "furlongs per", "9**9**9**9", "K**9**9**9", "K)"])
def test_units_that_are_no_temperature(units):
    assert conversion(units, "K", "t2m") is None


def test_fields_come_back_under_the_names_asked_for():
    data = forecast("TAS")
    data["zg"] = data.TAS.expand_dims(plev=[50000.0, 1000.0]).assign_attrs(units="m")
    data["ua"] = data.zg.assign_attrs(units="m s-1")
    data["Snow"] = data.TAS.assign_attrs(units="cm")
    assert list(open_forecasts([data])) == ["t2m", "gh500", "gh10", "u500", "u10hpa", "snow"]
    read = open_forecasts([data], ["2t", "z500"])
    np.testing.assert_array_equal(read["2t"], data.TAS)
    np.testing.assert_allclose(read.z500, data.TAS * 9.80665, rtol=1e-6)
    assert read.z500.units == "m2 s-2"


def test_keys_settle_names_and_units():
    data = forecast("warmth", leads=(1, 2, 3)).rename(member="run", lead="ahead").drop_attrs()
    keys = {"names": {}, "units": {}}
    for message, key, setting in [
        (r"'run' of unknown meaning.*data\.names", "names", {"member": "run", "lead": "ahead"}),
        (r"data\.units: \{lead: hours\}", "units", {"lead": "days"}),
        (r"no variable t2m, only warmth", "names", {"t2m": "warmth"}),
        (r"has no units.*data\.units: \{t2m", "units", {"t2m": "K"}),
    ]:
        with pytest.raises(UserError, match=message):
            open_forecasts([data], ["t2m"], ReadOptions(**keys), like=open_forecasts([forecast()]))
        keys[key] |= setting
    xr.testing.assert_equal(open_forecasts([data], ["t2m"], ReadOptions(**keys)), open_forecasts([forecast()]))


def test_two_candidates_for_a_field_are_refused():
    data = forecast("pr", "mm/day")
    data["prate"] = (data.pr / 2).assign_attrs(units="mm/day")
    with pytest.raises(UserError, match=r"pr and prate could each be tp.*data\.names"):
        open_forecasts([data], ["tp"])
    np.testing.assert_array_equal(open_forecasts([data], ["tp"], ReadOptions(names={"tp": "prate"})).tp, data.prate)


def test_a_daily_maximum_is_not_taken_for_the_mean():
    data = forecast("tasmax").assign_coords(height=2.0)
    data.tasmax.attrs["standard_name"] = "air_temperature"
    assert list(open_forecasts([data])) == ["tasmax"]
    assert list(open_forecasts([data.rename(tasmax="var11")])) == ["t2m"]


def test_first_step_for_one_field():
    def by_valid_time(name, leads):
        data = forecast(name, leads=leads).isel(init_time=0, drop=True).rename(lead="time")
        return data.assign_coords(time=pd.Timestamp("2001-01-01") + pd.to_timedelta(leads, "h"))

    sources = [by_valid_time("t2m", [24, 48]), by_valid_time("t850", [0, 24, 48])]
    read = open_forecasts(sources, options=ReadOptions(period="1d", first_step={"t2m": 24}))
    assert list(read.init_time.values) == [pd.Timestamp("2001-01-01")]
    np.testing.assert_array_equal(read.t850[0], sources[1].t850[:, 1:])


def test_hdate_is_the_start():
    data = (
        forecast().rename(init_time="hdate").assign_coords(hdate=[19990304, 20000304], time=pd.Timestamp("2020-03-04"))
    )
    assert list(open_forecasts([data]).init_time.values) == list(pd.to_datetime(["1999-03-04", "2000-03-04"]))


def test_final_and_preliminary_era5_are_joined():
    days = observations(pd.date_range("2001-01-02", periods=3))
    both = xr.concat([days.where(days.time < days.time[2]), days.where(days.time == days.time[2])], "expver")
    read = open_forecasts([forecast(starts=["2001-01-01"])])
    np.testing.assert_allclose(open_observations([both.assign_coords(expver=[1, 5])], read.t2m)[0], days.t2m, rtol=1e-6)
