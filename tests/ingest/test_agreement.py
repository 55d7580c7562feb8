"""Today's forecast against the contract that training left."""

import numpy as np
import pytest

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.ingest import open_for_model, report_repairs
from tests.ingest.desk import BASELINE, GRID, NETWORK, TODAY, by, ensemble, ncep_message, same
from tools.benchmarks.decodes import counted_decodes

DAILY = np.arange(24, 97, 24)
TOTALS = by("lead", [4.0, 8.0, 12.0])


def warming(hours=DAILY, starts=TODAY, **keys):
    """280 K, and 1 K more each day."""
    return ensemble("t2m", "K", by("lead", 280 + np.array(hours) / 24), hours, starts, **keys)


@pytest.fixture
def contract(desk):
    return desk.trained(warming(starts=("2003-03-10", "2004-03-10")))


@pytest.mark.parametrize("hours", [[24, 48], [72, 96], [24, 96], [48], [0, 12, 24, 36, 48], [72, 96, 120, 144]])
def test_the_leads_that_are_there_are_corrected(desk, contract, caplog, hours):
    read, shared = desk.today(contract, warming(hours)), np.intersect1d(hours, DAILY)
    assert read.lead.values.tolist() == shared.tolist()
    same(read, by("lead", 280 + shared / 24))
    assert f"{len(shared)} of the model's 4 leads are corrected" in caplog.text


def test_an_unfinished_week_is_left_out(desk):
    weeks = desk.trained(warming(range(24, 337, 24)), period="7d")
    read = desk.today(weeks, warming(range(24, 241, 24)))
    assert read.lead.values.tolist() == [168]
    same(read, 284)


@pytest.mark.parametrize("name", ["tp", "pr"])
def test_daily_rates_that_lack_their_first_day_keep_their_leads(desk, name):
    rates = desk.trained(ensemble("tp", "mm/day", by("lead", [1, 2, 3])))
    read = desk.today(rates, ensemble(name, "mm/day", by("lead", [2, 3]), [48, 72], TODAY))
    assert read.lead.values.tolist() == [48, 72]
    same(read, by("lead", [2, 3]))


def test_a_network_refuses_fewer_leads_and_shows_both_sides(desk, contract):
    with pytest.raises(UserError, match=r"model: leads 24, 48, 72, 96 .*\n.*files: .*steps at 24, 48 hours"):
        desk.today(contract, warming([24, 48]), NETWORK)


def test_padded_steps_count_as_absent(desk, contract):
    for empty, left in (([3], [24, 48, 72]), ([1], [24, 72, 96])):
        data = warming()
        data.t2m[:, :, empty] = np.nan
        assert desk.today(contract, data).lead.values.tolist() == left


@pytest.mark.parametrize("needs", [BASELINE, NETWORK])
@pytest.mark.parametrize("lost", [slice(None), slice(2, None)], ids=["empty", "stopped early"])
@pytest.mark.parametrize("fill", [np.nan, 0, -9999])
def test_a_failed_member_is_left_out(desk, contract, caplog, needs, lost, fill):
    data = warming()
    data.t2m[:, 2, lost] = fill
    read = desk.today(contract, data, needs)
    assert read.member.values.tolist() == [0, 1, 3]
    same(read, by("lead", 280 + DAILY / 24))
    assert "member 2 is empty or lacks steps" in caplog.text


@pytest.mark.parametrize("kept", [0, 200, "two steps"])
def test_a_member_whose_file_is_cut_short_is_left_out(desk, contract, caplog, kept):
    for member in range(1, 5):
        steps = [ncep_message(280, (0, 0), step, 1, perturbationNumber=member) for step in DAILY]
        content = b"".join(steps[:2]) if kept == "two steps" else b"".join(steps)[:kept]
        desk.file(content if member == 3 else b"".join(steps), f"run/gep{member}.grib2")
    assert desk.today(contract, desk.folder / "run", NETWORK).member.values.tolist() == [1, 2, 4]
    assert "left out" in caplog.text


def test_a_damaged_file_that_may_hold_another_start_is_an_error(desk, contract):
    desk.file(warming(), "run/a.nc")
    desk.file(b"", "run/b.nc")
    with pytest.raises(UserError, match=r"b\.nc is empty"):
        desk.today(contract, desk.folder / "run")


@pytest.mark.parametrize("value", [np.nan, -9999, 1e20, 0, 523.7])
def test_nonsense_at_one_point_is_missing_there_alone(desk, contract, caplog, value):
    data = warming()
    expected = data.t2m.values.copy()
    data.t2m[0, 1, 2, 3, 3], expected[0, 1, 2, 3, 3] = value, np.nan
    same(desk.today(contract, data, NETWORK), expected)
    assert "member 1, step 72 h" in caplog.text


