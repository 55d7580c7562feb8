"""However one truth is stored, it comes back; or a refusal names the key that brings it back."""

import os
import re

import numpy as np
import pytest

from poet_hpc.errors import UserError
from tests.ingest.desk import same
from tests.ingest.storages import RANGES, RATES, Storage, truth_of, write

SEEDS = range(int(os.environ.get("POET_HPC_TEST_STORAGES", "60")))


@pytest.mark.parametrize("seed", SEEDS)
def test_any_storage_gives_the_truth_or_names_the_key_that_does(desk, seed):
    random = np.random.default_rng(seed)
    storage = Storage.drawn(random)
    steps, days = truth_of(storage, random)
    write(storage, steps, desk)

    answers, settings = storage.true_settings(), {}
    while True:
        try:
            read = desk.read(desk.folder, storage.name, period="24h", **settings).load()
            break
        except UserError as refusal:
            named = [key for key in re.findall(r"data\.(\w+)", str(refusal)) if key in answers.keys() - settings.keys()]
            assert named, f"{storage}: {refusal}"
            settings[named[0]] = answers[named[0]]

    if not read.units:  # then nothing is converted, and a model will refuse them beside its observations
        assert not storage.label
        read = desk.read(desk.folder, storage.name, period="24h", **settings | {"units": answers["units"]})
    scale, offset = RATES[storage.name][read.units]
    assert read.lead.values.tolist() == [24, 48, 72], storage
    same((read - offset) / scale, days, 2e-4 * RANGES[storage.name][1])
