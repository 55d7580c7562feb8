"""Scores of events against other packages, against the outlook's own chances, and where the truth is known."""

import numpy as np
import pytest
import scores
import scoringrules
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.scores.climate import climate_quantiles, shares_below
from poet_hpc.verification.scoring import score
from tests.verification.ensembles import World, as_rain, start_dates

YEARS = 10


def weights(field):
    return np.cos(np.radians(field.latitude))


def by_other_years(function, observed):
    """`function(year, the other years)` for each start, in a record with one start a year."""
    by_year = [function(year, np.delete(observed.values, year, 0)) for year in range(len(observed))]
    return observed.copy(data=by_year)


@pytest.fixture(scope="module")
def case():
    world = World(start_dates(YEARS, months=(3,)), longitude=range(8))
    forecast, observed = world.ensemble(7, 1.2, 0.3), world.observations
    result = score({"new": forecast}, observed, quantiles=["0.85"], thresholds=["7.5 degC", "<279 K"])
    return forecast, observed, result.sel(forecast="new", region="global")


@pytest.mark.parametrize(
    ("event", "limit", "tail"),
    [
        ("above 7.5 degC", 280.65, "upper"),
        ("at most 279 K", 279.0, "lower"),
        ("below normal", 1 / 3, "lower"),
        ("above normal", 2 / 3, "upper"),
        ("in the highest 15%", 0.85, "upper"),
    ],
)
def test_brier_tail_crps_roc_and_reliability_agree_with_the_scores_package(case, event, limit, tail):
    forecast, observed, result = case
    forecast, observed, of_event = forecast.astype(float), observed.astype(float), result.sel(event=event)
    if limit < 1:
        level = limit
        limit = by_other_years(lambda _, others: np.quantile(others, level, 0, method="weibull"), observed)
    sign, weighted = 1 if tail == "upper" else -1, {"weights": weights(observed), "preserve_dims": "lead"}
    beyond, observed_beyond = sign * (forecast - limit), sign * (observed - limit)
    brier = scores.probability.brier_score_for_ensemble(beyond, observed_beyond, "member", 0, **weighted)
    np.testing.assert_allclose(of_event.brier, brier.squeeze(), atol=1e-6)
    twcrps = scores.probability.tail_tw_crps_for_ensemble(
        forecast, observed, "member", limit, tail=tail, method="fair", **weighted
    )
    np.testing.assert_allclose(of_event.twcrps, twcrps, atol=1e-5)

    chance, happened = (beyond > 0).mean("member"), 1.0 * (observed_beyond > 0)
    roc = scores.plotdata.roc(chance, happened, (np.arange(9) - 0.5).clip(0, 7) / 7, **weighted)
    np.testing.assert_allclose(of_event.roc_area, roc.AUC, atol=1e-6)
    hits, false_alarms = (np.append(of_event[name], 0) for name in ("hit_rate", "false_alarm_rate"))
    np.testing.assert_allclose(-np.trapezoid(hits, false_alarms), of_event.roc_area_overall)
    frequencies = [float(happened.where(chance == k / 7).weighted(weights(chance)).mean()) for k in range(8)]
    filled = of_event.bin_share > 0
    np.testing.assert_allclose(
        of_event.bin_frequency[filled], np.array(frequencies)[np.isfinite(frequencies)], atol=1e-6
    )
    np.testing.assert_allclose((of_event.bin_share * of_event.bin_chance).sum(), of_event.forecast_share_overall)


def test_the_rpss_is_that_of_scoringrules_with_the_terciles_of_the_other_years(case):
    forecast, observed, result = case

    def rps(year, others):
        low, high = np.quantile(others, [1 / 3, 2 / 3], axis=0, method="weibull")
        truth, members = (1.0 * (x[year].values > low) + (x[year].values > high) for x in (observed, forecast))
        fair = scoringrules.crps_ensemble(truth, members, 0, estimator="fair")  # of the category numbers
        return fair, np.where(truth == 1, 2 / 9, 5 / 9)

    of_event, climatology = np.sum([rps(year, np.delete(observed.values, year, 0)) for year in range(YEARS)], axis=0)
    np.testing.assert_allclose(result.rpss_map, 1 - of_event / (climatology * YEARS / (YEARS + 1)), atol=1e-5)


def test_in_a_dry_climate_with_gaps_the_chances_are_those_that_an_outlook_would_have_given():
    world = World(start_dates(YEARS, months=(3,)), 1, latitude=[0], longitude=range(40))
    forecast, observed = (as_rain(x, 1.5).round() for x in (world.ensemble(6), world.observations))
    observed.values[world.random.random(observed.shape) < 0.1] = np.nan
    assert (climate_quantiles(observed.values, [2 / 3]) == 0).mean() > 0.5
    result = score({"new": forecast}, observed).sel(forecast="new", region="global")
    for name, members in {"forecast": forecast.values, "observed": observed.values[:, None]}.items():
        for event, level in {"below normal": 1 / 3, "above normal": 2 / 3}.items():
            below = by_other_years(lambda y, others: shares_below(members[y], others, [level])[0], observed)  # noqa: B023
            share = below.where(observed.notnull()).mean()
            expected = share if level < 0.5 else 1 - share
            np.testing.assert_allclose(result[f"{name}_share_overall"].sel(event=event), expected, atol=1e-6)


