"""In whatever order a field is asked for, no chunk or message is decoded more than twice."""

import tracemalloc
from itertools import product

import numpy as np
import pytest

from poet_hpc.ingest import open_forecasts, open_observations
from poet_hpc.ingest.formats import decoded
from tests.ingest.desk import DAYS, PAST, SHAPE, ensemble, ncep_message, same
from tools.benchmarks.decodes import counted_decodes

VALUES = np.random.default_rng(0).uniform(270, 290, (3, 4, 3, *SHAPE))
ORDERS = {
    "by start": [np.s_[start] for start in range(3)],
    "by member": [np.s_[start, member] for member, start in product(range(4), range(3))],
    "by row": [np.s_[:, :, lead, row] for row, lead in product(range(4), range(3))],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("chunks", ["GRIB", (1, 4, 3, *SHAPE), (2, 3, 2, 3, 2), (3, 4, 3, 1, 1)], ids=str)
@pytest.mark.parametrize("memory", [0, 1 << 20], ids=["on disk", "in memory"])
def test_no_more_than_twice(desk, monkeypatch, order, chunks, memory):
    monkeypatch.setattr(decoded, "MEMORY_BYTES", memory)
    monkeypatch.setattr(decoded, "SMALLEST_BRICK", 1)
    data = ensemble("t2m", "K", VALUES)
    data.t2m.encoding = {"zlib": True, "chunksizes": chunks}
    if chunks == "GRIB":
        data = b"".join(
            ncep_message(VALUES[start, member, lead], (0, 0), 24 + 24 * lead, 1, PAST[start], perturbationNumber=member)
            for start, member, lead in np.ndindex(VALUES.shape[:3])
        )
    with counted_decodes() as counts:
        read = desk.read(data)
        for part in ORDERS[order]:
            same(read[part], VALUES[part])
    assert max(counts.values()) == 1 if order == "by start" and memory else max(counts.values()) <= 2


def test_what_has_been_read_is_not_held(desk):
    data = ensemble("t2m", "K", 280, grid={"latitude": np.linspace(60, 0, 200), "longitude": np.linspace(0, 60, 200)})
    chunk = data.t2m[:1]
    data.t2m.encoding = {"zlib": True, "chunksizes": chunk.shape}
    read = desk.read(data)
    tracemalloc.start()
    is_held = []
    for start, member in product(range(3), range(4)):
        read[start, member].load()
        is_held.append(tracemalloc.get_traced_memory()[0] > chunk.nbytes / 2)
    tracemalloc.stop()
    assert is_held == [True, True, True, False] * 3


def test_opening_grib_observations_decodes_nothing(desk):
    forecast = open_forecasts([ensemble("t2m", "K", 280)]).t2m
    path = desk.file(b"".join(ncep_message(280 + day.day, (0, 0), 0, 0, f"{day:%Y-%m-%d}") for day in DAYS))
    with counted_decodes() as counts:
        observed = open_observations([path], forecast)
        assert not counts
        same(observed[0, :, 0, 0], [291, 292, 293])
        assert counts.total() == 3
