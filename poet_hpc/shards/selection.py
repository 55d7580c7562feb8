"""The shards, and the starts among them, that a config trains and validates on."""

import numpy as np

from poet_hpc.config.data import Splits
from poet_hpc.config.run import Config, differences
from poet_hpc.errors import UserError, some_of
from poet_hpc.shards.format import checksum, with_statistics
from poet_hpc.shards.reader import ShardSet
from poet_hpc.shards.splits import choose_starts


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
