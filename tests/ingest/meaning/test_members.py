"""An ensemble's mean and spread are no members; and files that say little about their member or start."""

import re

import numpy as np
import pandas as pd
import pytest

from poet_hpc.errors import UserError
from tests.ingest.desk import SHAPE, TODAY, analyses, by, ensemble, ncep_message, same

MEMBERS = np.random.default_rng(0).normal(280, 2, (1, 4, 2, *SHAPE))


@pytest.mark.parametrize(
    ("template", "keys"),
    [
        (2, {"derivedForecast": 0}),
        (2, {"derivedForecast": 2}),
        (5, {"probabilityType": 1}),
        (6, {"percentileValue": 90}),
    ],
    ids=["mean", "spread", "probability", "percentile"],
)
def test_a_product_in_grib_is_left_out(desk, caplog, template, keys):
    members = [ncep_message(275 + n, (0, 0), 24, 1, perturbationNumber=n) for n in (1, 2, 3)]
    same(
        desk.read(b"".join([*members, ncep_message(290, (0, 0), 24, template, **keys)])), by("member", [276, 277, 278])
    )
    assert "is left out" in caplog.text


@pytest.mark.parametrize(
    ("name", "attrs", "product"),
    [
        ("b.nc", {"cell_methods": "realization: mean"}, "median"),
        ("b.nc", {"GRIB_dataType": "es"}, "var"),
        ("b.nc", {"long_name": "2 m temperature, ensemble spread"}, "var"),
        ("geavg.nc", {}, "median"),
        ("b.nc", {}, "mean"),
        ("b.nc", {}, "std"),
    ],
)
def test_a_product_in_netcdf_is_known_by_its_attributes_its_name_or_its_values(desk, name, attrs, product):
    data = ensemble("t2m", "K", MEMBERS, [24, 48], TODAY).assign_coords(member=[1, 2, 3, 4])
    derived = getattr(data, product)("member")
    derived.t2m.attrs = {"units": "K"} | attrs
    desk.file(data, "run/a.nc")
    desk.file(derived, f"run/{name}")
    same(desk.read(desk.folder / "run"), MEMBERS)


def test_a_control_without_a_number_is_still_a_member(desk):
    data = ensemble("t2m", "K", MEMBERS, [24, 48], TODAY)
    desk.file(data.isel(member=0, drop=True), "run/daily_mean_cf.nc")
    desk.file(data.isel(member=[1, 2, 3]), "run/daily_mean_pf.nc")
    same(desk.read(desk.folder / "run"), MEMBERS)


def test_products_along_the_members_axis_are_left_out(desk):
    data = ensemble("t2m", "K", MEMBERS, [24, 48], TODAY).assign_coords(member=["p01", "p02", "mean", "spread"])
    same(desk.read(data), MEMBERS[:, :2])


def test_a_spread_alone_is_refused(desk):
    with pytest.raises(UserError, match="is the ensemble's spread, not the field"):
        desk.read(ncep_message(1.5, (0, 0), 24, 2, derivedForecast=2))


START, HOURS = pd.Timestamp(TODAY[0]), np.array([24, 48, 72])


def valid_times_only(offset=0, hours=HOURS):
    times = ("time", START.timestamp() + 3600.0 * hours, {"units": "seconds since 1970-01-01 00:00:00.0 0:00"})
    values = (280 + offset + hours / 24)[:, None, None]
    return analyses("TMP_2maboveground", "K", values, hours).assign_coords(time=times)


@pytest.mark.parametrize(
    ("holder", "attrs"),
    [
        ("time", {"reference_time": START.timestamp(), "reference_time_type": 3}),
        ("time", {"reference_date": "2020.03.10 00:00:00 UTC"}),
        ("TMP_2maboveground", {"initial_time": "03/10/2020 (00:00)"}),
        (None, {"forecast_reference_time": "2020-03-10T00:00:00Z"}),
    ],
    ids=["wgrib2", "wgrib2's text", "NCL", "global"],
)
def test_a_start_in_attributes_is_heeded(desk, holder, attrs):
    data = valid_times_only()
    (data[holder] if holder else data).attrs.update(attrs)
    read = desk.read(data, "t2m")
    assert (read.init_time.values[0], read.lead.values.tolist()) == (START, [24, 48, 72])
    same(read, by("lead", [281, 282, 283]))


def test_members_that_only_their_files_names_tell_apart(desk):
    for member, name in enumerate(["gec00", "gep01", "gep02"]):
        for hour in HOURS:
            data = valid_times_only(member, np.array([hour]))
            data.time.attrs["reference_time"] = START.timestamp()
            desk.file(data, f"run/{name}.t00z.f{hour:03}.nc")
    with pytest.raises(UserError, match="different members") as refusal:
        desk.read(desk.folder / "run")
    read = desk.read(desk.folder / "run", member_in_name=re.search("member_in_name: '(.*?)'", str(refusal.value))[1])
    assert read.member.values.tolist() == [0, 1, 2]
    same(read, by("member", [0, 1, 2]) + by("lead", [281, 282, 283]))


@pytest.mark.parametrize(("numbers", "read"), [([0, 1], [280, 281]), ([1, 2], [290, 281, 282])])
def test_a_single_forecast_in_grib_is_the_control_only_if_there_is_no_other(desk, numbers, read):
    members = b"".join(ncep_message(280 + n, (0, 0), 24, 1, perturbationNumber=n) for n in numbers)
    same(desk.read(members + ncep_message(290, (0, 0), 24, 0)), by("member", read))


def test_halves_of_a_pair_are_members_of_their_own_and_a_finer_control_is_none(desk):
    members = {(0, 0): 300, (1, 0): 280, (2, 1): 279, (3, 1): 281, (2, 2): 277, (3, 2): 283}
    for (kind, number), value in members.items():
        keys = {"typeOfEnsembleForecast": kind, "perturbationNumber": number}
        desk.file(ncep_message(value, (0, 0), 24, 1, **keys), f"{kind}-{number}.grib2")
    read = desk.read(desk.folder)
    assert read.member.values.tolist() == [0, 1, 2, 3, 4]
    same(read, by("member", [280, 279, 281, 277, 283]))
