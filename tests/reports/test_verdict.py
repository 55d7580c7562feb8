import re

import numpy as np
import pytest

from poet_hpc.reports.reliability import checks
from poet_hpc.reports.verdict import Contest, judge, whole_grid
from poet_hpc.verification.scoring import score
from tests.verification.ensembles import World, as_rain, start_dates


@pytest.fixture(scope="module")
def verdict():
    world = World(start_dates(6), longitude=range(12))
    raw = world.ensemble(9, 0.5, 2)
    forecasts = {
        "good": world.ensemble(9, poet_hpc_model_kind="trajectory", poet_hpc_training_years="1990-2000"),
        "wide": world.ensemble(9, 1.5, poet_hpc_model_kind="ensemble", poet_hpc_training_years="1990-2002"),
        "wide and biased": world.ensemble(9, 1.5, 1.2),
        "poor": world.ensemble(9, 1, 4),
        "same": raw,
        "single": world.ensemble(1),
        "debiased": world.ensemble(9, 0.3, poet_hpc_model_kind="bias"),
        "linear": world.ensemble(9, poet_hpc_model_kind="mbm"),
        "raw": raw,
    }
    return judge(score(forecasts, world.observations, reference="raw"))


@pytest.mark.parametrize(
    ("label", "skill", "reliability"),
    [
        ("good", "is better than 'raw': its aCRPS is 0.5", "It is reliable"),
        ("wide", "is better than 'raw'", "over-dispersive"),
        ("poor", "is worse than 'raw'", "under-dispersive"),
        ("same", "is not clearly better or worse", "under-dispersive"),
        ("single", "its aCRPS is", "it has one member"),
        ("raw", "worse than climatology", "under-dispersive"),
    ],
)
def test_each_forecast_is_judged(verdict, label, skill, reliability):
    assert skill in verdict.findings[label][0]
    assert reliability in verdict.findings[label][1]


def test_a_forecast_that_is_compared_with_raw_meets_climatology_too(verdict):
    assert re.fullmatch(r"Its aCRPS is \d+% better than climatology\.", verdict.findings["good"][2])
    assert "worse than climatology" in verdict.findings["poor"][2]


def test_networks_meet_both_baselines(verdict):
    good, drawn, _, wide = verdict.baselines
    assert good.startswith("'good' beats the baseline 'debiased' (aCRPS -0.")
    assert drawn.startswith("'good' does not beat the baseline 'linear'")
    assert "does not beat, and is worse than, the baseline 'linear'" in wide


def test_warnings_name_the_forecasts_at_fault_and_no_others(verdict):
    dispersive, coupled, overlap = verdict.warnings
    assert "'wide' (spread/error 1.4" in dispersive
    assert "on anomalies" in dispersive.split("'wide and biased'")[1]
    assert coupled.startswith("The members of 'linear' were")
    assert "of 'wide' in 2001-2002" in overlap
    assert not any("'good'" in warning for warning in verdict.warnings)
    assert verdict.notes == ["One member is scored as a certain forecast: the aCRPS of 'single' is its absolute error."]


def test_independent_members_that_are_too_wide_are_not_accused_of_the_trap():
    world = World(start_dates(6), longitude=range(12))
    forecasts = {
        "ours": world.ensemble(9, 1.5, 1.2, poet_hpc_model_kind="trajectory"),
        "raw": world.ensemble(9, 0.5, 2),
    }
    (warning,) = judge(score(forecasts, world.observations, reference="raw")).warnings
    assert "too much spread in 'ours'" in warning
    assert "still fair" in warning


def test_a_short_record_says_what_it_cannot_give_and_gives_the_rest():
    world = World(start_dates(2, months=(1, 7)))
    scores = score({"new": world.ensemble(5), "raw": world.ensemble(5, bias=2)}, world.observations, reference="raw")
    assert scores.acrps.sel(basis="values").notnull().all()
    for undefined in (scores.acrps.sel(basis="anomalies"), scores.rps, scores.acrps_map_change_interval):
        assert undefined.isnull().all()
    said = " ".join(judge(scores).sentences())
    assert all(words in said for words in ("looks better", "no interval", "too few years", "too few blocks"))


