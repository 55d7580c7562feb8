import numpy as np
import pandas as pd
import pytest

from poet_hpc.errors import UserError
from poet_hpc.idealized.gaussian import GaussianEnsemble, closed_forms, with_sampled_optima
from poet_hpc.scores.crps import ensemble_crps

# Table 1 of Roberts (arXiv:2602.15830): b, c, spread/error, variance ratio, CRPS and aCRPS, minimising CRPS and then
# aCRPS; N = 3, 10, 50, 100 and 1000, for a reliable and then for an under-dispersive forecast.
PUBLISHED = """
0.7500 0.9682 1.0000 0.6875 0.7284 0.5463 0.7500 2.3717 2.4495 2.2500 0.8921 0.4460
0.9091 0.9959 1.0000 0.9008 0.6180 0.5619 0.9091 1.2309 1.2360 1.1364 0.6250 0.5556
0.9804 0.9998 1.0000 0.9800 0.5754 0.5641 0.9804 1.0410 1.0412 1.0212 0.5756 0.5639
0.9901 1.0000 1.0000 0.9900 0.5698 0.5642 0.9901 1.0203 1.0203 1.0103 0.5699 0.5641
0.9990 1.0000 1.0000 0.9990 0.5648 0.5642 0.9990 1.0020 1.0020 1.0010 0.5648 0.5642
0.9231 1.7974 1.0000 0.7308 0.6761 0.5070 0.9231 4.4028 2.4495 2.0769 0.8280 0.4140
0.9756 1.9300 1.0000 0.9069 0.5989 0.5445 0.9756 2.3856 1.2360 1.1280 0.6057 0.5384
0.9950 1.9852 1.0000 0.9803 0.5712 0.5600 0.9950 2.0671 1.0412 1.0209 0.5715 0.5598
0.9975 1.9926 1.0000 0.9901 0.5677 0.5621 0.9975 2.0330 1.0203 1.0102 0.5678 0.5620
0.9998 1.9993 1.0000 0.9990 0.5645 0.5640 0.9998 2.0033 1.0020 1.0010 0.5645 0.5640
"""


def test_all_120_numbers_of_the_papers_table():
    table = closed_forms().iloc[:, 3:].to_numpy().reshape(2, 2, 5, 6).transpose(0, 2, 1, 3)
    assert [f"{value:.4f}" for value in table.ravel()] == PUBLISHED.split()
    assert table.size == 120


def test_minimising_on_samples_finds_the_closed_forms():
    table = with_sampled_optima(closed_forms([3, 10, 100]))
    for name in ("b", "c"):
        assert (abs(table[f"{name}_sampled"] - table[name]) < 4 * table[f"{name}_error"]).all()
        assert (table[f"{name}_error"] < 0.03 * table[name]).all()


def test_expected_scores_hold_away_from_the_optimum():
    ensemble = GaussianEnsemble(4, sigma_s=2, alpha=0.7, beta=1.2)
    members, observed = ensemble.sample(200_000, np.random.default_rng(0))
    calibrated = 0.8 * members.mean(axis=0) + 1.5 * (members - members.mean(axis=0))
    expected = ensemble.expected(0.8, 1.5)
    sampled = *np.mean(ensemble_crps(calibrated, observed), axis=1), calibrated.var() / observed.var()
    np.testing.assert_allclose(sampled, [expected[name] for name in ("acrps", "crps", "variance_ratio")], rtol=0.01)


@pytest.mark.parametrize("size", [1, 2])
def test_acrps_is_refused_below_three_members(size):
    with pytest.raises(UserError, match=f"no minimum for N = {size}"):
        GaussianEnsemble(size).optimum("acrps")
    with pytest.raises(UserError, match="at least 3 members"):
        GaussianEnsemble(size).sampled_optimum("acrps", 100, np.random.default_rng(0))


def test_the_command_prints_and_writes_the_table(tmp_path, capsys):
    from poet_hpc.cli.scoring import idealized

    idealized(out=tmp_path, members=[3])
    assert "2.3717" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "table1.csv").c.round(4).tolist() == [0.9682, 2.3717, 1.7974, 4.4028]
    assert (tmp_path / "figure2.png").read_bytes().startswith(b"\x89PNG")
