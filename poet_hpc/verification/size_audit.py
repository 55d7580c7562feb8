"""Does a model depend on the size of the ensemble, and if so, honestly? Direct tests, and scores at each size."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from itertools import count, groupby, product, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import draws_of, grid_of
from poet_hpc.fields.stations import coords_of_places
from poet_hpc.files import make_output_folder, write_json
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.progress import track
from poet_hpc.reports import PASSING, draw_audit, judge_audit, strict
from poet_hpc.scores.bootstrap import Bootstrap, interval
from poet_hpc.scores.metrics import metrics, region_weights
from poet_hpc.scores.statistics import ERROR_STATISTICS, error_statistics
from poet_hpc.verification.cases import FORECAST_DIMS, common_cases, pairing_of, require_same_grid

# The model is given as many starts at once as hold this many input values, and at least one.
VALUES_PER_CALL = 1 << 24
MOST_PROBED_STARTS = 8
Apply = Callable[[xr.Dataset], xr.DataArray]

# In the smallest ensemble that aCRPS can train, one member has the most influence on the others.
SMALLEST = 3
# Another batch size can take other kernels, whose bfloat16 results differ by up to this share of the spread.
BATCH_ROUNDING = 0.05


class TooFewMembersError(UserError):
    """There are no ensembles of different sizes to compare."""


def audit(
    apply: Apply,
    forecasts: xr.Dataset,
    observations: xr.DataArray,
    out: Path,
    *,
    couples_members: bool = False,
    games_fair_scores: bool = False,
    seed: int = 0,
    team: Team = ALONE,
) -> dict[str, Any]:
    """Score `apply` on ensembles of 3, 9, 27, ... and all members, and test directly whether members interact.

    `apply` takes any subset of the starts and members of `forecasts`, and returns the target at the places of the
    `observations`, with one or more draws of each member. A model whose members interact passes only if its scores
    and spread are sound at every size. For a single forecast the sizes count draws. The two flags are the traits of
    the model's kind, which count even if, barely trained, it shows them too weakly to measure.
    Writes audit.json and audit.png in `out`, and returns what audit.json holds.
    """
    members = forecasts.sizes["member"]
    if seed < 0:
        raise UserError(f"The seed is {seed}. Choose one that is not negative.")
    too_few = f"An audit needs at least {SMALLEST} members, or as many draws of a single forecast"
    if 1 < members < SMALLEST:
        raise TooFewMembersError(f"{too_few}, and the forecasts have {members}.")
    forecasts, observations = _common_starts(forecasts, observations)
    trial = outputs(apply, forecasts.isel(init_time=[0], member=slice(SMALLEST)))
    require_same_grid("the model's output", trial, "the observations", observations)
    draws = draws_of(trial.attrs)
    if members == 1 and draws < SMALLEST:
        raise TooFewMembersError(f"{too_few}, and this model gives {draws} for its one member.")

    make_output_folder(out)
    sizes = _sizes(members if members > 1 else draws)
    if members == 1 and couples_members:
        sizes = [draws]  # some of a set of coupled draws are not what the model would give if it drew fewer
    per_member = max(sum(field[0, 0].size for field in _fields(forecasts)), observations[0].size * draws)
    start_dates = forecasts["init_time"].values
    bootstrap = Bootstrap.of(start_dates, seed)
    step = max(1, VALUES_PER_CALL // (per_member * members))
    calls = list(product(range(0, len(start_dates), step), range(len(sizes))))
    mine = [calls[number] for number in team.share(len(calls))]
    sums = np.zeros((bootstrap.blocks, len(ERROR_STATISTICS), len(sizes)))
    for first, of_starts in groupby(track(mine, "Auditing", len(mine)), key=lambda call: call[0]):
        starts = slice(first, first + step)
        some = forecasts.isel(init_time=starts)
        if step > 1:  # read once for all sizes, unless a single start is too large to hold
            some = some.compute()
        observed = observations[starts].compute()
        for _, position in of_starts:
            part = _subset_sums(apply, some, observed, sizes[position])
            np.add.at(sums[..., position], bootstrap.block_of_start[starts], part)
    sums = team.total(sums)

    def conclude() -> dict[str, Any]:
        if not sums[:, 0].any():
            raise UserError("No case has both an observation and the model's output. Check them for missing values.")
        probed = min(MOST_PROBED_STARTS, step)
        with_cases = np.flatnonzero(sums[bootstrap.block_of_start, 0, -1])
        some_starts = forecasts.isel(init_time=with_cases[:: -(-len(with_cases) // probed)])
        effects = member_effects(apply, some_starts) if members > 1 else {}
        by_size = _scores_by_size(sums, sizes, bootstrap)
        units = str(observations.attrs.get("units", ""))
        tests = {name: {**asdict(effect), "passed": not effect.is_measurable} for name, effect in effects.items()}
        outcome, verdict = judge_audit(
            tests,
            by_size,
            units,
            bootstrap.blocks,
            couples_members=couples_members,
            games_fair_scores=games_fair_scores,
        )
        result = {
            "size_independent": outcome == "independent",
            "passed": outcome in PASSING,
            "outcome": outcome,
            "verdict": verdict,
            "couples_members": couples_members,
            "direct_tests": tests,
            "sizes": by_size,
            "sizes_count": "members" if members > 1 else "draws",
            "draws": draws,
            "units": units,
            "starts": len(start_dates),
            "blocks": bootstrap.blocks,
            "seed": seed,
        }
        draw_audit(result, out / "audit.png")
        write_json(out / "audit.json", result)
        return result

    return team.on_first(conclude)


def _fields(forecasts: xr.Dataset) -> list[xr.DataArray]:
    return [field.transpose(*FORECAST_DIMS) for field in forecasts.values() if set(field.dims) == set(FORECAST_DIMS)]


def _common_starts(forecasts: xr.Dataset, observations: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    times = {dim: forecasts[dim] for dim in ("init_time", "lead")}
    coords = times | coords_of_places(observations) | {"member": np.zeros(1)}
    nothing = np.broadcast_to(np.nan, [len(coords[dim]) for dim in FORECAST_DIMS])
    cases = common_cases({"input": xr.DataArray(nothing, coords, FORECAST_DIMS)}, observations)
    if not np.array_equal(cases.observations["lead"], forecasts["lead"]):
        raise UserError("The observations' leads differ from the forecasts'. Give them for every lead, in order.")
    if not np.array_equal(cases.starts, forecasts["init_time"]):
        forecasts = forecasts.sel(init_time=cases.starts)
    return forecasts, cases.observations


def _sizes(members: int) -> list[int]:
    """3, 9, 27, ... and all. Beyond the paper's 3 and 9, a size close to all would cost a pass and add nothing."""
    powers = takewhile(lambda size: size < members, (SMALLEST**power for power in count(1)))
    return [*(size for size in powers if size <= max(9, members / 1.5)), members]


