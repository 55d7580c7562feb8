"""The definitions behind the names in `poet_hpc.__all__` that are not a folder's own."""

from collections.abc import Mapping

import xarray as xr

from poet_hpc.verification import score_sources

Data = xr.Dataset | xr.DataArray


def score(
    forecasts: Data | Mapping[str, Data],
    observations: Data,
    *,
    raw: Data | None = None,
    target: str | None = None,
    land_sea_mask: Data | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Score one ensemble (labelled "forecast") or several by label, and return what `verify` writes to scores.nc.

    All inputs may have any layout that the commands read; observations are matched by period. Changes and their
    intervals are measured from `raw`. `target` picks the field if there are several. Raises UserError for bad input.
    """
    labelled = {"forecast": forecasts} if isinstance(forecasts, Data) else forecasts
    return score_sources(
        {label: [forecast] for label, forecast in labelled.items()},
        [observations],
        None if raw is None else [raw],
        target=target,
        mask=None if land_sea_mask is None else [land_sea_mask],
        seed=seed,
    )
