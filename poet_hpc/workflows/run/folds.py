"""Cross-validation: which years each fold holds out, and which years its models learn from."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from poet_hpc.config.data import Splits
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.periods import Years, calendar_years, in_years, to_seconds
from poet_hpc.shards import ShardSet, start_years, touching_fold

FEWEST_YEARS = 2  # that a model needs: one to train on, and one to choose its epoch


@dataclass(frozen=True)
class Fold:
    name: str
    years: Years  # the start years that its models correct
    splits: Splits


def _blocks(years: list[int], count: int, past_only: bool) -> list[list[int]]:
    """Runs of consecutive years: neighbouring years are alike, and only a run's ends overlap the other starts."""
    first = max(FEWEST_YEARS + 1, len(years) // 3) if past_only else 0
    if count > len(years) - first:
        reserved = f", of which the first {first} only train" if past_only else ""
        raise UserError(
            f"--folds {count} needs a year for each fold, and the record has {len(years)} with observations "
            f"({format_years(years)}){reserved}. Ask for fewer folds."
        )
    return [block.tolist() for block in np.array_split(years[first:], count)]


def _evenly_spaced(years: list[int], count: int) -> list[int]:
    return [years[int((number + 0.5) * len(years) / count)] for number in range(count)]


def _usable_years(shards: ShardSet, splits: Splits, held_out: list[int]) -> list[int]:
    """The start years that have a start which is observed, and clear of the years held out."""
    clear = shards.observed_weight.any(axis=1) & ~touching_fold(shards.init_times, shards.periods, held_out)
    years = set(start_years(shards.init_times[clear]).tolist())
    return sorted(years & {*calendar_years([*splits.train, *splits.valid, *splits.test])} if splits.train else years)


def make_folds(shards: ShardSet, splits: Splits, forecast_years: list[int], count: int, past_only: bool) -> list[Fold]:
    """Each fold validates on as many years as `splits` does, but at most a third, spread over those it may use.

    Forecast years without observations join the fold before them, so that every start is corrected.
    """
    blocks = _blocks(np.unique(start_years(shards.init_times)).tolist(), count, past_only)
    edges = [blocks[0][0] if past_only else min(forecast_years), *(block[0] for block in blocks[1:]), np.inf]
    folds = []
    for first, end in pairwise(edges):
        years = [year for year in forecast_years if first <= year < end]
        usable = [year for year in _usable_years(shards, splits, years) if year < first or not past_only]
        if len(usable) < FEWEST_YEARS:
            raise UserError(
                f"Too short a record for --folds {count}: the fold {format_years(years)} leaves {len(usable)} year(s) "
                f"to learn from, and a model needs {FEWEST_YEARS}. "
                + ("Leave out --past-only." if past_only else "More folds leave more years to each.")
            )
        valid = _evenly_spaced(usable, max(1, min(len(splits.valid), len(usable) // 3)))
        of_fold = Splits(train=[*sorted({*usable} - {*valid})], valid=[*valid], fold=[*years], fit_on_valid=True)
        name = format_years(range(years[0], years[-1] + 1)) + "-past-only" * past_only
        folds.append(Fold(name, years, of_fold))
    return folds


def _runs(days: np.ndarray, is_chosen: np.ndarray) -> list[int | str]:
    """The chosen of some sorted days, as runs that hold no other."""
    positions = np.flatnonzero(is_chosen)
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    return [f"{days[run[0]]}/{days[run[-1]]}" for run in runs]


def make_folds_by_date(shards: ShardSet, splits: Splits, starts: np.ndarray, count: int, past_only: bool) -> list[Fold]:
    """For a short record, whose splits are dates. Each fold validates on the last of the days that it may use."""
    days = np.unique(starts.astype("datetime64[D]"))
    first = len(days) // 3 if past_only else 0
    if count > len(days) - first:
        raise UserError(f"--folds {count} needs a day for each fold, and there are {len(days) - first}. Ask for fewer.")
    is_allowed = in_years(to_seconds(days), [*splits.train, *splits.valid, *splits.test]) if splits.train else True
    validation_days = int(in_years(to_seconds(days), splits.valid).sum())
    folds = []
    for block in np.array_split(days[first:], count):
        held_out: list[int | str] = [f"{block[0]}/{block[-1]}"]
        clear = shards.observed_weight.any(axis=1) & ~touching_fold(shards.init_times, shards.periods, held_out)
        is_usable = np.isin(days, shards.init_times[clear].astype("datetime64[D]")) & is_allowed
        is_usable &= (days < block[0]) | (not past_only)
        if is_usable.sum() < 3:
            raise UserError(
                f"Too short a record for --folds {count}: the fold {held_out[0]} leaves {is_usable.sum()} day(s) to "
                "learn from. " + ("Leave out --past-only." if past_only else "More folds leave more days to each.")
            )
        is_valid = np.isin(days, days[is_usable][-max(1, min(validation_days, is_usable.sum() // 3)) :])
        train, valid = _runs(days, is_usable & ~is_valid), _runs(days, is_valid)
        name = f"{block[0]}_{block[-1]}" + "-past-only" * past_only
        folds.append(Fold(name, held_out, Splits(train=train, valid=valid, fold=held_out, fit_on_valid=True)))
    return folds


def final_splits(splits: Splits) -> Splits:
    """For the model that is kept after cross-validation: no year is held back for a test."""
    train = splits.train and [*splits.train, *splits.test]
    return Splits(train=train, valid=splits.valid, fit_on_valid=True)
