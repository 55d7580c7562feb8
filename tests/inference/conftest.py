import numpy as np
import pytest
import xarray as xr

import poet_hpc
from poet_hpc.models import read_model, write_model
from tests.stand_ins import UNDRAWN
from tests.support import patched


@pytest.fixture(scope="session")
def hundred(project):
    return xr.load_dataset(next(project.real_time.glob("*.nc")))


@pytest.fixture(scope="session")
def single_run(single):
    """The folder and the summary of a whole run on a single forecast."""
    folder = single.folder / "run"
    with patched(UNDRAWN):
        return folder, poet_hpc.run(single.config, f"run_dir={folder}")


@pytest.fixture(scope="session")
def stirred_single(single, single_run):
    """That run's model file, with random weights."""
    model = read_model(single_run[0])
    for weight in model.parameters():
        weight.data += 0.1 * weight.new_tensor(np.random.default_rng(0).normal(size=weight.shape))
    write_model(single.folder / "stirred.safetensors", model.spec, model.state_dict())
    return single.folder / "stirred.safetensors"
