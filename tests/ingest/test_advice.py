"""Each refusal's advice, followed to the letter, leads to the right values."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from poet_hpc.errors import UserError
from tests.ingest.desk import DAYS, PAST, TODAY, analyses, by, ensemble, same

RISING = by("lead", [281.0, 282.0, 283.0])


def followed(attempt, **blanks):
    """Try again with the first setting that each refusal spells out. `blanks` fill in such words as UNITS."""
    settings = {}
    for _ in range(4):
        try:
            values = attempt(**settings).load()
        except UserError as refusal:
            advice = re.search(r"data\.(\w+): (\{.*?\}|\[.*?\]|\w+)", str(refusal))
            assert advice, refusal
            value = yaml.safe_load(re.sub(r"\b[A-Z]{4,}\b", lambda blank: blanks[blank[0]], advice[2]))
            settings[advice[1]] = settings.get(advice[1], {}) | value if isinstance(value, dict) else value
        else:
            assert settings, "nothing was refused"
            return values
    raise AssertionError(f"still refused with {settings}")


def plain():
    return ensemble("t2m", "K", RISING)


def with_flags():
    data = plain()
    data.t2m[0, 0, 0, 0, :2] = [-5, -7]
    data.t2m[2, 3, 2, 0, 0] = -6
    return data


FORECASTS = {
    "another name": (lambda: plain().rename(t2m="warmth"), {"NAME": "warmth"}),
    "two candidates": (lambda: xr.merge([plain().rename(t2m="tas"), plain().rename(t2m="2t") + 5]), {}),
    "unknown dimension": (lambda: plain().rename(member="run"), {}),
    "unknown start": (
        lambda: (
            plain()
            .isel(init_time=0)
            .rename(init_time="issued")
            .drop_vars("lead")
            .isel(lead=0)
            .assign_coords(step=np.timedelta64(24, "h"))
        ),
        {"NAME": "issued"},
    ),
    "leads without units": (lambda: plain().assign_coords(lead=[24, 48, 72]), {}),
    "wrong units": (lambda: ensemble("t2m", "degC", RISING), {}),
}


@pytest.mark.parametrize("fault", FORECASTS)
def test_advice_about_forecasts(desk, fault):
    make, blanks = FORECASTS[fault]
    path = desk.file(make())
    read = followed(lambda **keys: desk.read(path, "t2m", **keys), **blanks)
    same(read, RISING[:, :, : read.sizes["lead"]])
    assert (read.units, read.lead.values[0]) == ("K", 24)


def test_advice_about_several_flags_keeps_those_that_are_named_already(desk):
    data = with_flags()
    same(followed(lambda **keys: desk.read(data, **keys)), data.t2m.where(data.t2m > 0))


def test_advice_about_an_empty_field(desk):
    data = plain()
    data.t2m[1, 2, 1] = np.nan
    same(followed(lambda **keys: desk.read(data, **keys)), data.t2m[[0, 2]])


def test_advice_about_a_total_at_step_0(desk):
    data = ensemble("tp", "mm", by("lead", [1, 3, 6]), [0, 24, 48])
    read = followed(lambda **keys: desk.read(data, **keys))
    assert read.lead.values.tolist() == [24, 48, 72]
    same(read, by("lead", [1, 2, 3]))
    contract = desk.trained(data, stamp="start")
    assert desk.today(contract, ensemble("tp", "mm", 0, [0, 24, 48], TODAY)).lead.values.tolist() == [24, 48, 72]


OBSERVATIONS = {
    "another name": (lambda: analyses("warmth", "K", 280), {"NAME": "warmth"}),
    "unknown time": (lambda: analyses("t2m", "K", 280).rename(time="day"), {}),
    "no units": (lambda: analyses("t2m", "", 6.85), {"UNITS": "degC"}),
    "wrong units": (lambda: analyses("t2m", "K", 6.85), {}),
    "a year short": (lambda: analyses("t2m", "K", 280, DAYS[:40]), {}),
}


@pytest.mark.parametrize("fault", OBSERVATIONS)
def test_advice_about_observations(desk, fault):
    make, blanks = OBSERVATIONS[fault]
    path, forecast = desk.file(make()), desk.read(plain(), period="24h")
    same(followed(lambda **keys: desk.observed(path, forecast, **keys), **blanks), 280)


def test_leads_are_not_advised_where_the_start_is_a_guess(desk):
    """With other leads, the forecast would be corrected as if it were a day younger."""
    contract = desk.trained(plain())
    data = analyses("t2m", "K", RISING[0, 0], pd.date_range("2020-03-11", periods=3))
    data.time.encoding["units"] = "hours since 1900-01-01"
    with pytest.raises(UserError, match=r"data\.first_step") as refusal:
        desk.today(contract, data)
    assert "data.leads" not in str(refusal.value)
    read = desk.today(contract, data, first_step=24)
    assert read.init_time.values[0] == pd.Timestamp(TODAY[0])
    same(read, RISING)


def test_instants_and_observed_means(desk):
    means = analyses("t2m", "K", 280, cell_methods="time: mean")
    with pytest.raises(UserError, match=r"set data\.period"):
        desk.observed(means, desk.read(plain()))
    same(desk.observed(means, desk.read(plain(), period="24h")), 280)


def test_two_versions_of_a_forecast_are_not_called_members(desk):
    desk.file(ensemble("t2m", "K", 280, starts=PAST[:1]), "run/old.nc")
    desk.file(ensemble("t2m", "K", 281, starts=PAST[:1]), "run/new.nc")
    with pytest.raises(UserError, match=r"give them different numbers.*give the files of one"):
        desk.read(desk.folder / "run").load()
