"""The files that `predict` writes, opened by cdo, ecCodes, xarray, a CF checker and our own reader."""

import threading
from concurrent.futures import ThreadPoolExecutor

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from poet_hpc import UserError
from poet_hpc.fields.forecast_arrays import DIMS, description_of
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.inference import write_forecast
from poet_hpc.inference.output import shared_files
from poet_hpc.inference.output.grib_codes import PARAMETERS
from poet_hpc.inference.tiles import Parts
from poet_hpc.ingest import open_forecasts
from poet_hpc.parallel.mpi import Team
from tests.programs import cdo, cf_faults

STARTS = pd.to_datetime(["2020-02-01", "2020-03-01"])
MEMBERS = [0, 3, 7, 8, 20]
ORIGIN = {"source": "a test", "poet_hpc_model_kind": "bias"}


def forecast(name="t2m", units="K", level=280, period="7d", method="mean", starts=STARTS, **coords):
    """An opened forecast of 3 leads, on a grid that crosses Greenwich, with one point always missing."""
    leads, lead_units = ([1, 2, 3], "months") if period == "month" else ([168, 336, 504], "hours")
    coords = {"member": MEMBERS, "latitude": [11.5, 10, 8.5], "longitude": [-3.0, -1.5, 0, 1.5]} | coords
    coords |= {"init_time": starts, "lead": ("lead", leads, {"units": lead_units})}
    shape = [3 if dim == "lead" else len(coords[dim]) for dim in DIMS]
    values = level * np.random.default_rng(0).uniform(0.95, 1.05, shape).astype("f4")
    values[..., 0, 1] = np.nan
    attrs = {"units": units, "cell_methods": f"time: {method}"}
    return open_forecasts(xr.Dataset({name: (DIMS, values, attrs)}, coords, {"period": period}))


def assert_reads_back(files, original):
    (name,) = original
    unaided = open_forecasts(files)
    (stored_name,) = unaided  # GRIB has names of its own
    read = open_forecasts(files, [stored_name], like=original.rename({name: stored_name}))
    xr.testing.assert_allclose(read[stored_name], original[name], rtol=1e-6)
    assert unaided.attrs["period"] == original.attrs["period"]
    described, read_description = description_of(original[name]), description_of(*unaided.values())
    assert (read_description.quantity, read_description.statistic) == (described.quantity, described.statistic)


def messages(path, *keys):
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            yield *(eccodes.codes_get(message, key) for key in keys), eccodes.codes_get_values(message)
            eccodes.codes_release(message)


def cdo_values(*arguments):
    values = np.array(cdo("outputf,%.9g", "-setmisstoc,-1", *arguments).split(), float)
    return np.where(values == -1, np.nan, values)


@pytest.mark.parametrize("period", ["7d", "month", "instant"])
def test_cdo_and_xarray_get_values_dates_and_members_from_the_file_of_a_start(tmp_path, period):
    original = forecast(period=period, method="point" if period == "instant" else "mean")
    files = write_forecast(tmp_path / "a b_{start}.nc", original, "t2m", ORIGIN)
    assert sorted(tmp_path.iterdir()) == files == [tmp_path / "a b_20200201.nc", tmp_path / "a b_20200301.nc"]
    assert_reads_back(files, original)
    expected = original.t2m[1]
    path = files[1].rename(tmp_path / "march.nc")
    np.testing.assert_array_equal(np.array(cdo("showtimestamp", path).split(), "M8[s]"), expected.period_start)
    assert list(map(int, cdo("showlevel", path).split())) == MEMBERS
    np.testing.assert_allclose(cdo_values("-sellevel,7", path), expected.sel(member=7).values.ravel(), rtol=1e-7)
    opened = xr.load_dataset(path)
    np.testing.assert_array_equal(opened.t2m.transpose("member", ...), expected)
    np.testing.assert_array_equal(opened.valid_time_bounds.T, [expected.period_start, expected.period_end])
    assert opened.t2m.init_time == STARTS[1]


