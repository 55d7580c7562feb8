import pytest

from poet_hpc.reports.verdict import judge
from poet_hpc.verification.scoring import score
from tests.verification.ensembles import World, start_dates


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
        ("single", "its CRPS is", "it has one member"),
        ("raw", "worse than climatology", "under-dispersive"),
    ],
)
def test_each_forecast_is_judged(verdict, label, skill, reliability):
    assert skill in verdict.findings[label][0]
    assert reliability in verdict.findings[label][1]


def test_networks_meet_both_baselines(verdict):
    good, wide = verdict.baselines
    assert good.startswith("'good' beats the baseline 'debiased' (aCRPS -0.")
    assert "; it does not beat the baseline 'linear'" in good
    assert "does not beat, and is worse than, the baseline 'linear'" in wide


def test_warnings_name_the_forecasts_at_fault_and_no_others(verdict):
    dispersive, coupled, overlap = verdict.warnings
    assert "'wide' (spread/error 1.4" in dispersive
    assert "on anomalies" in dispersive.split("'wide and biased'")[1]
    assert coupled.startswith("The members of 'linear' were")
    assert "of 'wide' in 2001-2002" in overlap
    assert not any("'good'" in warning for warning in verdict.warnings)
    assert not verdict.notes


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
