"""What `run` checks of the years and members that packing leaves out."""

import numpy as np
import pandas as pd
import pytest

from poet_hpc.cli.starters import inspect
from poet_hpc.config.data import DataConfig
from poet_hpc.config.run import load_config
from poet_hpc.errors import UserError
from poet_hpc.shards import check_scored_years, scored_members
from tests.ingest.desk import Desk, analyses, ensemble

STARTS = [f"{year}-03-10" for year in range(2001, 2007)]
DAYS = pd.date_range("2001-01-01", "2006-12-31")


def growing():
    """From 4 members to 6, in 2005."""
    data = ensemble("t2m", "K", 280, starts=STARTS, members=6, cell_methods="lead: mean")
    data.t2m[:4, 4:] = np.nan
    return data


def config(folder, forecasts, days=DAYS, **keys):
    files = [str(Desk(folder).file(*pair)) for pair in ((forecasts, "a.nc"), (analyses("t2m", "K", 280, days), "b.nc"))]
    return DataConfig(
        forecasts=files[0], observations=files[1], target="t2m", splits={"valid": 2004, "test": 2006}, **keys
    )


@pytest.mark.parametrize("skip_incomplete", [False, True])
def test_a_growing_ensemble_is_scored_with_the_members_that_its_years_share(tmp_path, skip_incomplete):
    data = config(tmp_path, growing(), members=3, skip_incomplete=skip_incomplete)
    assert [scored_members(data, years) for years in (None, [2002], [2005, 2006])] == [4, 4, 6]


def test_inspect_proposes_the_members_that_all_starts_have(tmp_path):
    data = config(tmp_path, growing())
    inspect([*data.forecasts, *data.observations], write_config=tmp_path / "my.yaml")
    assert load_config(tmp_path / "my.yaml").data.members == 4


def test_gaps_in_the_test_years_are_refused_before_any_work(tmp_path):
    check_scored_years(config(tmp_path, growing(), members=3), all_years=False)
    with pytest.raises(UserError, match="do not cover"):
        check_scored_years(config(tmp_path, growing(), DAYS[:-365], members=3), all_years=False)
    with pytest.raises(UserError, match="lacks member 4, 5 at start 2001-03-10"):
        check_scored_years(config(tmp_path, growing()), all_years=True)
