"""The default model on drawn variables, record lengths and faults, against the raw forecast."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, special

from poet_hpc import load_model
from poet_hpc.config.run import Config
from poet_hpc.fields.contract import InputField
from poet_hpc.fields.description import Description
from poet_hpc.models import year_of
from poet_hpc.shards import pack
from poet_hpc.training import train
from tests.models.fitting.made_up import TEMPERATURE, acrps, apply, fitted, monthly
from tests.support import one_process

GRID, LEADS, MEMBERS, DRAWS = (10, 12), 2, 8, 4
RAIN = InputField(name="tp", units="mm/day", nonnegative=True)
CLOUD = InputField(name="tcc", units="1", description=Description(name="tcc", units="1", bounds=(0.0, 1.0)))
WIND = InputField(name="si10", units="m/s", description=Description(name="si10", units="m/s", bounds=(0.0, None)))
# Each variable is a function of a latent Gaussian one.
VARIABLES = [
    (TEMPERATURE, lambda latent: 285 + 2 * latent),
    (RAIN, lambda latent: 3 * np.maximum(latent + 0.4, 0) ** 2),
    (CLOUD, lambda latent: (1.3 * special.ndtr(latent / 1.5) - 0.15).clip(0, 1)),
    (WIND, lambda latent: 5 * np.exp(0.35 * latent)),
]


def draw(seed, starts, fault):
    """A variable, a record and later cases. The `fault`, from 0 to 1, gives a bias and too little spread."""
    random, (field, transform) = np.random.default_rng([seed, starts]), VARIABLES[seed % len(VARIABLES)]
    width, skill, bias = random.uniform(0.3, 1.5), random.uniform(0, 0.8), 1.5 * fault * random.choice([-1, 1])

    def smooth(*shape):
        maps = ndimage.gaussian_filter(random.normal(size=(*shape, *GRID)), width, axes=(-2, -1), mode="wrap")
        return maps / maps.std()

    climate = 0.3 * smooth(1)

    def cases(count):
        signal, noise = climate + skill * smooth(count, 1, LEADS), np.sqrt(1 - skill**2)
        members = signal + bias + (1 - fault / 2) * noise * smooth(count, MEMBERS, LEADS)
        return transform(members), transform(signal + noise * smooth(count, 1, LEADS))[:, 0]

    months = range(1, 13, 3) if seed % 2 else [5]
    times, later = monthly(range(1960, 2020), months)[-starts:], monthly([2020] * (40 // len(months)), months)
    return field, (times, *cases(starts)), (later + np.arange(len(later)), *cases(len(later)))


def trained(folder, field, times, members, observed):
    """Through files, with the default settings. The last fifth of the starts validate."""
    leads = np.array([1, 2], "timedelta64[D]").astype("timedelta64[ns]")
    grid = {"latitude": np.arange(GRID[0])[::-1], "longitude": np.arange(GRID[1])}
    about = {"units": field.units, "cell_methods": "time: point"}

    def forecasts(times, members):
        axes = {"init_time": times.astype("datetime64[ns]"), "member": np.arange(MEMBERS), "lead": leads} | grid
        return xr.Dataset({name: (list(axes), members.astype("f4"), about)}, axes)

    name, valid = {"t": "t2m"}.get(field.name, field.name), np.unique(year_of(times[-len(times) // 5 :])).tolist()
    forecasts(times, members).to_netcdf(folder / "forecasts.nc")
    maps = (["time", *grid], observed.reshape(-1, *GRID), about)
    xr.Dataset({name: maps}, {"time": (times[:, None] + leads).ravel()} | grid).to_netcdf(folder / "observed.nc")
    data = {"forecasts": str(folder / "forecasts.nc"), "observations": str(folder / "observed.nc"), "target": name}
    data |= {"shards": folder / "shards", "splits": {"valid": valid}}
    config = Config.model_validate({"data": data, "wandb": {"mode": "disabled"}, "run_dir": folder / "run"})
    pack(config.data)
    train(config, one_process())
    return lambda times, members: load_model(config.run_dir).apply(forecasts(times, members)).values


@pytest.mark.parametrize(("seed", "starts"), [(0, 8), (1, 40), (2, 16), (3, 16)])
def test_a_faultless_forecast_stays_within_a_percent_with_the_network_trained(tmp_path, seed, starts):
    field, record, (_, raw, observed) = draw(seed, starts, 0.0)
    month = record[0][-1].astype("datetime64[M]")
    times = (month + 12 * np.arange(1, len(raw) + 1)).astype("datetime64[s]")
    assert acrps(trained(tmp_path, field, *record)(times, raw), observed) < 1.01 * acrps(raw, observed)


def score_against_raw(seed, starts, fault):
    field, record, (times, raw, observed) = draw(seed, starts, fault)
    corrected = apply(fitted("trajectory", *record, field), times, raw)
    lower, upper = field.bounds
    assert (lower is None or corrected.min() >= lower) and (upper is None or corrected.max() <= upper)
    return acrps(corrected, observed) / acrps(raw, observed)


@pytest.mark.parametrize("starts", [3, 6, 12, 32])
def test_a_faultless_forecast_stays_within_a_percent_and_faults_are_mended(starts):
    def mean(fault):
        return np.mean([score_against_raw(seed, starts, fault) for seed in range(DRAWS)])

    assert mean(0.0) < 1.01
    assert mean(0.3) < (1.0 if starts > 3 else 1.01)
    assert mean(1.0) < 0.75