@pytest.fixture(scope="module")
def subtle():
    """Forecasts that have the right spread at points, and all but the first one flaw of another kind."""
    world = World(start_dates(5, months=range(1, 13)), latitude=range(8), longitude=range(8))
    good = world.ensemble(6)
    noise, random = good - world.signal, world.random
    by_lead = np.array([0.6, 1.28]).reshape(2, 1, 1)
    flawed = {
        "good": good,
        "biased": world.ensemble(6, 1.1, 0.5),
        "skewed": good - noise + random.exponential(size=good.shape) - 1,
        "patchless": good - 0.03 * noise + 0.25 * random.normal(size=(*good.shape[:3], 1, 1)),
        "persistent": good - noise + noise.values[:, :, :1],
        "uneven": good + (by_lead - 1) * noise,
    }
    return judge(score(flawed, world.observations))


@pytest.mark.parametrize(
    ("label", "words"),
    [
        ("good", "It is reliable: spread/error is"),
        ("biased", "It is not reliable: it has a bias of +0."),
        ("skewed", "It is not reliable: its rank histogram is not flat."),
        ("patchless", "the whole area's mean has too much spread"),
        ("persistent", "It is not reliable: the mean over leads has too much spread"),
        ("uneven", "the lead of 168 hours has too little spread"),
    ],
)
def test_reliable_means_that_bias_ranks_and_scales_agree(subtle, label, words):
    assert words in subtle.findings[label][1]


def test_too_many_dry_weeks_are_named():
    world = World(start_dates(6), longitude=range(20))
    rain = as_rain(world.ensemble(9))
    verdict = judge(score({"good": rain, "dry": rain.where(rain > 0.3, 0)}, as_rain(world.observations)))
    assert verdict.findings["good"][1].startswith("It is reliable")
    assert re.match(r"It is not reliable: 4\d\.\d% of its values are dry, against 4", verdict.findings["dry"][1])


@pytest.mark.parametrize(("leads", "state"), [(2, "failed"), (60, "doubtful")])
def test_the_worst_of_many_leads_must_stand_out_further(leads, state):
    world = World(start_dates(6), leads=leads)
    one = whole_grid(score({"good": world.ensemble(5)}, world.observations)).sel(forecast="good")
    standard_error = np.log(1.5) / 4
    one["spread_error"][:, 0] = 1.5
    one["spread_error_interval"][:, 0] = 1.5 * np.exp(np.array([-1.96, 1.96]) * standard_error)
    assert checks(one)["leads"].state == state


def test_chance_seldom_fails_a_reliable_forecast_on_a_short_record():
    failed = 0
    for seed in range(10):
        world = World(start_dates(3), latitude=range(6), longitude=range(6), seed=seed)
        failed += "not reliable" in judge(score({"good": world.ensemble(5)}, world.observations)).findings["good"][1]
    assert failed == 0


@pytest.mark.parametrize("reference", [None, "other"])
def test_a_raw_forecast_is_never_accused_of_the_trap(reference):
    world = World(start_dates(6), longitude=range(12))
    forecasts = {"wide": world.ensemble(9, 1.4), "other": world.ensemble(9, 1, 2)}
    for label in ("wide", "raw"):
        verdict = judge(
            score({label: forecasts["wide"], "other": forecasts["other"]}, world.observations, reference=reference)
        )
        assert "over-dispersive" in verdict.findings[label][1]
        assert not verdict.warnings


def test_coupled_methods_must_win_on_the_plain_crps_too(verdict):
    debiased, linear = verdict.contests["good"]
    assert (list(debiased.changes), list(linear.changes)) == (["aCRPS"], ["aCRPS", "CRPS of 9 members"])
    better, worse = (-0.1, np.array([-0.2, -0.05])), (0.1, np.array([0.05, 0.2]))
    assert Contest("mbm", {"aCRPS": better, "CRPS": worse}, "K").outcome == "is not shown to beat"


def test_validation_years_get_a_warning_and_cross_validated_years_none():
    world = World(start_dates(4))
    years = {"poet_hpc_training_years": "1990-2000", "poet_hpc_validation_years": "2002"}
    folds = {"poet_hpc_training_years": "2001-2004", "poet_hpc_folds": "2001-2002; 2003-2004"}
    verdict = judge(
        score(
            {"held": world.ensemble(5, **years), "folded": world.ensemble(5, **folds)},
            world.observations,
            quantiles=[0.9],
        )
    )
    (warning,) = verdict.warnings
    assert "validation years of 'held' in 2002" in warning
    assert verdict.notes[0].startswith("Cross-validated: each year of 'folded'")
    assert "'in the highest 10%' is not scored" in verdict.notes[1]