@pytest.mark.parametrize("name", ["a.nc", "a_{start}.nc"])
@pytest.mark.parametrize("field", [("t2m", "K", 280, "month"), ("tp", "mm/day", 4, "7d")], ids=["t2m", "tp"])
def test_a_cf_checker_passes_the_netcdf_files(tmp_path, name, field):
    faults = cf_faults(write_forecast(tmp_path / name, forecast(*field), field[0], ORIGIN)[0])
    # With two time axes, the file of all starts cannot follow two recommendations, and breaks no requirement.
    of_two_time_axes = ("recommended order T, Z, Y, X", "valid_time_bounds of boundary variable")
    if name == "a.nc":
        faults = [f for f in faults if f.startswith("error") or not any(words in f for words in of_two_time_axes)]
    assert faults == []


def test_eccodes_and_cdo_get_values_dates_and_members_from_grib(tmp_path):
    original = forecast(units="degC", level=20, period="month")
    first, second = write_forecast(tmp_path / "a_{start}.grib2", original, "t2m", ORIGIN)
    assert_reads_back([first, second], original)
    keys = "productDefinitionTemplateNumber stepType units dataDate startStep validityDate number"
    written = list(messages(first, *keys.split(), "numberOfForecastsInEnsemble"))
    months = [(0, 20200301), (29 * 24, 20200401), (60 * 24, 20200501)]
    assert [one[:-1] for one in written] == [(11, "avg", "K", 20200201, *m, n, 5) for m in months for n in MEMBERS]
    kelvin = original.t2m[0].transpose("lead", ...).values.astype(float).ravel() + 273.15
    np.testing.assert_allclose(np.ravel([one[-1] for one in written]), np.nan_to_num(kelvin, nan=9999), atol=1e-4)
    assert [stamp[:10] for stamp in cdo("showtimestamp", first).split()] == ["2020-03-01", "2020-04-01", "2020-05-01"]
    np.testing.assert_allclose(cdo_values(first), kelvin, atol=1e-4)


def test_rain_in_grib_is_the_total_of_each_period(tmp_path):
    original = forecast("tp", "mm/day", 4)
    (path,) = write_forecast(tmp_path / "a.grib2", original, "tp", ORIGIN)
    *described, values = list(messages(path, "shortName", "units", "stepType", "stepRange"))[5]
    assert described == ["tp", "kg m**-2", "accum", "168-336"]
    np.testing.assert_allclose(values[2:], 7 * original.tp[0, 0, 1].values.ravel()[2:], rtol=1e-6)


@pytest.mark.parametrize("quantity", PARAMETERS)
def test_every_grib_parameter_reads_back_as_itself(tmp_path, quantity):
    row = quantity_of(name := quantity + "850" * (PARAMETERS[quantity][2][0] == 100))
    level = {"K": 280, "Pa": 1e5, "kg/kg": 0.01}.get(row.units, 0.5 if row.units == "1" else 20)
    original = forecast(name, row.units, level, method=row.extreme or "mean", starts=STARTS[:1], member=[0])
    assert_reads_back(write_forecast(tmp_path / "a.grib2", original, name, ORIGIN), original)


@pytest.mark.parametrize(
    ("form", "template"),
    [
        ({"period": "instant", "method": "point", "starts": STARTS + pd.Timedelta("12h")}, 1),
        ({"period": "month", "starts": STARTS + pd.Timedelta("10D")}, 11),
        ({"name": "tmax", "method": "maximum (interval: 1 day) time: mean"}, 11),
        ({"latitude": [59.444408, 19.875719, -19.875719, -59.444408], "longitude": np.arange(0, 360, 45.0)}, 11),
    ],
    ids=["instants at noon", "a month that began before the start", "mean daily maximum", "Gaussian grid"],
)
def test_other_times_and_grids_in_grib(tmp_path, form, template):
    original = forecast(**form)
    files = write_forecast(tmp_path / "{start}.grib2", original, *original, ORIGIN)
    assert next(messages(files[0], "productDefinitionTemplateNumber"))[0] == template
    assert files[0].stem == original.indexes["init_time"][0].strftime("%Y%m%d%H").removesuffix("00")
    assert_reads_back(files, original)


