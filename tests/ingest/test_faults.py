import re
import time

import eccodes
import netCDF4
import numpy as np
import pandas as pd
import pytest

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.ingest import identify_files, open_forecasts, open_observations
from tests.ingest.grib_writer import GribWriter
from tests.ingest.samples import GRID, forecast, observations, saved

SKIP = ReadOptions(skip_incomplete=True)


def test_all_gaps_come_in_one_message_and_can_be_skipped(tmp_path, caplog):
    data = forecast(starts=[f"{year}-01-01" for year in range(2001, 2005)])
    data["t850"] = data.t2m - 5
    data.t850.attrs["units"] = "K"
    saved(data.isel(init_time=[0]), tmp_path / "whole.nc")
    saved(data.isel(init_time=[1], member=[0, 2]), tmp_path / "member.nc")
    saved(data.isel(init_time=[2], lead=[0, 2]), tmp_path / "lead.nc")
    saved(data.isel(init_time=[3])[["t2m"]], tmp_path / "field.nc")
    with pytest.raises(UserError) as raised:
        open_forecasts([tmp_path])
    for text in (
        "member.nc: t2m, t850 lacks member 1 at start 2002-01-01",
        "lead.nc: t2m, t850 lacks steps for lead 48 hours at start 2003-01-01",
        "t850 is missing at start 2004-01-01",
        "data.skip_incomplete",
    ):
        assert text in str(raised.value)
    np.testing.assert_array_equal(open_forecasts([tmp_path], options=SKIP).t850, data.t850[:1])
    assert "3 of 4 starts are incomplete" in caplog.text
    assert open_forecasts([tmp_path], ["t2m"], years=[2001, 2002, 2004], members=1).sizes["init_time"] == 3


def grib_bytes(members=(0, 1), value=280.0, start="2001-01-01"):
    writer = GribWriter(1, *map(np.array, GRID.values()))
    return b"".join(writer.message("t2m", np.arange(6) + value, start, member, 24) for member in members)


def test_a_missing_grib_message_is_a_gap(tmp_path):
    (tmp_path / "a.grib").write_bytes(grib_bytes() + grib_bytes([1], start="2002-01-01"))
    with pytest.raises(UserError, match=r"a\.grib: t2m lacks member 0 at start 2002-01-01"):
        open_forecasts([tmp_path])


def test_duplicates_must_agree(tmp_path):
    data = forecast()
    files = [saved(data, tmp_path / "a.nc"), saved(data.isel(member=[1]), tmp_path / "b.nc")]
    np.testing.assert_array_equal(open_forecasts(files).t2m, data.t2m)
    data.t2m[1, 1, 2, 0, 0] += 0.1
    files[1] = saved(data.isel(member=[1]), tmp_path / "c.nc")
    with pytest.raises(UserError, match=r"c\.nc: t2m of start 2002-01-01, member 1, step 72 h is also in .*a\.nc"):
        open_forecasts(files).load()


def test_duplicates_within_a_grib_file_must_agree(tmp_path):
    (tmp_path / "same.grib").write_bytes(grib_bytes([0, 1, 1]))
    assert open_forecasts([tmp_path / "same.grib"]).t2m.values[0, :, 0, 0, 0].tolist() == [280, 280]
    (tmp_path / "other.grib").write_bytes(grib_bytes() + grib_bytes([1], 281))
    with pytest.raises(UserError, match=r"member 1.*with other values"):
        open_forecasts([tmp_path / "other.grib"]).load()


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (-999, "-999.*fill"), (np.inf, "fill"), (15, "absurd")])
@pytest.mark.parametrize("at", [(0, 0, 0), (1, 2, 1)])
def test_a_bad_value_is_found_even_inside_a_mean(tmp_path, caplog, value, cause, at):
    data = forecast()
    data.t2m[(*at, 1, 1)] = value
    path, options = saved(data, tmp_path / "bad.nc"), ReadOptions(period="3d")
    if cause == "absurd":
        with pytest.raises(UserError, match=r"fill_values: \[15\]") as raised:
            open_forecasts([path], options=options).load()
        options = ReadOptions(period="3d", fill_values=15)
    read = open_forecasts([path], options=options).load()
    said = str(raised.value) if cause == "absurd" else caplog.text
    assert re.search(rf"bad\.nc: t2m of start {2001 + at[0]}-01-01, member {at[1]}, .*{cause}", said)
    data.t2m[(*at, 1, 1)] = np.nan
    np.testing.assert_allclose(read.t2m[:, :, 0], data.t2m.mean("lead", skipna=False), rtol=1e-6)


def test_a_field_that_is_always_missing_over_land(tmp_path):
    data = forecast("sst")
    data.sst[..., 0, :2] = np.nan
    path = saved(data, tmp_path / "sst.nc", encoding={"sst": {"_FillValue": -999.0}})
    np.testing.assert_array_equal(open_forecasts([path]).sst, data.sst)
    np.testing.assert_array_equal(open_forecasts([path]).sst[..., 0, :2], data.sst[..., 0, :2])


def test_an_empty_member_counts_as_missing_when_skipping():
    data = forecast()
    data.t2m[0, 1] = np.nan
    with pytest.raises(UserError, match=r"member 1.*skip_incomplete"):
        open_forecasts([data]).load()
    np.testing.assert_array_equal(open_forecasts([data], options=SKIP).t2m, data.t2m[1:])


@pytest.mark.parametrize("lost", [4, 200])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4", "GRIB"])
def test_a_truncated_file(tmp_path, kind, lost):
    path = tmp_path / "cut"
    path.write_bytes(grib_bytes(range(3))) if kind == "GRIB" else saved(forecast(), path, format=kind)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(UserError, match="cut is truncated or damaged"):
        open_forecasts([path])


