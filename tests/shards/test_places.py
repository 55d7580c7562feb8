"""Inputs on several grids, and results on the observations' own."""

import logging

import numpy as np
import pytest
import xarray as xr
import xarray_regrid  # noqa: F401 (adds the accessor)

import poet_hpc
from poet_hpc.cli.starters import inspect
from poet_hpc.config.data import DataConfig
from poet_hpc.config.reading import ReadOptions
from poet_hpc.config.run import load_config
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_for_model, open_forecasts, open_observations
from poet_hpc.shards.packer import pack
from poet_hpc.shards.reader import ShardSet
from tests.ingest.desk import GRID, NETWORK, TODAY, Desk, analyses, ensemble, same

FINE = {"latitude": np.arange(50.25, 44, -0.5), "longitude": np.arange(4.25, 10, 0.5)}
SERVED = {"latitude": np.arange(48.75, 44, -0.5), "longitude": FINE["longitude"]}
COARSE = {"latitude": np.array([47.5, 45.0]), "longitude": np.array([5.0, 7.5, 10.0])}


def noisy(data):
    return data + np.random.default_rng(0).normal(size=next(iter(data.values())).shape).astype(np.float32)


def with_edges_held(field, grid):
    """xarray's bilinear interpolation."""
    inside = {axis: points.clip(field[axis].values.min(), field[axis].values.max()) for axis, points in grid.items()}
    return field.interp(inside).assign_coords(grid)


def config(desk, forecasts, observed, **keys):
    files = [str(desk.file(data)) for data in forecasts]
    settings = {"target": "t2m", "period": "1d", "splits": {"valid": 2005}, "shards": desk.folder / "shards"}
    return DataConfig(forecasts=files, observations=str(desk.file(observed)), **settings | keys)


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path)


def test_a_single_forecast_is_packed_with_observations_on_their_own_grid(desk, caplog):
    caplog.set_level(logging.INFO)
    raw = noisy(ensemble("t2m", "K", 280, members=1))
    raw.t2m[0, 0, 1, 1, 2] = np.nan  # at 47 N, 7 E
    observed = noisy(analyses("t2m", "K", 281, grid=FINE))
    data = config(desk, [raw], observed, places="observations")
    pack(data)
    assert "3 row(s) and 0 column(s) lie more than a grid step outside" in caplog.text
    shards = ShardSet(data.shards)
    assert (shards.schema.grid, shards.schema.places.shape) == ((4, 5), (10, 12))
    expected = observed.t2m.sel(SERVED)[:3].copy()
    expected[1] = expected[1].where((abs(expected.latitude - 47) > 1) | (abs(expected.longitude - 7) > 1))
    stored = shards.read_observations(np.array([0]), np.arange(3)[None])[0]
    np.testing.assert_array_equal(stored, expected)
    weights = np.cos(np.radians(expected.latitude))
    same(shards.observed_weight[0], (expected.notnull() * weights / weights.mean()).sum(["latitude", "longitude"]))
    again = open_observations(data.observations, desk.read(raw, period="1d"), places=shards.schema.observed_places)
    np.testing.assert_array_equal(again[0], observed.t2m.sel(SERVED)[:3])


def test_the_default_places_leave_the_packed_settings_as_they_were(desk):
    assert "places" not in config(desk, [ensemble("t2m", "K", 280)], analyses("t2m", "K", 281)).packed_settings()


def test_observations_of_another_area_are_refused(desk):
    far = analyses("t2m", "K", 281, grid=FINE | {"longitude": FINE["longitude"] + 40})
    with pytest.raises(UserError, match="no point in or near the forecast's"):
        pack(config(desk, [ensemble("t2m", "K", 280)], far, places="observations"))


def test_inputs_come_to_the_grid_of_the_target_in_training_and_today(desk):
    def fields(starts, upper=COARSE):
        grids = {"t850": upper, "t2m": GRID, "d2m": FINE}
        return [noisy(ensemble(name, "K", 270, grid=grid, **starts)) for name, grid in grids.items()]

    contract = pack(config(desk, fields({}), analyses("t2m", "K", 281), inputs=["t850", "t2m", "d2m"])).data
    assert contract.grid == (4, 5)
    coarse, _, fine = today = fields({"starts": TODAY})
    options = ReadOptions(**contract.read_options)
    averaged = fine.d2m.regrid.conservative(xr.Dataset(coords=GRID), latitude_coord="latitude")
    for opened in (open_for_model(today, contract, NETWORK, options), open_forecasts(today, target="t2m")):
        same(opened.t850, with_edges_held(coarse.t850, GRID))
        same(opened.d2m, averaged.transpose(*opened.d2m.dims))
    coarser = {"latitude": np.array([50.0, 45.0]), "longitude": np.array([5.0, 10.0])}
    with pytest.raises(UserError, match="t850 is coarser than that of training"):
        open_for_model(fields({"starts": TODAY}, coarser), contract, NETWORK, options)
    with pytest.raises(UserError, match="does not cover"):
        open_forecasts(fields({}, COARSE | {"longitude": COARSE["longitude"] + 3}), target="t2m")


def test_a_global_input_is_interpolated_across_greenwich():
    world = {"latitude": np.array([40.0, 50.0]), "longitude": np.arange(0.0, 360, 10)}
    region = {"latitude": np.array([48.0, 44.0]), "longitude": np.array([-4.0, 0.0, 4.0])}
    upper = noisy(ensemble("t850", "K", 270, grid=world))
    opened = open_forecasts([ensemble("t2m", "K", 280, grid=region), upper])
    turned = upper.t850.assign_coords(longitude=(upper.longitude + 180) % 360 - 180).sortby("longitude")
    same(opened.t850, turned.interp(region))


@pytest.mark.parametrize("recorded", ["{}", '{"grid": 1}'])
def test_the_raw_forecast_is_interpolated_to_the_grid_of_a_prediction(recorded):
    raw = noisy(ensemble("t2m", "K", 280, members=1, cell_methods="lead: mean"))
    prediction = open_forecasts([with_edges_held(raw, SERVED)]).t2m.load()
    prediction.attrs["poet_hpc_read_options"] = recorded
    scores = poet_hpc.score(prediction, noisy(analyses("t2m", "K", 281, grid=FINE)), raw=raw)
    assert scores.latitude.values.tolist() == SERVED["latitude"].tolist()
    same(scores.crps_map.sel(forecast="raw", basis="values"), scores.crps_map.sel(forecast="forecast", basis="values"))


@pytest.mark.parametrize(("members", "places"), [(1, "observations"), (4, "forecasts")])
def test_inspect_downscales_a_single_forecast_and_offers_it_for_an_ensemble(desk, members, places):
    files = [
        ensemble("t2m", "K", 280, members=members, cell_methods="lead: mean"),
        analyses("t2m", "K", 281, grid=FINE),
    ]
    inspect([str(desk.file(data)) for data in files], write_config=desk.folder / "my.yaml")
    assert "places: observations" in (desk.folder / "my.yaml").read_text()
    assert load_config(desk.folder / "my.yaml").data.places == places