@pytest.mark.parametrize(
    ("name", "form", "cause"),
    [
        ("a.grib2", {"name": "discharge"}, "No GRIB 2 parameter"),
        ("a.grib2", {"name": "t"}, "needs the level"),
        ("a.grib2", {"member": [1, 300]}, "from 0 to 254"),
        ("a.grib2", {"latitude": [20, 10, 8]}, "evenly spaced"),
        ("a_{date}.nc", {}, "only {start} is filled in"),
        ("{start}/a.nc", {}, "only in the file's own name"),
        ("a_{start}.zarr", {}, "holds all starts"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_anything_is_written(tmp_path, name, form, cause):
    original = forecast(**form)
    with pytest.raises(UserError, match=cause):
        write_forecast(tmp_path / name, original, *original, ORIGIN)
    assert not list(tmp_path.iterdir())


class Threads:
    """A communicator between threads, so that every format can be tried on several ranks without a launch."""

    def __init__(self, size):
        self.meeting = threading.Barrier(size, timeout=60)
        self.values = [None] * size
        self.me = threading.local()

    def allgather(self, value):
        self.values[self.me.rank] = value
        self.meeting.wait()
        gathered = list(self.values)
        self.meeting.wait()
        return gathered

    def bcast(self, value):
        return self.allgather(value)[0]

    def Barrier(self):
        self.allgather(None)


@pytest.mark.parametrize("name", ["a.nc", "a_{start}.nc", "a.grib2", "a_{start}.grib2", "a.zarr"])
def test_each_rank_writes_a_share_and_together_they_write_what_one_would(tmp_path, monkeypatch, name):
    original = forecast("tp", "mm/day", 4).load()
    threads = Threads(3)
    shares = [0] * 3
    monkeypatch.setattr(shared_files, "VALUES_IN_TILE", 36)
    monkeypatch.setattr("poet_hpc.inference.output.zarr_store.VALUES_IN_CHUNK", 36)

    def count(pieces, *_):
        shares[threads.me.rank] = len(pieces)
        return pieces

    def rank(number):
        threads.me.rank = number
        return write_forecast(tmp_path / name, original, "tp", ORIGIN, Team(number, 3, threads))

    monkeypatch.setattr(shared_files, "track", count)
    with ThreadPoolExecutor(3) as pool:
        files, *_ = list(pool.map(rank, range(3)))
    assert 0 < min(shares) >= max(shares) - 1
    assert sorted(tmp_path.iterdir()) == files
    assert_reads_back(files, original)


@pytest.mark.parametrize("name", ["a_{start}.nc", "a_{start}.grib2"])
def test_a_failure_in_the_last_file_replaces_none(tmp_path, monkeypatch, name):
    files = write_forecast(tmp_path / name, forecast(), "t2m", ORIGIN)
    before = [path.read_bytes() for path in files]

    def failing(pieces, *_):
        yield from pieces[:-1]
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(shared_files, "track", failing)
    with pytest.raises(UserError, match="No space left"):
        write_forecast(tmp_path / name, forecast(level=290), "t2m", ORIGIN)
    assert [path.read_bytes() for path in files] == before


def test_any_tile_can_be_read_from_parts_of_another_shape(tmp_path):
    whole = np.random.default_rng(0).random((5, 7, 3, 2, 2), "f4")
    parts = Parts(tmp_path, whole.shape, (2, 3, 2))
    for number, tile in enumerate(parts.tiles):
        parts.save(number, whole[tile])
    for tile in (np.s_[:, :, :], np.s_[1:4, 2:7, 1:3], np.s_[4:5, 6:16, 0:1]):
        np.testing.assert_array_equal(parts.read(tile), whole[tile])


@pytest.mark.parametrize(
    ("latitude", "longitude"),
    [
        ([1, 0, -1], [-3, -2, -1, 0]),
        ([1, 0, -1], [0, 1, 2, 3]),
        ([1, 0, -1], [-1, 0, 1, 2]),
        ([90, 89, 88], [177, 178, 179, 180]),
        ([-88, -89, -90], [179, 180, 181, 182]),
        ([90, 0, -90], [0, 90, 180, 270]),
    ],
)
def test_cfgrib_finds_each_value_at_its_place(tmp_path, latitude, longitude):
    original = forecast(starts=STARTS[:1], latitude=np.array(latitude, float), longitude=np.array(longitude, float))
    write_forecast(tmp_path / "a.grib2", original, "t2m", ORIGIN)
    (read,) = xr.load_dataset(tmp_path / "a.grib2", engine="cfgrib", indexpath="").values()
    read = read.assign_coords(longitude=read.longitude % 360).sel(latitude=latitude, longitude=np.mod(longitude, 360))
    np.testing.assert_allclose(read, original.t2m[0], rtol=1e-6)
    assert_reads_back([tmp_path / "a.grib2"], original)