def on_grid(latitude, longitude):
    grid = {"latitude": np.array(latitude, float), "longitude": np.array(longitude, float)}
    return ensemble("t2m", "K", 280 + by("longitude", grid["longitude"] % 360), DAILY, TODAY, grid=grid)


@pytest.mark.parametrize(
    "grid",
    [(range(40, 52), range(363, 372)), (np.arange(44.25, 49, 0.5), np.arange(4.25, 10, 0.5))],
    ids=["larger", "finer"],
)
def test_a_larger_or_finer_grid_gives_the_models_points(desk, contract, grid):
    read = desk.today(contract, on_grid(*grid), NETWORK)
    assert read.latitude.values.tolist() == GRID["latitude"].tolist()
    same(read, 280 + GRID["longitude"])


def test_a_smaller_area_will_do_for_a_baseline_only(desk, contract, caplog):
    data = on_grid([46, 47], [7, 8, 9, 10])
    same(desk.today(contract, data), [287, 288, 289])
    assert "only a part of the model's area" in caplog.text
    with pytest.raises(UserError, match=r"model: 4 x 5 points.*\n.*files: 2 x 4 points"):
        desk.today(contract, data, NETWORK)


def test_a_coarser_grid_is_refused(desk, contract):
    with pytest.raises(UserError, match="is coarser"):
        desk.today(contract, on_grid([44, 46, 48, 50], [4, 6, 8, 10]))


def daily_cycle(spacing, start=TODAY[0], days=2):
    hours = np.arange(spacing, 24 * days + 1, spacing)
    hour_of_day = hours + int(start[11:13] or 0)
    return ensemble("t2m", "K", by("lead", 280 + 2 * np.cos(2 * np.pi * hour_of_day / 24)), hours, [start])


def test_more_frequent_steps_are_thinned_to_those_of_training(desk):
    midnights = desk.trained(daily_cycle(24), period="2d")
    same(desk.today(midnights, daily_cycle(6)), 282)


def test_sparser_steps_will_do_if_they_still_see_the_whole_day(desk, caplog):
    whole_days = desk.trained(daily_cycle(6), period="24h")
    same(desk.today(whole_days, daily_cycle(12)), 280)
    assert "values 12 h apart; training had 1d made from values 6 h apart" in caplog.text
    with pytest.raises(UserError, match=r"model: .* 6 h apart\n.*files: .* 24 h apart"):
        desk.today(whole_days, daily_cycle(24))


@pytest.mark.parametrize(("trained", "now"), [("00", "12"), ("00", "06"), ("12", "00")])
@pytest.mark.parametrize(("spacing", "period"), [(12, "instant"), (24, "24h"), (3, "6h")])
def test_another_hour_is_refused_where_leads_depend_on_it(desk, trained, now, spacing, period):
    contract = desk.trained(daily_cycle(spacing, f"2003-03-10T{trained}"), period=period)
    with pytest.raises(UserError, match=rf"model: starts at {trained} UTC\n.*files: starts at {now} UTC"):
        desk.today(contract, daily_cycle(spacing, f"2020-03-10T{now}"))


def test_another_hour_will_do_for_whole_days(desk, caplog):
    same(desk.today(desk.trained(daily_cycle(6), period="24h"), daily_cycle(6, "2020-03-10T12")), 280)
    rain = desk.trained(ensemble("tp", "mm", TOTALS))
    same(desk.today(rain, ensemble("tp", "mm", TOTALS, starts=["2020-03-10T12"])), 4)
    assert caplog.text.count("starts at 12 UTC, and training starts at 00 UTC") == 2


@pytest.mark.parametrize(("name", "units", "value"), [("TAS", "degC", 6.85), ("2t", "degF", 44.33), ("t2m", "", 280)])
def test_other_names_and_units_are_converted(desk, contract, name, units, value):
    same(desk.today(contract, ensemble(name, units, value, DAILY, TODAY)), 280)


def test_values_without_units_that_do_not_fit_those_of_training_are_refused(desk, contract):
    data = ensemble("t2m", "", 6.85, DAILY, TODAY)
    with pytest.raises(UserError, match=r"data\.units: \{t2m: degC\}"):
        desk.today(contract, data).load()
    same(desk.today(contract, data, units={"t2m": "degC"}), 280)


@pytest.mark.parametrize("old_label", ["", "kg m-2", "m"])
def test_a_setting_of_training_mends_only_the_label_that_it_was_made_for(desk, old_label):
    contract = desk.trained(ensemble("tp", old_label, TOTALS / 1000), units={"tp": "m"})
    for label, values in ((old_label, TOTALS / 1000), ("", TOTALS / 1000), ("mm", TOTALS), ("mm/day", 4)):
        same(desk.today(contract, ensemble("tp", label, values, starts=TODAY)), 4)