def test_a_damaged_zarr_chunk(tmp_path):
    forecast().to_zarr(tmp_path / "a.zarr", consolidated=False)
    next(path for path in (tmp_path / "a.zarr/t2m/c").rglob("*") if path.is_file()).write_bytes(b"broken")
    with pytest.raises(UserError, match=r"a\.zarr is truncated or damaged"):
        open_forecasts([tmp_path]).load()


def test_files_that_are_not_data_are_reported_together(tmp_path):
    for name, content in {"a.nc": b"", "b.nc": b"<html>Please log in</html>", "c.nc": b"PK\x03\x04.."}.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=r"a\.nc is empty.*\n.*b\.nc is not NetCDF.*\n.*c\.nc is a compressed archive"):
        open_forecasts([tmp_path])


def test_paths_patterns_and_folders(tmp_path):
    (tmp_path / "deep [1]").mkdir()
    for name in ("a.nc", "deep [1]/b.grib", "deep [1]/b.grib.5b7b6.idx", "notes.txt", ".hidden.nc"):
        (tmp_path / name).touch()
    both = [tmp_path / "a.nc", tmp_path / "deep [1]/b.grib"]
    assert identify_files([tmp_path]) == identify_files([f"{tmp_path}/*.nc", *both]) == both
    assert identify_files([f"{tmp_path}/**/b.*"]) == both[1:]
    with pytest.raises(UserError, match=r"gone\.nc, .*\*\.grb: no such file"):
        identify_files([tmp_path / "gone.nc", both[0], f"{tmp_path}/*.grb"])


@pytest.mark.parametrize(
    ("sample", "cause"),
    [("reduced_gg_pl_32_grib2", "reduced Gaussian"), ("polar_stereographic_sfc_grib2", "projected")],
)
def test_grib_on_other_grids(tmp_path, sample, cause):
    message = eccodes.codes_grib_new_from_samples(sample)
    (tmp_path / "a.grib").write_bytes(eccodes.codes_get_message(message))
    eccodes.codes_release(message)
    with pytest.raises(UserError, match=rf"a\.grib: .*{cause}.*Regrid"):
        open_forecasts([tmp_path])


def test_netcdf_on_other_grids():
    projected = forecast().rename(latitude="y", longitude="x")
    projected = projected.assign_coords(lat=projected.y + 0 * projected.x, lon=projected.x + 0 * projected.y)
    with pytest.raises(UserError, match="projected or curvilinear"):
        open_forecasts([projected])
    with pytest.raises(UserError, match="reduced or unstructured"):
        open_forecasts([forecast().stack(values=("latitude", "longitude")).reset_index("values")])


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_an_unsupported_calendar(tmp_path, calendar):
    starts = ("init_time", [0, 360], {"units": "days since 2001-01-01", "calendar": calendar})
    with pytest.raises(UserError, match=rf"a\.nc: 'init_time' uses the calendar '{calendar}'"):
        open_forecasts([saved(forecast().assign_coords(init_time=starts), tmp_path / "a.nc")])


@pytest.mark.parametrize("huge", ["latitude", "member", "init_time", "lead"])
def test_a_small_file_that_claims_huge_arrays_is_refused_at_once(tmp_path, huge):
    sizes = dict.fromkeys(("init_time", "member", "lead", "latitude", "longitude"), 1) | {huge: 2_000_000_000}
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        for dim, size in sizes.items():
            file.createDimension(dim, size)
            coordinate = file.createVariable(dim, "f4", (dim,), chunksizes=(1,))
            coordinate[0] = 1
        file.createVariable("t2m", "f4", tuple(sizes), chunksizes=(1,) * 5)
    began = time.process_time()
    with pytest.raises(UserError, match=r"huge\.nc.*more than the limit"):
        open_forecasts([tmp_path])
    assert time.process_time() - began < 2


def test_asking_for_what_is_not_there():
    for keys, message in [
        ({"fields": ["msl", "t850"]}, "no variable msl, t850, only t2m"),
        ({"years": [1999]}, "no forecast starts in 1999.*2001-2002"),
        ({"members": 4}, "4 members are asked for, and there are 3"),
        ({"like": open_forecasts([forecast(leads=(24, 96))])}, "steps at 24, 48, 72 hours.*lead 96"),
        ({"like": open_forecasts([forecast(latitude=[10.0, 5.0])])}, "grid of t2m .*50 to 45.*10 to 5"),
        ({"like": open_forecasts([forecast(units="m/s")])}, "'K', which cannot be converted to 'm/s'"),
    ]:
        with pytest.raises(UserError, match=message):
            open_forecasts([forecast()], **keys)


def test_observations_that_do_not_cover_a_period():
    read = open_forecasts([forecast()], options=ReadOptions(period="3d"))
    days = observations(["2001-01-01", "2001-01-02", "2001-01-03", "2002-01-01", "2002-01-03"])
    with pytest.raises(UserError, match="do not cover 1 of the forecasts' periods: 2002-01-01 to 2002-01-04"):
        open_observations([days], read.t2m)
    kept = open_observations([days], read.t2m, SKIP)
    assert list(kept.init_time.values) == [pd.Timestamp("2001-01-01")]
    np.testing.assert_allclose(kept[0, 0], days.t2m[:3].mean("time"), rtol=1e-6)
    with pytest.raises(UserError, match="has 3 members"):
        open_observations([forecast()], read.t2m)
