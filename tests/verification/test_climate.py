"""The climate that skill is measured against, and skill where there is next to no climate."""

import numpy as np
import pandas as pd
import pytest
import scoringrules

import poet_hpc
from tests.products.made_up import MONTHS, forecast, observed

JUNES = MONTHS.month == 6


def overall(scores):
    return scores.sel(basis="values", region="global").squeeze("forecast")


def test_skill_of_two_years_is_against_the_other_observed_years():
    members, truth = forecast(starts=["2019-06-01", "2020-06-01"], leads=1), observed()
    truth[5, 0, 0] = np.nan
    scores = overall(poet_hpc.score(members, truth))
    assert scores.attrs["climate_years"] == "1991-2020"
    for point, years in {(1, 1): truth.values[JUNES, 1, 1], (0, 0): truth.values[JUNES, 0, 0][1:]}.items():
        ensembles = members.t2m.values[:, :, 0, *point].astype(float)
        others = np.array([np.delete(years, year) for year in (-2, -1)], float)
        of_forecast, climatology = (
            scoringrules.crps_ensemble(years[-2:], e, estimator="fair") for e in (ensembles, others)
        )
        assert scores.acrps_skill_map[0, *point] == pytest.approx(1 - of_forecast.sum() / climatology.sum(), abs=1e-3)
    limits = [np.quantile(np.delete(truth[JUNES, 1:], year, 0), 2 / 3, 0, method="weibull") for year in (-2, -1)]
    expected = (truth[JUNES, 1:][-2:] > np.array(limits)).weighted(np.cos(np.radians(truth.latitude[1:]))).mean()
    part = overall(poet_hpc.score(members.isel(latitude=[1, 2]), truth))
    assert part.observed_share_overall.sel(event="above normal") == pytest.approx(float(expected))


def test_the_climate_is_the_nearest_thirty_years_and_survives_nonsense_in_them():
    months = pd.date_range("1951-01", "2020-12", freq="MS")
    truth = observed().isel(time=np.arange(len(months)) % 360).assign_coords(time=months)
    truth.loc["2001-06-01", 20, 0] = 5000
    scores = poet_hpc.score(forecast(starts=["2015-06-01"]), truth)
    assert scores.attrs["climate_years"] == "1991-2020"
    assert overall(scores).acrps_skill_map.notnull().all()


@pytest.mark.parametrize("desert", ["never wet", "packing noise", "wet once"])
@pytest.mark.parametrize("showers", [0, 1])
def test_no_ratio_is_given_where_its_denominator_is_rounding(desert, showers):
    random = np.random.default_rng(0)
    rain = np.zeros((len(MONTHS), 3, 4))
    if desert == "packing noise":
        rain += random.uniform(0, 1e-6, rain.shape)
    elif desert == "wet once":
        rain[5:7] = 7.3
    amounts = showers * random.gamma(1, 2, (5, 8, 2, 3, 4)) * (random.random((5, 8, 2, 3, 4)) < 0.5)
    members = forecast("tp", "mm/day", amounts, pd.date_range("2016-06", periods=5, freq="12MS"), members=8)
    scores = poet_hpc.score(members, observed("tp", "mm/day", rain), thresholds=["1 mm/day"])
    ratios = [name for name in scores if any(word in name for word in ("skill", "rpss", "activity", "spread_error"))]
    assert not any((abs(scores[name]) > 200).any() for name in ratios)
    if desert != "packing noise":
        assert scores.acrps_skill_map.isnull().all()
        assert scores.brier_skill.sel(event="above 1 mm/day").isnull().all()
    if desert == "never wet":
        assert scores.rpss_map.isnull().all()