@pytest.mark.parametrize(("years", "shift"), [(5, None), (5, 0), (20, None), (20, 0), (20, 1.5)])
def test_no_signal_is_no_skill_in_gaussian_skewed_and_dry_climates(years, shift):
    world = World(start_dates(years, months=(1,)), 1, latitude=[0], longitude=range(60_000 // years), signal=0)
    forecast, observed = world.ensemble(9), world.observations
    if shift is not None:
        forecast, observed = as_rain(forecast, shift), as_rain(observed, shift)
    result = score({"noise": forecast}, observed).sel(forecast="noise", region="global")
    np.testing.assert_allclose([result.rpss_overall, *result.brier_skill_overall], 0, atol=0.03)
    np.testing.assert_allclose(result.acrps_skill_overall, 0, atol=0.02)


def test_a_reliable_ensemble_follows_its_dotted_line_and_has_one_brier_score_at_any_size():
    world = World(start_dates(4, months=(1,)), 1, latitude=[0], longitude=range(20_000))
    forecasts = {str(size): world.ensemble(size) for size in (4, 30)}
    result = score(forecasts, world.observations, thresholds=["280 K"]).sel(region="global", event="above 280 K")
    np.testing.assert_allclose(result.brier_overall, 1 / 6, atol=0.003)  # the true chance is uniform on 0 to 1
    few = result.sel(forecast="4")
    np.testing.assert_allclose(few.reliable_slope, 4 / 6, atol=0.01)  # Laplace's rule of succession
    np.testing.assert_allclose(few.bin_frequency.dropna("chance_bin"), np.arange(1, 6) / 6, atol=0.015)


def test_the_dotted_line_does_not_fall_for_members_that_avoid_each_other():
    world = World(start_dates(4, months=(1,)), 1, latitude=[0], longitude=range(200))
    members = world.ensemble(3)
    apart = members + xr.DataArray([-50, 0, 50], dims="member").astype(members.dtype)
    result = score({"apart": members.copy(data=apart)}, world.observations, thresholds=["280 K"])
    assert result.reliable_slope.sel(event="above 280 K") == 0


def test_each_month_of_starts_has_its_own_map_of_skill():
    world = World(start_dates(8, months=(2, 9)))
    forecast = world.ensemble(9)
    both = score({"new": forecast}, world.observations)
    september = score({"new": forecast[1::2]}, world.observations)
    np.testing.assert_allclose(both.rpss_map_by_month.sel(start_month=9), september.rpss_map, atol=1e-6)


def test_drizzle_below_a_trace_is_dry_and_leaves_the_ranks_flat():
    world = World(start_dates(5), 1, longitude=range(150))
    rain, observed = as_rain(world.ensemble(4)), as_rain(world.observations)
    drizzle = np.maximum(rain, 0.01 + 0 * rain).assign_attrs(rain.attrs)
    in_si = [(x / 86400).assign_attrs(units="kg m-2 s-1") for x in (drizzle, observed)]
    for forecast, truth in ((drizzle, observed), in_si):
        result = score({"new": forecast}, truth).sel(forecast="new", region="global", basis="values", event="dry")
        np.testing.assert_allclose(result.rank_histogram_overall, 0.2, atol=0.012)
        np.testing.assert_allclose(result.forecast_share_overall, (rain < 0.1).weighted(weights(rain)).mean(), 1e-4)


def test_a_field_with_two_bounds_has_a_share_at_each_and_flat_ranks():
    world = World(start_dates(5), 1, longitude=range(150))
    forecast, observed = (
        (50 * (x - 279)).clip(0, top).rename("tcc").assign_attrs(units="%")
        for x, top in ((world.ensemble(4), 99.99), (world.observations, 100))
    )
    result = score({"new": forecast}, observed).sel(forecast="new", region="global", basis="values")
    shares = result[["forecast_share_overall", "observed_share_overall"]].to_dataarray()
    np.testing.assert_allclose(shares.sel(event=["at the lower bound", "at the upper bound"]), 0.24, atol=0.012)
    np.testing.assert_allclose(result.rank_histogram_overall, 0.2, atol=0.012)


def test_a_total_is_spread_over_each_period_and_needs_one():
    world = World(start_dates(3))
    forecast, observed = as_rain(world.ensemble(4)), as_rain(world.observations)
    with pytest.raises(UserError, match="is a total"):
        score({"new": forecast}, observed, thresholds=["14 mm"])
    begin = forecast.init_time.broadcast_like(forecast.lead)
    days = xr.DataArray([7, 14], dims="lead")
    forecast = forecast.assign_coords(period_start=begin, period_end=begin + days * np.timedelta64(1, "D"))
    result = score({"new": forecast}, observed, thresholds=["14 mm"]).sel(event="above 14 mm", region="global")
    expected = (observed * days > 14).weighted(weights(observed)).mean(["init_time", "latitude", "longitude"])
    np.testing.assert_allclose(result.observed_share[0], expected)
