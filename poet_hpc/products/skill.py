"""The skill that an outlook shows beside its maps, from the scores.nc of `verify` or `run`."""

from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from poet_hpc.config.years import parse_years
from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.fields.forecast_arrays import description_of
from poet_hpc.fields.grids import grid_of
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.regridding import picking
from poet_hpc.reports import RAW

Scores = str | PathLike[str] | xr.Dataset
ALL_STARTS, BY_MONTH = "rpss_map", "rpss_map_by_month"
IN_OLDER_FILES = "rps_skill_map"
FEWEST_STARTS = 15  # with fewer, the sign of a grid point's skill is largely chance


def _open(given: Scores) -> xr.Dataset:
    if isinstance(given, xr.Dataset):
        return given
    path = Path(given).expanduser()
    found = next((p for p in (path, path / "scores.nc", path / "verification/scores.nc") if p.is_file()), None)
    if found is None:
        raise UserError(f"--scores {given}: found no scores.nc there. Give the folder that `run` or `verify` wrote.")
    try:
        return xr.open_dataset(found, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError):
        raise UserError(f"--scores {found} is not a NetCDF file. Give the scores.nc of `run` or `verify`.") from None


def _label(scores: xr.Dataset, kind: str | None, asked: str | None) -> str:
    """The scored forecast that comes from the same kind of model as this one. A raw forecast has no kind."""
    kinds = dict(zip(map(str, scores["forecast"].values), map(str, scores["kind"].values), strict=True))
    if asked is not None:
        if asked not in kinds:
            raise UserError(f"--label: the scores have no forecast '{asked}'. {did_you_mean(asked, kinds)}")
        return asked
    # A GRIB file does not record its model, so a forecast without a kind need not be the raw one.
    alike = [label for label in kinds if kinds[label] == kind] if kind else list(kinds)
    if len(alike) != 1:
        hint = f" ('{RAW}' if it is uncorrected)" * (RAW in kinds and not kind)
        raise UserError(f"--scores holds {', '.join(kinds)}. Say which of them this forecast is with --label{hint}.")
    return alike[0]


def open_skill(given: Scores, field: xr.DataArray, label: str | None = None) -> xr.DataArray:
    """The fair ranked probability skill score of terciles, as (init_time, lead, latitude, longitude).

    It is that of the hindcasts from the same calendar month if enough were scored, and else that of all starts.
    Leads that were not scored are NaN. Its attributes say what was scored.
    """
    with _open(given) as scores:
        all_starts = ALL_STARTS if ALL_STARTS in scores else IN_OLDER_FILES
        if all_starts not in scores:
            raise UserError(f"--scores has no {ALL_STARTS}. Give the scores.nc of `run --folds K` or of `verify`.")
        label = _label(scores, field.attrs.get("poet_hpc_model_kind"), label)
        target, quantity = str(scores.attrs.get("target", "")), description_of(field).row
        is_same = target == field.name or (
            quantity.name and not quantity.has_levels and quantity_of(target) == quantity
        )
        if not is_same:
            raise UserError(f"--scores are of {target}, and the forecast is of {field.name}. Give this model's scores.")
        period = field.attrs["period"]
        shared = np.intersect1d(scores["lead"], field["lead"])
        if scores.attrs.get("period", period) != period or not len(shared):
            raise UserError(
                f"--scores are of other periods or leads than the forecast's ({period}). Give this model's."
            )
        if (points := picking(grid_of(scores), grid_of(field))) is None:
            raise UserError(f"--scores lie on another grid ({grid_of(scores)}) than the forecast ({grid_of(field)}).")
        one = scores.sel(forecast=label, basis="values", lead=shared)
        months = field["init_time"].dt.month.values
        scored = scores["init_time"].dt.month.values if "init_time" in scores else np.array([])
        by_month = BY_MONTH in one and all((scored == month).sum() >= FEWEST_STARTS for month in months)
        by_month = by_month and bool(one[BY_MONTH].sel(start_month=np.unique(months)).notnull().any())
        maps = one[BY_MONTH].sel(start_month=months).values if by_month else one[all_starts].values[None]
        if np.isnan(maps).all():
            raise UserError(
                "--scores hold no skill against climatology, which needs at least three scored years. "
                "Use the scores of `run --folds K`, or leave --scores out."
            )
        skill = np.full((len(months), *field.shape[2:]), np.nan, np.float32)
        skill[:, np.isin(field["lead"], shared)] = maps[..., points.latitude, :][..., points.longitude]
        years, trained = str(scores.attrs["years"]), str(one["training_years"].values)
        is_cross_validated = bool(one.get("cross_validated", False))
    if not is_cross_validated and trained and set(parse_years(trained)) & set(parse_years(years)):
        raise UserError(
            f"--scores: '{label}' was scored on {years} and trained on {trained}, so its skill is overstated. "
            "Use the scores of `run --folds K`, or of the test years alone."
        )
    described = {
        "long_name": "fair ranked probability skill score of terciles, against climatology",
        "units": "1",
        "scored_forecast": label,
        "scored_years": years,
        "scored_starts": "same month" if by_month else "all",
        "cross_validated": int(is_cross_validated),
        "is_rough": int(0 < len(scored) < FEWEST_STARTS),
    }
    return xr.DataArray(skill, dims=("init_time", "lead", "latitude", "longitude"), attrs=described)
