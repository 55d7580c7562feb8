import numpy as np
import pytest
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.ingest import open_static
from tests.ingest.desk import GRID, SHAPE, ensemble, same


def flags(meanings, values=range(5), key="flag_values"):
    return {key: np.array(values, np.int16), "flag_meanings": meanings}


def land_share(desk, columns, attrs, name="mask", like=None):
    mask = xr.Dataset({name: (tuple(GRID), np.broadcast_to(columns, SHAPE), attrs)}, GRID)
    return open_static(desk.file(mask), "land_sea_mask", like or ensemble("t2m", "K", 280))


@pytest.mark.parametrize(
    ("columns", "attrs", "land"),
    [
        (range(5), flags("ocean land lake small_island ice_shelf"), [0, 1, 0, 1, 1]),
        ([0, 1, 1, 0, 0], flags("land sea", [0, 1]), [1, 0, 0, 1, 1]),
        (range(5), flags("water_bodies mixed_forest urban inland_water snow_and_ice"), [0, 1, 1, 0, 1]),
        ([1, 2, 5, 9, 2], flags("water land lake sea_ice", [1, 2, 4, 8], "flag_masks"), [0, 1, 0, 0, 1]),
        ([0, 100, 50, 0, 25], {"units": "%"}, [0, 1, 0.5, 0, 0.25]),
        ([0, 1, 1, 0, 0], {"standard_name": "sea_binary_mask"}, [1, 0, 0, 1, 1]),
        ([1, np.nan, 1, -9999, 0], {}, [1, 0, 1, 0, 0]),
    ],
)
def test_a_mask_says_what_its_values_mean(desk, columns, attrs, land):
    same(land_share(desk, list(columns), attrs), land)


def test_categories_are_read_before_they_are_averaged(desk):
    like = ensemble("t2m", "K", 280, grid={"latitude": [47.5, 45.5], "longitude": [5.5, 7.5]})
    same(land_share(desk, [0, 2, 2, 3, 0], flags("sea land lake island", range(4)), like=like), [0, 0.5])


@pytest.mark.parametrize(("attrs", "words"), [({}, "flag_meanings"), (flags("sea land a b c"), "category 2 .'a'")])
def test_categories_without_a_meaning_are_refused(desk, attrs, words):
    with pytest.raises(UserError, match=words):
        land_share(desk, list(range(5)), attrs, "lsm")
