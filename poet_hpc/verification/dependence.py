"""Direct tests of whether a model's output for one member depends on the others."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import draws_of
from poet_hpc.verification.cases import FORECAST_DIMS

Apply = Callable[[xr.Dataset], xr.DataArray]

# In the smallest ensemble that aCRPS can train, one member has the most influence on the others.
SMALLEST = 3
# Another batch size can take other kernels, whose bfloat16 results differ by up to this share of the spread.
BATCH_ROUNDING = 0.05


@dataclass(frozen=True)
class Effect:
    """A root mean square difference between two outputs, in the target's units."""

    difference: float
    tolerance: float

    @property
    def found(self) -> bool:
        return self.difference > self.tolerance


def outputs(apply: Apply, forecasts: xr.Dataset) -> xr.DataArray:
    """The model's output, with the draws of each raw member next to each other. Its grid may be another."""
    result = apply(forecasts)
    expected = {dim: forecasts.sizes[dim] for dim in FORECAST_DIMS[:3]}
    expected["member"] *= draws_of(result.attrs)
    if set(result.dims) != set(FORECAST_DIMS) or any(result.sizes[dim] != size for dim, size in expected.items()):
        raise UserError(f"The model should return {expected} on a grid, and returned {dict(result.sizes)}.")
    return result.transpose(*FORECAST_DIMS)


def _by_raw_member(apply: Apply, forecasts: xr.Dataset) -> np.ndarray:
    """As (init_time, raw member, draw, lead, latitude, longitude)."""
    values = outputs(apply, forecasts).values
    return values.reshape(len(values), forecasts.sizes["member"], -1, *values.shape[2:])


def member_effects(apply: Apply, forecasts: xr.Dataset) -> dict[str, Effect]:
    """How far the outputs of members move when another member is changed, and when others join them."""
    few = forecasts.isel(member=slice(-SMALLEST, None)).compute()
    among_all = _by_raw_member(apply, forecasts)
    before = _by_raw_member(apply, few)
    if not np.isfinite(before).any():
        raise UserError("The model's output is missing at every point. Check the forecasts for missing values.")
    after = _by_raw_member(apply, few.map(_shift_first_member, keep_attrs=True).assign_attrs(few.attrs))
    # A model that is not repeatable, as on some GPUs, differs from itself by this much anyway.
    repeat = _rms(_by_raw_member(apply, few) - before)
    rounding = max(2 * float(np.finfo(np.float32).eps) * _rms(before), 2 * repeat)
    spread = _rms(among_all - among_all.mean(axis=(1, 2), keepdims=True))
    return {
        "changing_one_member": Effect(_rms((after - before)[:, 1:]), max(rounding, 1e-5 * spread)),
        "adding_members": Effect(_rms(among_all[:, -SMALLEST:] - before), max(rounding, BATCH_ROUNDING * spread)),
    }


def _shift_first_member(field: xr.DataArray) -> xr.DataArray:
    """Upwards, which keeps precipitation valid, and by twice the spread, which keeps the input plausible."""
    if "member" not in field.dims:
        return field
    shift = 2 * _rms((field - field.mean("member")).values) or 1.0
    shifted = field.copy(deep=True)
    shifted[{"member": 0}] += shift
    return shifted


def _rms(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if values.size else 0.0
