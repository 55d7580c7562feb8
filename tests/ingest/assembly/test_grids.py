import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xarray_regrid  # noqa: F401 (adds the accessor)

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.fields.grids import is_global
from poet_hpc.ingest import open_forecasts, open_observations, open_static
from tests.ingest.samples import forecast, observations

DAYS = pd.date_range("2001-01-02", periods=3)


def on_grid(**grid):
    return open_forecasts([forecast(starts=["2001-01-01"], **grid)])


@pytest.mark.parametrize(
    ("given", "expected", "wraps"),
    [
        ([0, 5, 350, 355], [-10, -5, 0, 5], False),
        ([-180, -175, 175], [175, 180, 185], False),
        ([290, 285], [-75, -70], False),
        ([-180, -90, 0, 90], [0, 90, 180, 270], True),
        ([0, 120, 240, 360], [0, 120, 240], True),
    ],
)
def test_longitudes(given, expected, wraps):
    data = forecast(longitude=given)
    read = open_forecasts([data])
    assert read.longitude.values.tolist() == expected
    assert is_global(read.longitude) == wraps
    columns = [[east % 360 for east in given].index(east % 360) for east in expected]
    np.testing.assert_array_equal(read.t2m, data.t2m[..., columns])


def test_regridding_conserves_the_global_mean():
    def area_mean(field, spacing):
        north, south = (np.sin(np.radians((field.latitude + side * spacing / 2).clip(-90, 90))) for side in (1, -1))
        return field.astype(float).weighted(north - south).mean(("latitude", "longitude"))

    fine = forecast(latitude=np.arange(-88, 89, 4.0), longitude=np.arange(-178, 180, 4.0))
    coarse = open_forecasts([fine], options=ReadOptions(grid=15))
    assert coarse.latitude.values.tolist() == list(range(90, -91, -15))
    assert coarse.longitude.values.tolist() == list(range(0, 360, 15))
    np.testing.assert_allclose(area_mean(coarse.t2m, 15), area_mean(fine.t2m, 4), atol=2e-4)
    np.testing.assert_allclose(coarse.t2m[..., 3:5, [0, 7]], coarse.t2m.values[..., 3:5, [0, 7]], rtol=1e-6)


def test_observations_on_another_grid_agree_with_xarray_regrid():
    read = on_grid(longitude=[-5.0, 0.0, 5.0])
    days = observations(DAYS, latitude=np.arange(40.4, 55), longitude=np.arange(-9.7, 10))
    days.t2m[:, :6, :7] = np.nan
    target = xr.Dataset(coords={"latitude": read.latitude.values, "longitude": read.longitude.values})
    expected = days.t2m.regrid.conservative(target, latitude_coord="latitude", nan_threshold=0.5)
    assert expected.isnull().sum() == 3
    turned = days.assign_coords(longitude=days.longitude % 360).sortby("longitude")
    np.testing.assert_allclose(open_observations([turned], read.t2m)[0], expected, atol=5e-3)


def test_observations_must_cover_the_area():
    with pytest.raises(UserError, match="does not cover the forecast's"):
        open_observations([observations(DAYS, longitude=[-1.0, 1.0, 3.0])], on_grid().t2m)


def test_like_picks_points_and_a_grid_key_averages_them():
    fine = forecast(starts=["2001-01-01"], latitude=np.arange(40, 56, 2.5), longitude=np.arange(-5, 16, 2.5))
    picked = open_forecasts([fine], like=on_grid())
    np.testing.assert_array_equal(picked.t2m, fine.t2m.sel(latitude=[50, 45], longitude=[0, 5, 10]))
    averaged = open_forecasts([fine], options=ReadOptions(grid=5), like=on_grid())
    expected = open_forecasts([fine], options=ReadOptions(grid=5)).t2m.sel(latitude=[50, 45], longitude=[0, 5, 10])
    np.testing.assert_allclose(averaged.t2m, expected, rtol=1e-6)
    assert averaged.t2m.std() < 0.6 * picked.t2m.std()


def test_files_of_one_field_on_different_grids_ask_for_one():
    with pytest.raises(UserError, match=r"differs.*data\.grid"):
        open_forecasts([forecast(), forecast(starts=["2003-01-01"], longitude=[0, 2.5, 5, 7.5, 10])])


def test_static_fields():
    like = on_grid()
    field = observations(DAYS[:1], "sftlf", "%").isel(time=0, drop=True)
    field.sftlf.values -= 240
    np.testing.assert_allclose(open_static(field, "land_sea_mask", like), field.sftlf / 100, rtol=1e-6)
    with pytest.raises(UserError, match="found no topography"):
        open_static(field, "topography", like)
    surface = observations(DAYS[:1], "z", "m**2 s**-2")
    np.testing.assert_allclose(open_static(surface, "topography", like), surface.z[0] / 9.80665, rtol=1e-6)
    with pytest.raises(UserError, match="absurd for the land_sea_mask"):
        open_static(surface.rename(z="lsm"), "land_sea_mask", like)
