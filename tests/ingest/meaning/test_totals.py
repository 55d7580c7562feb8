"""What a total is summed over, where its file does not say."""

import numpy as np
import pytest
import xarray as xr

from poet_hpc.errors import UserError
from tests.ingest.desk import SHAPE, by, ensemble, ncep_message, same


def showers(steps, wet_share=0.4):
    """mm in each step, as (start, member, step, latitude, longitude)."""
    random, shape = np.random.default_rng(3), (3, 4, steps, *SHAPE)
    return random.gamma(0.5, 2, shape) * (random.random(shape) < wet_share)


def in_buckets(rain, steps_in_bucket):
    return rain.reshape(3, 4, -1, steps_in_bucket, *SHAPE).cumsum(axis=3).reshape(rain.shape)


@pytest.mark.parametrize(("spacing", "bucket"), [(3, 6), (1, 3), (1, 6), (6, 12), (6, 24), (1, 24), (6, 6), (6, 48)])
@pytest.mark.parametrize("wet_share", [0.1, 1])
def test_buckets_are_found_from_the_values(desk, spacing, bucket, wet_share):
    rain = showers(48 // spacing, wet_share)
    data = ensemble("tp", "kg m-2", in_buckets(rain, bucket // spacing), range(spacing, 49, spacing))
    same(desk.read(data, period="24h"), rain.reshape(3, 4, 2, -1, *SHAPE).sum(axis=3))


@pytest.mark.parametrize(("parameter", "processing"), [((1, 8), 1), ((4, 192), 0)], ids=["rain", "mean sunshine"])
def test_nceps_buckets_read_the_same_after_cfgrib(desk, parameter, processing):
    amounts = showers(8, 1)[0, :2]
    messages = []
    for member, step in np.ndindex(2, 8):
        bucket = amounts[member, step // 2 * 2 : step + 1]
        values, span = bucket.sum(0) if processing else bucket.mean(0), f"{step // 2 * 6}-{step * 3 + 3}"
        keys = {"perturbationNumber": member, "typeOfStatisticalProcessing": processing}
        messages.append(ncep_message(values, parameter, span, 11, **keys))
    grib = desk.file(b"".join(messages), "a.grib2")
    converted = xr.load_dataset(grib, engine="cfgrib", indexpath="", decode_timedelta=True)
    for source in (grib, converted):
        same(desk.read(source, period="24h")[0, :, 0], amounts.sum(1) if processing else amounts.mean(1))


def test_a_setting_that_the_values_contradict_is_refused_with_the_right_one(desk):
    rain = showers(16, 1)
    data = ensemble("tp", "mm", in_buckets(rain, 2), range(3, 49, 3))
    with pytest.raises(UserError, match=r"set data\.accumulation: 6h"):
        desk.read(data, period="24h", accumulation="since_start").load()
    same(desk.read(data, period="2d", accumulation="6h")[:, :, 0], rain.sum(axis=2) / 2)


def test_a_few_falls_do_not_change_the_guess(desk):
    totals = (showers(4) + 1).cumsum(axis=2)
    totals[:, :, 2:, 0, 0] -= 3
    totals = totals.clip(0)
    same(desk.read(ensemble("tp", "mm", totals, [24, 48, 72, 96])), np.diff(totals, axis=2, prepend=0).clip(0))


def test_totals_that_never_change_could_be_either(desk):
    data = ensemble("tp", "mm", 4)
    with pytest.raises(UserError, match=r"data\.accumulation"):
        desk.read(data)
    same(desk.read(data, accumulation="per_step"), 4)
    same(desk.read(data, accumulation="since_start"), by("lead", [4, 0, 0]))


def test_steps_that_are_dated_from_the_day_of_the_models_version(desk):
    """As `grib_to_netcdf -T` writes ECMWF's reforecasts."""
    data = ensemble("tp", "kg m**-2", by("lead", [0, 14, 35]), [0, 168, 336]).rename(init_time="hdate", lead="step")
    data = data.assign_coords(hdate=[20030310, 20040310, 20050310]).assign_attrs(history="grib_to_netcdf")
    data.step.attrs = {"units": "hours since 2016-03-10 00:00:00"}
    read = desk.read(data)
    assert (str(read.init_time.values[1])[:13], read.lead.values.tolist()) == ("2004-03-10T00", [168, 336])
    same(read, by("lead", [2, 3]))


def test_buckets_that_grib_stated_in_training_hold_for_a_nearly_dry_conversion(desk):
    spans, keys = ["0-3", "0-6", "6-9", "6-12"], {"typeOfStatisticalProcessing": 1}
    contract = desk.trained(b"".join(ncep_message(1, (1, 8), span, 11, **keys) for span in spans), period="12h")
    totals = np.zeros((4, *SHAPE))
    totals[:, 0, 0] = [0, 1, 2, 3]
    same(desk.today(contract, ensemble("tp", "mm", totals, [3, 6, 9, 12], members=1))[..., 0, 0], 8)


@pytest.mark.parametrize(
    ("name", "units", "stored"),
    [
        ("sf", "m of water equivalent", [0.012, 0.024]),
        ("sf", "m of water equivalent s**-1", 0.012 / 86400),
        ("tp", "MM", [12, 24]),
        ("tp", "[kg/m²]", [12, 24]),
        ("tp", "mm d⁻¹", 12),
        ("tp", "MM/DAY", 12),
        ("tp", "mm/6hr", 3),
        ("tp", "Kg/(m2*s)", 12 / 86400),
    ],
)
def test_spellings_of_water(desk, name, units, stored):
    contract = desk.trained(ensemble(name, "mm/day", 1, [24, 48]))
    same(desk.today(contract, ensemble(name, units, by("lead", stored), [24, 48])), 12)
