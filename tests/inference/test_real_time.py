"""From awkward hindcasts, through a trained model, to an awkward forecast of today."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import poet_hpc
from poet_hpc.config.run import Config
from poet_hpc.ingest import open_observations
from poet_hpc.shards import pack
from poet_hpc.training.trainer import train
from tests.ingest.desk import SHAPE, TODAY, Desk, analyses, by, ensemble, same
from tests.support import one_process

STARTS = [f"{year}-03-{day}" for year in range(2003, 2011) for day in (10, 17)]
DAYS = pd.DatetimeIndex(np.concatenate([pd.date_range(start, periods=5) for start in STARTS]))
KINDS = ["bias", "qm", "mbm"]


def trained(folder, kind, target, hindcasts, observed, **keys):
    desk = Desk(folder)
    data = {"forecasts": str(desk.file(hindcasts)), "observations": str(desk.file(observed)), "target": target}
    data |= {"period": "24h", "shards": folder / "shards", "splits": {"valid": "2009-2010"}, **keys}
    given = {"data": data, "model": {"kind": kind}, "wandb": {"mode": "disabled"}, "run_dir": folder / "run"}
    config = Config.checked(given, "the test")
    pack(config.data)
    train(config, one_process())
    return poet_hpc.load_model(config.run_dir)


def weather(mean, size, bias, seed=0):
    """Hindcasts with this bias and a little spread, and the observations of their days."""
    random = np.random.default_rng(seed)
    truth = random.normal(mean, size, (len(STARTS), 1, 5, *SHAPE))
    members = truth[:, :, :3] + bias + random.normal(0, 0.05 * size, (len(STARTS), 4, 3, *SHAPE))
    return members, truth.reshape(-1, *SHAPE)


@pytest.mark.parametrize("kind", KINDS)
def test_a_part_of_a_forecast_is_corrected_as_in_the_whole(tmp_path, kind):
    members, truth = weather(280, 2, by("lead", [1, 2, 3]) + by("longitude", range(5)))
    model = trained(
        tmp_path, kind, "t2m", ensemble("t2m", "K", members, starts=STARTS), analyses("t2m", "K", truth, DAYS)
    )
    today = ensemble("t2m", "K", members[:1], starts=TODAY)
    whole = model.apply(today)
    assert float(abs(whole - truth[:3]).mean()) < 0.3
    assert (whole.poet_hpc_training_years, whole.poet_hpc_validation_years) == ("2003-2008", "2009-2010")

    part = {"lead": [1, 2], "latitude": [0, 1], "longitude": [2, 3, 4]}
    in_celsius = (today.isel(part) - 273.15).rename(t2m="tas")
    in_celsius.tas.attrs["units"] = "degC"
    same(model.apply(in_celsius), whole.isel(part))

    today.t2m[0, 1, 1, 2, 2] = -9999
    spoilt = model.apply(today)
    assert np.argwhere(np.isnan(spoilt.values)).tolist() == [[0, 1, 1, 2, 2]]
    same(spoilt.drop_isel(latitude=2), whole.drop_isel(latitude=2))


@pytest.mark.parametrize("kind", KINDS)
def test_moving_ice_and_observed_fills_spoil_no_other_point(tmp_path, kind):
    members, truth = weather(276, 0.5, 1)
    icy_rows = np.random.default_rng(1).choice([1, 2], (len(STARTS), 4, 1, 1, 1), p=[0.85, 0.15])
    hindcasts = ensemble("sst", "K", np.where(by("latitude", range(4)) < icy_rows, np.nan, members), starts=STARTS)
    observed = analyses("sst", "K", truth, DAYS)
    observed.sst[[5, 11, 22], 3, 0] = -999
    today = hindcasts.isel(init_time=[1])
    corrected = trained(tmp_path, kind, "sst", hindcasts, observed).apply(today)
    np.testing.assert_array_equal(np.isnan(corrected), np.isnan(today.sst))
    assert float(abs(corrected - truth[5:8]).mean(["member", "lead"]).max()) < 0.25


@pytest.mark.parametrize("kind", KINDS)
def test_cover_stays_within_its_bounds(tmp_path, kind):
    members, truth = weather(0.55, 0.1, -0.15)
    hindcasts, observed = ensemble("tcc", "(0 - 1)", members, starts=STARTS), analyses("clt", "%", 100 * truth, DAYS)
    today = ensemble("tcc", "%", by("longitude", [99, 40, 40, 40, 40]), starts=TODAY)
    corrected = trained(tmp_path, kind, "tcc", hindcasts, observed).apply(today)
    assert 0.95 < corrected[..., 0].min() <= corrected.max() <= 1
    same(corrected[..., 1:].mean(), 0.55, 0.02)


def test_the_units_that_were_set_for_observations_hold_for_their_label_only(tmp_path):
    members, truth = weather(8, 1, 1)
    hindcasts, in_metres = ensemble("tp", "mm/day", members, starts=STARTS), analyses("tp", "", truth / 1000, DAYS)
    model = trained(tmp_path, "bias", "tp", hindcasts, in_metres, observation_units={"tp": "m"})
    forecast = model.open_forecasts([hindcasts]).tp
    for observed in (in_metres, analyses("tp", "mm", truth, DAYS)):
        same(open_observations([observed], forecast, model.read_options())[0], truth[:3])


def test_a_speed_that_is_trained_on_components_takes_either_today(tmp_path):
    members, truth = weather(6, 1, 2)
    winds = xr.merge(
        [ensemble(name, "m/s", share * members, starts=STARTS) for name, share in (("u10", -0.6), ("v10", 0.8))]
    )
    model = trained(tmp_path, "bias", "si10", winds, analyses("sfcWind", "m/s", truth, DAYS))
    from_components = model.apply(winds.isel(init_time=[0]))
    assert float(abs(from_components - truth[:3]).mean()) < 0.1
    same(model.apply(ensemble("ws10", "km/h", 3.6 * members[:1], starts=STARTS[:1])), from_components)
    assert model.apply(ensemble("si10", "m/s", 0.5, starts=TODAY)).min() >= 0
