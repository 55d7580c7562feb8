"""Which starts train, validate and test, among a forecast's or among those of packed shards."""

import numpy as np
import xarray as xr

from poet_hpc.config.data import Splits
from poet_hpc.config.run import Config, differences
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.forecast_arrays import periods_of
from poet_hpc.fields.periods import Years, in_years, spans_of, to_seconds
from poet_hpc.shards.format import checksum, with_statistics
from poet_hpc.shards.reader import ShardSet


def start_years(init_times: np.ndarray) -> np.ndarray:
    return init_times.astype("datetime64[Y]").astype(np.int64) + 1970


def _overlapping(periods: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each start, whether one of its periods (start, lead, 2) shares a moment with any of `others` (..., 2)."""

    def ends(spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Both inclusive; an instant has no length.
        return spans[..., 0], np.maximum(spans[..., 1] - np.timedelta64(1, "s"), spans[..., 0])

    first, last = ends(periods)
    other_first, other_last = (np.sort(end, axis=None) for end in ends(others))
    begun = np.searchsorted(other_first, last, "right")
    ended = np.searchsorted(other_last, first, "left")
    return np.asarray((begun > ended).any(axis=1))


def touching_fold(init_times: np.ndarray, periods: np.ndarray, years: Years) -> np.ndarray:
    """For each start, whether it starts in these years, verifies in them, or verifies when one of their starts does."""
    own = in_years(to_seconds(init_times), years)
    spans = spans_of(years).astype("datetime64[s]").astype(periods.dtype)
    return own | _overlapping(periods, np.concatenate([spans, periods[own].reshape(-1, 2)]))


def choose_starts(init_times: np.ndarray, periods: np.ndarray, splits: Splits) -> dict[str, np.ndarray]:
    """Positions among the starts of `train`, `valid`, `test`, `dropped` and `fit`. `periods` are (start, lead, 2).

    A training start is dropped if it verifies in a period in which a validation or test start verifies.
    Statistics are fitted on `fit`, which is `train` unless the splits ask for the validation years too.
    """
    years = start_years(init_times)
    chosen = {
        name: in_years(to_seconds(init_times), getattr(splits, name) or []) for name in ("train", "valid", "test")
    }
    for name, is_chosen in chosen.items():
        if (listed := getattr(splits, name)) and not is_chosen.any():
            raise UserError(
                f"The split data.splits.{name} ({format_years(listed)}) is empty: "
                f"the forecasts start in {format_years(years.tolist())}."
            )
    allowed = ~touching_fold(init_times, periods, splits.fold)
    valid = chosen["valid"] & allowed
    test = chosen["test"]
    if not valid.any():
        raise UserError("data.splits.valid: each of its starts verifies in data.splits.fold. Choose other years.")
    held_out = valid | test
    candidates = allowed & (chosen["train"] if splits.train else ~held_out)
    leaks = _overlapping(periods, periods[held_out])
    train = candidates & ~leaks
    dropped = candidates & leaks
    if not train.any():
        raise UserError(
            f"The training split is empty: of {len(years)} starts, {held_out.sum()} are for validation or test and "
            f"{dropped.sum()} verify in the same periods as those. Hold out fewer years in data.splits."
        )
    fit = (candidates | valid) & ~_overlapping(periods, periods[test]) if splits.fit_on_valid else train
    masks = {"train": train, "valid": valid, "test": test, "dropped": dropped, "fit": fit}
    return {name: np.flatnonzero(mask) for name, mask in masks.items()}


def split_starts(forecasts: xr.Dataset, splits: Splits) -> dict[str, np.ndarray]:
    """Positions along init_time of `train`, `valid`, `test` and `dropped`."""
    chosen = choose_starts(forecasts.init_time.values, periods_of(forecasts), splits)
    return {name: positions for name, positions in chosen.items() if name != "fit"}


def _apply_splits(shards: ShardSet, splits: Splits) -> None:
    """Divide shards of all years, and keep nothing of the years left out: not even the fields' means."""
    chosen = choose_starts(shards.init_times, shards.periods, splits)
    shards.splits = {name: chosen[name] for name in ("train", "valid", "fit")}
    for name, starts in shards.splits.items():
        if not shards.observed_weight[starts].any():
            raise UserError(f"data.observations: every value is missing in the periods of the '{name}' split.")
    sums = np.concatenate([shard.sums for shard in shards.manifest.shards])
    shards.schema = with_statistics(shards.schema, sums[chosen["fit"]].sum(axis=0))
    masks = [np.isin(np.arange(len(sums)), starts) for starts in shards.splits.values()]
    shards.fingerprint = checksum(np.array(shards.fingerprint, "S"), *masks)


def _runs_of(init_times: np.ndarray) -> str:
    """A run ends where the next start comes later than is usual."""
    days = np.unique(init_times.astype("datetime64[D]"))
    gaps = np.diff(days).astype(int)
    runs = np.split(days, np.flatnonzero(gaps > np.median(gaps)) + 1) if len(gaps) else [days]
    return ",".join(f"{run[0]}/{run[-1]}" for run in runs)


def seen_dates(shards: ShardSet, splits: Splits) -> dict[str, str]:
    """For a model's provenance, if its splits are dates. Its years alone would seem to overlap those of its test."""
    if not splits.are_dates:
        return {}
    return {
        "training_dates": _runs_of(shards.init_times[shards.splits["fit"]]),
        "validation_dates": _runs_of(shards.init_times[shards.splits["valid"]]),
    }


def open_shards(config: Config) -> ShardSet:
    shards = ShardSet(config.data.shards)
    has_all_years = shards.manifest.has_all_years
    if changes := differences(shards.manifest.recipe, config.data.packed_settings(has_all_years), "data."):
        raise UserError(
            f"The shards in {shards.folder} were packed from another config: {some_of(changes)}. "
            "Restore those keys, or set data.shards to a new folder and run `poet-hpc pack`."
        )
    if has_all_years:
        _apply_splits(shards, config.data.splits)
    elif config.data.splits.fit_on_valid:
        raise UserError("data.splits.fit_on_valid needs the shards of all years that `poet-hpc run --folds K` packs.")
    return shards
