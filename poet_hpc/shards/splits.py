"""Which starts train, validate and test."""

import numpy as np
import xarray as xr

from poet_hpc.config.data import Splits
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError


def split_starts(forecasts: xr.Dataset, splits: Splits) -> dict[str, np.ndarray]:
    """Positions along init_time of `train`, `valid`, `test` and `dropped`.

    A training start is dropped if it verifies in a period in which a validation or test start verifies.
    """
    years = forecasts.init_time.dt.year.values
    chosen = {name: np.isin(years, listed) for name, listed in splits if listed}
    for name, found in chosen.items():
        if not found.any():
            raise UserError(
                f"The split data.splits.{name} ({format_years(getattr(splits, name))}) is empty: "
                f"the forecasts start in {format_years(years.tolist())}."
            )
    held_out = chosen["valid"] | chosen.setdefault("test", np.zeros(len(years), bool))
    candidates = chosen.get("train", ~held_out)

    first = forecasts.period_start.values
    last = np.maximum(
        forecasts.period_end.values - np.timedelta64(1, "s"), first
    )  # inclusive; an instant has no length
    held_first, held_last = np.sort(first[held_out], axis=None), np.sort(last[held_out], axis=None)
    begun, ended = np.searchsorted(held_first, last, "right"), np.searchsorted(held_last, first, "left")
    leaks = (begun > ended).any(axis=1)

    chosen["train"], chosen["dropped"] = candidates & ~leaks, candidates & leaks
    if not chosen["train"].any():
        raise UserError(
            f"The training split is empty: of {len(years)} starts, {held_out.sum()} are for validation or test and "
            f"{chosen['dropped'].sum()} verify in the same periods as those. Hold out fewer years in data.splits."
        )
    return {name: np.flatnonzero(chosen[name]) for name in ("train", "valid", "test", "dropped")}
