"""Reading our own results and predictions with the options of the raw files changes nothing."""

import numpy as np
import pytest
import xarray as xr

from poet_hpc.config.reading import ReadOptions
from poet_hpc.fields.forecast_arrays import cf_attributes, cf_coordinates
from poet_hpc.ingest import open_forecasts
from tests.ingest.samples import forecast, saved

OPTIONS = ReadOptions(
    period="1d",
    names={"u10": "v10", "v10": "u10", "tp": "rain", "member": "run", "init_time": "valid_time"},
    units={"tp": "m", "t2m": "degC", "lead": "days"},
    stamp="start",
    accumulation="per_step",
    first_step=24,
    grid=10,
)
LIKE_UNITS = {"tp": "mm/day", "t2m": "K", "u10": "m/s", "v10": "m/s"}


@pytest.fixture(scope="module")
def first():
    raw = forecast(leads=(3, 4, 5), latitude=np.arange(60.0, 35, -5), longitude=np.arange(0.0, 25, 5))
    base = raw.t2m - 269
    raw = xr.Dataset({"t2m": base, "rain": base / 1000, "u10": base, "v10": -base})
    for name in ("u10", "v10"):
        raw[name].attrs = {"units": "m/s"}
    raw = raw.rename(member="run", init_time="valid_time")
    plain = open_forecasts([raw], list(LIKE_UNITS), OPTIONS)
    like = plain.assign({name: plain[name].assign_attrs(units=units) for name, units in LIKE_UNITS.items()})
    read = open_forecasts([raw], list(LIKE_UNITS), OPTIONS, like=like).load()
    assert read.lead.values.tolist() == [96, 120, 144]
    np.testing.assert_allclose(read.t2m - 273.15, read.tp, atol=1e-3)
    np.testing.assert_allclose(read.v10, read.tp, atol=1e-3)
    return read


@pytest.mark.parametrize(
    "chosen", [{}, {"init_time": [1], "member": [0, 2]}, {"lead": [0, 2]}, {"init_time": 0, "member": 1, "lead": 1}]
)
def test_a_result_and_its_subsets_read_the_same(first, chosen):
    expected = first.isel({dim: np.atleast_1d(at) for dim, at in chosen.items()})
    xr.testing.assert_equal(open_forecasts([first.isel(chosen)], options=OPTIONS), expected)
    for name in LIKE_UNITS:
        again = open_forecasts([first[name].isel(chosen)], [name], OPTIONS, like=expected)
        xr.testing.assert_equal(again[name], expected[name])


def test_a_prediction_reads_the_same_even_without_its_bounds(first, tmp_path):
    written = cf_coordinates(first)
    written["tp"] = first.tp.dims, first.tp.values, cf_attributes(first, "mm/day")
    path = saved(written, tmp_path / "prediction.nc")
    for options in (OPTIONS, ReadOptions()):
        for source in (path, xr.load_dataset(path), xr.load_dataset(path).tp):
            xr.testing.assert_equal(open_forecasts([source], options=options).tp, first.tp)


def test_options_that_were_not_applied_yet_still_are():
    once = open_forecasts([forecast("mine", units="")])
    again = open_forecasts([once], options=ReadOptions(names={"t2m": "mine"}, units={"t2m": "K"}))
    assert again.t2m.units == "K"