def _subsets(apply: Apply, forecasts: xr.Dataset, size: int) -> Iterator[xr.DataArray]:
    """Outputs for disjoint subsets of members, which each go through the model by themselves; or subsets of draws."""
    members = forecasts.sizes["member"]
    if members > 1:
        for first in range(0, members - size + 1, size):
            yield outputs(apply, forecasts.isel(member=slice(first, first + size)))
    else:
        draws = outputs(apply, forecasts)
        for first in range(0, draws.sizes["member"] - size + 1, size):
            yield draws.isel(member=slice(first, first + size))


def _subset_sums(apply: Apply, forecasts: xr.Dataset, observations: xr.DataArray, size: int) -> np.ndarray:
    """Statistics (start, statistic), summed over the subsets of this size."""
    observed = observations.values[:, None]
    weights = region_weights(grid_of(observations))["global"]
    sums = np.zeros((len(observed), len(ERROR_STATISTICS)))
    for subset in _subsets(apply, forecasts, size):
        errors = (subset.values - observed).swapaxes(0, 1)
        valid = np.isfinite(errors).all(axis=0)
        statistics = error_statistics(np.where(valid, errors, 0), valid, pairing_of(subset))
        sums += np.stack([(values * weights).sum(axis=(1, 2, 3)) for values in statistics.values()], axis=1)
    return sums


def _scores_by_size(sums: np.ndarray, sizes: list[int], bootstrap: Bootstrap) -> list[dict[str, Any]]:
    values = metrics(dict(zip(ERROR_STATISTICS, sums.sum(axis=0), strict=True)))
    draws = metrics(dict(zip(ERROR_STATISTICS, bootstrap.resample(sums).swapaxes(0, 1), strict=True)))
    for estimates in (values, draws):
        estimates |= {
            f"{metric}_change": estimates[metric] - estimates[metric][..., -1:] for metric in ("acrps", "crps")
        }
    bounds = {name: interval(resampled, sums[:, 0]) for name, resampled in draws.items()}
    return [
        {
            "members": size,
            "subsets": sizes[-1] // size,
            **{name: strict(value[i]) for name, value in values.items()},
            "intervals": {
                name: pair[i].tolist() if np.isfinite(pair[i]).all() else None for name, pair in bounds.items()
            },
        }
        for i, size in enumerate(sizes)
    ]


@dataclass(frozen=True)
class Effect:
    """A root mean square difference between two outputs, in the target's units."""

    difference: float
    tolerance: float

    @property
    def is_measurable(self) -> bool:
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
    after = _by_raw_member(apply, few.assign(few.map(_shift_first_member, keep_attrs=True)))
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
