import numpy as np
import pandas as pd
import pytest

from poet_hpc.fields.periods import to_seconds
from poet_hpc.ingest import open_forecasts
from poet_hpc.ingest.assembly.gaps import missing_dates
from tests.ingest.samples import forecast

DAYS = pd.date_range("2001-01-01", "2006-12-31")
SCHEDULES = {
    "daily": DAYS[:40],
    "12-hourly": pd.date_range("2001-01-01", periods=30, freq="12h"),
    "weekly": DAYS[::7],
    "weekly from February": DAYS[31:100:7],
    "twice a week": DAYS[DAYS.day_of_week.isin([0, 3])],
    "Mondays in winter": DAYS[(DAYS.day_of_week == 0) & ((DAYS.day_of_year > 320) | (DAYS.day_of_year < 75))],
    "monthly": DAYS[DAYS.day == 1],
    "monthly for a year": DAYS[DAYS.day == 1][:12],
    "monthly for two years": DAYS[DAYS.day == 1][:24],
    "twice a month": DAYS[DAYS.day.isin([1, 15])][:20],
    "yearly": DAYS[DAYS.day_of_year == 1],
    "twenty days a year": DAYS[DAYS.day_of_year <= 20],
    "hindcast days": DAYS[DAYS.strftime("%m%d").isin(["0102", "0105", "0109", "0302"])],
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_only_the_date_taken_out_is_missing(name):
    times = to_seconds(SCHEDULES[name].values)
    assert not len(missing_dates(times))
    assert missing_dates(np.delete(times, 3)).tolist() == [times[3]]


def test_irregular_dates_have_no_holes():
    for seed in range(20):
        assert not len(missing_dates(np.sort(np.random.default_rng(seed).choice(to_seconds(DAYS.values), 30, False))))


def test_an_absent_start_is_a_warning_but_a_selection_of_years_is_not(caplog):
    data = forecast(starts=SCHEDULES["monthly"].drop("2003-05-01"))
    chosen = open_forecasts([data], years=iter([2001, 2002, 2004, 2005, 2006]))
    open_forecasts([chosen])
    assert "no file has" not in caplog.text
    assert open_forecasts([data]).sizes["init_time"] == 71
    assert "no file has 2003-05-01." in caplog.text
