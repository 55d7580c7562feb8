import eccodes
import numpy as np

from poet_hpc.ingest import open_forecasts
from tests.ingest.grib_writer import GribWriter
from tests.ingest.samples import GRID

WRITER = GribWriter(2, *map(np.array, GRID.values()))
WINDS = np.random.default_rng(0).uniform(-20, 20, (2, 2, 2, 3))  # component, member, latitude, longitude


def test_every_field_of_a_message_is_read(tmp_path):
    with (tmp_path / "winds.grib2").open("wb") as stream:
        for member in range(2):
            joined = eccodes.codes_grib_multi_new()
            for name, values in zip(("u850", "v850"), WINDS[:, member], strict=True):
                field = eccodes.codes_new_from_message(WRITER.message(name, values, "2001-01-01", member, 24))
                eccodes.codes_grib_multi_append(field, 4, joined)
                eccodes.codes_release(field)
            eccodes.codes_grib_multi_write(joined, stream)
            eccodes.codes_grib_multi_release(joined)
    eccodes.codes_grib_multi_support_off()  # making one turns it on
    assert (tmp_path / "winds.grib2").read_bytes().count(b"GRIB") == 2
    read = open_forecasts([tmp_path])
    np.testing.assert_allclose([read.u850[0, :, 0], read.v850[0, :, 0]], WINDS, atol=1e-2)


def test_a_field_can_use_the_bitmap_of_the_one_before(tmp_path):
    winds, parts = WINDS[:, 0].copy(), []
    winds[:, 0, 1] = np.nan
    for name, values in zip(("u850", "v850"), winds, strict=True):
        field = eccodes.codes_new_from_message(WRITER.message(name, WINDS[0, 0], "2001-01-01", 0, 24))
        eccodes.codes_set(field, "bitmapPresent", 1)
        eccodes.codes_set_values(field, np.nan_to_num(values.ravel(), nan=9999))
        offsets = {number: eccodes.codes_get(field, f"offsetSection{number}") for number in (4, 6, 7)}
        parts.append((eccodes.codes_get_message(field), offsets))
        eccodes.codes_release(field)
    (u, _), (v, at) = parts
    body = u[16:-4] + v[at[4] : at[6]] + bytes([0, 0, 0, 6, 6, 254]) + v[at[7] :]
    (tmp_path / "winds.grib2").write_bytes(u[:8] + (16 + len(body)).to_bytes(8) + body)
    read = open_forecasts([tmp_path])
    np.testing.assert_allclose([read.u850[0, 0, 0], read.v850[0, 0, 0]], winds, atol=1e-2)