def test_the_files_own_units_of_leads_count_too(desk):
    hindcasts = warming()
    contract = desk.trained(hindcasts.assign_coords(lead=DAILY // 24), units={"lead": "days"})
    same(desk.today(contract, warming()), by("lead", 280 + DAILY / 24))


def test_the_files_own_bounds_count_above_the_accumulation_of_training(desk):
    contract = desk.trained(ensemble("tp", "mm", TOTALS), accumulation="since_start")
    data = ensemble("tp", "mm", TOTALS, starts=TODAY)
    data.coords["lead_bounds"] = ("lead", "ends"), [[0, 24], [24, 48], [48, 72]]
    same(desk.today(contract, data), TOTALS)


@pytest.mark.parametrize(("name", "units", "scale"), [("tp", "mm", 1), ("sf", "m", 1e-3), ("ssrd", "J m-2", 86400)])
def test_a_dry_forecast_is_read_as_the_hindcasts_were(desk, name, units, scale):
    contract = desk.trained(ensemble(name, units, TOTALS * scale))
    data = ensemble(name, units, TOTALS * scale, starts=TODAY)
    data[name][:, 3] = by("lead", [0.01, 0, 0.01])[0] * scale
    same(desk.today(contract, data)[:, :3], 4)
    same(desk.today(contract, ensemble(name, units, 0, starts=TODAY)), 0)


def test_totals_of_single_steps_stay_so_when_the_rain_happens_to_rise(desk):
    contract = desk.trained(ensemble("tp", "mm", by("lead", [5, 1, 4])))
    same(desk.today(contract, ensemble("tp", "mm", TOTALS, starts=TODAY)), TOTALS)


def test_totals_without_any_rain_need_no_accumulation(desk):
    contract = desk.trained(ensemble("tp", "mm/day", 4))
    same(desk.today(contract, ensemble("tp", "m", 0, starts=TODAY)), 0)


def test_running_totals_may_come_at_other_steps(desk):
    hours = np.arange(0, 73, 6)
    read = desk.today(desk.trained(ensemble("tp", "mm", TOTALS)), ensemble("tp", "m", by("lead", hours / 6e3), hours))
    same(read, 4)


def test_a_falling_total_is_dry_and_reported(desk, caplog):
    data, expected = ensemble("tp", "mm", TOTALS, starts=TODAY), np.full((1, 4, 3, 4, 5), 4.0)
    data.tp[0, 2, 2, 1, 1], expected[0, 2, 2, 1, 1] = 3, 0
    read = desk.today(desk.trained(ensemble("tp", "mm", TOTALS)), data)
    same(read.values, expected)
    report_repairs(read)
    assert "1 falling totals were set to zero (dry); the lowest was -5 mm/day" in caplog.text


def test_maxima_are_not_made_from_means(desk):
    contract = desk.trained(ensemble("heat", "K", 290, cell_methods="time: maximum"))
    with pytest.raises(UserError, match="is the mean of its step, and heat is needed as the maximum"):
        desk.today(contract, ensemble("heat", "K", 285, starts=TODAY, cell_methods="time: mean"))


def test_a_contract_of_version_1_reads_as_it_did(desk):
    """It averaged maxima, knew nothing of the starting hour, and applied its settings to any file."""
    hours, values = [6, 12, 18, 24], by("lead", [10, 20, 30, 20])
    contract = desk.trained(ensemble("mx2t6", "K", values, hours), period="24h", units={"mx2t6": "degC"})
    old = contract.model_copy(update={"fields": [contract.fields[0].model_copy(update={"description": None})]})
    same(desk.today(old, ensemble("mx2t6", "degF", values, hours, ["2020-03-10T12"])), 20)


def test_one_late_day_is_corrected_alone(desk):
    contract = desk.trained(warming(), period="24h")
    same(desk.today(contract, warming([72])), 283)


def test_only_the_chosen_years_are_searched_for_failed_members(desk, contract):
    both = warming(starts=("2019-03-10", *TODAY))
    both.t2m[0, 0] = both.t2m[1, 2] = np.nan
    earlier = warming(starts=["2018-03-10"]).rename(t2m="tas")
    both.t2m.encoding = earlier.tas.encoding = {"zlib": True}
    files = [desk.file(both), desk.file(earlier)]
    with counted_decodes() as counts:
        opened = open_for_model(files, contract, NETWORK, ReadOptions(), years=[2020]).load()
    assert opened.member.values.tolist() == [0, 1, 3]
    assert {variable for _, variable, _ in counts} == {"t2m"}
