"""A synthetic network of 24 stations, with 40 days of temperature."""

import os
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from typer.testing import CliRunner

import poet_hpc
from poet_hpc.cli import app
from tests.support import Project

STARTS = pd.date_range("2004-01-01", periods=40)
DAYS = pd.date_range("2004-01-02", periods=41)
LAPSE_RATE = 0.0065  # K/m


@dataclass
class Network(Project):
    stations: pd.DataFrame  # by id
    gridded: xr.Dataset
    observed: xr.DataArray  # (time, station), in K

    unobserved = "0005"
    late = "0006"  # opens in the last days of training
    odd_name = '=1+1 <b id="bold">São</b>'

    @property
    def tables(self):
        return [self.folder / "reports.csv", self.folder / "sites.csv"]

    @property
    def at_stations(self):
        """By xarray's interpolation, with ids that are numbers."""
        sites = {
            axis: xr.DataArray(self.stations[axis].to_numpy(), dims="station") for axis in ("latitude", "longitude")
        }
        return self.gridded.interp(sites).assign_coords(station=self.stations.index.astype(int).to_numpy())


def make_network(folder: Path, comes_at_stations: bool) -> Network:
    random = np.random.default_rng(0)
    stations = pd.DataFrame(
        {
            "name": [Network.odd_name, *(f"Site {number}" for number in range(1, 24))],
            "latitude": random.uniform(44, 47, 24).round(2),
            "longitude": random.uniform(6, 10, 24).round(2),
            "elevation": random.uniform(0, 1500, 24).round(),
        },
        pd.Index([f"{number:04d}" for number in range(24)], name="station"),
    )
    stations.loc[Network.unobserved, "elevation"] = 1450
    weather = 280 + 4 * random.normal(size=len(DAYS))
    latitude, longitude = np.arange(47.0, 43, -1), np.arange(6.0, 11)
    of_leads = np.stack([weather[:-1], weather[1:]], axis=1)[:, None] + random.normal(size=(40, 4, 2))
    values = of_leads[..., None, None] - 0.5 * (latitude[:, None] - 45) + 0.1 * longitude
    coords = {"time": STARTS, "number": range(4), "step": pd.to_timedelta([1, 2], "D")}
    coords |= {"latitude": latitude, "longitude": longitude}
    gridded = xr.Dataset({"t2m": (list(coords), values, {"units": "K"})}, coords)

    usual = -0.5 * (stations["latitude"] - 45) - LAPSE_RATE * stations["elevation"]
    truth = pd.DataFrame(weather[:, None] + usual.to_numpy(), DAYS.rename("time"), stations.index)
    truth = (truth + 0.5 * random.normal(size=truth.shape)).round(2).where(random.random(truth.shape) < 0.85)
    truth[Network.unobserved] = np.nan
    truth.loc[:"2004-01-24", Network.late] = np.nan
    network = Network(folder, stations, gridded, xr.DataArray(truth, name="t2m", attrs={"units": "K"}))
    reports = (truth - 273.15).round(2).melt(ignore_index=False, value_name="Temperature (°C)").dropna()
    reports.to_csv(network.tables[0])
    stations.to_csv(network.tables[1])
    forecasts = network.at_stations.drop_vars(["latitude", "longitude"]) if comes_at_stations else gridded
    forecasts.to_netcdf(folder / "forecasts.nc")

    files = [folder / "forecasts.nc", *network.tables]
    inspected = CliRunner().invoke(app, ["inspect", *map(str, files), "--write-config", str(network.config)])
    assert inspected.exit_code == 0 and "PROBLEM" not in inspected.output, inspected.output
    settings = yaml.safe_load(network.config.read_text())
    settings["data"]["shards"] = str(folder / "shards")
    settings |= {"train": {"epochs": 1}, "wandb": {"mode": "disabled"}, "run_dir": str(folder / "run")}
    network.config.write_text(yaml.safe_dump(settings))
    return network


@pytest.fixture(scope="session")
def gathered(tmp_path_factory):
    """Forecasts on a grid, after a whole run. Drawing would be most of so small a job."""
    network = make_network(tmp_path_factory.mktemp("gathered"), comes_at_stations=False)
    with (
        mock.patch.dict(os.environ),
        mock.patch("poet_hpc.workflows.run.job.BASELINES", ("bias",)),
        mock.patch("poet_hpc.reports.write_report"),
        mock.patch("poet_hpc.reports.plot_training_curves"),
        mock.patch("poet_hpc.verification.size_audit.draw_audit", lambda _, path: path.write_bytes(b"")),
    ):
        poet_hpc.run(network.config)
    return network


@pytest.fixture(scope="session")
def matched(tmp_path_factory):
    """Forecasts that come at the stations and know only their ids, packed."""
    from poet_hpc.shards import pack

    network = make_network(tmp_path_factory.mktemp("matched"), comes_at_stations=True)
    pack(network.load().data)
    return network
