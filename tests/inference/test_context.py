"""A `context` model corrects whole ensembles, though each rank holds only some of the members."""

import numpy as np
import pytest
import xarray as xr

from poet_hpc import load_model
from poet_hpc.inference import correction
from poet_hpc.inference.prediction import predict
from poet_hpc.models import read_model, write_model

ROUNDING = 2e-4  # a few steps of float32 at 300 K


@pytest.fixture(scope="module")
def forecast(hundred):
    return hundred.isel(member=slice(25))


@pytest.fixture(scope="module")
def whole(stirred, forecast):
    return load_model(stirred("context")).apply(forecast)


def test_members_depend_on_their_company_but_not_on_its_order(stirred, forecast, whole):
    model = load_model(stirred("context"))
    shuffled = model.apply(forecast.isel(member=np.random.default_rng(0).permutation(25), init_time=[2, 0]))
    assert abs(shuffled - whole).max() < ROUNDING
    assert abs(model.apply(forecast.isel(member=slice(5))) - whole).max() > 100 * ROUNDING


def test_one_member_alone_gets_the_trajectory_model(stirred, forecast, tmp_path):
    context = read_model(stirred("context"))
    alone = forecast.isel(member=[7])
    spec = context.spec.model_copy(update={"model": context.spec.model.model_copy(update={"kind": "trajectory"})})
    names = read_model(stirred("trajectory")).state_dict()
    write_model(tmp_path / "same.safetensors", spec, {name: context.state_dict()[name] for name in names})
    np.testing.assert_array_equal(
        load_model(stirred("context")).apply(alone), load_model(tmp_path / "same.safetensors").apply(alone)
    )


def test_an_ensemble_that_does_not_fit_in_memory_is_calibrated_lead_by_lead(
    project, stirred, whole, tmp_path, monkeypatch
):
    monkeypatch.setattr(correction, "VALUES_IN_TILE", 1)
    predict(stirred("context"), [str(project.real_time)], tmp_path / "out.nc", members=25)
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").t2m, whole, atol=ROUNDING, rtol=0)


def test_a_failed_member_leaves_the_others_as_they_are_without_it(stirred, forecast):
    model = load_model(stirred("context"))
    failed = forecast.copy(deep=True)
    for field in failed.data_vars.values():
        if "member" in field.dims:
            field[{"member": 3}] = np.nan
    without = model.apply(forecast.drop_isel(member=3))
    np.testing.assert_allclose(model.apply(failed).sel(member=without.member), without, atol=ROUNDING, rtol=0)
