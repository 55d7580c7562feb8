"""The skill that an outlook shows beside its maps, from the scores.nc of `verify` or `run`."""

import logging
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.config.years import parse_years, shared_years
from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.fields.forecast_arrays import description_of, grid_of
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.regridding import picking
from poet_hpc.fields.stations import as_row
from poet_hpc.reports import RAW, listed

log = logging.getLogger(__name__)

Scores = str | PathLike[str] | xr.Dataset
ALL_STARTS = "rpss_map"
BY_MONTH = "rpss_map_by_month"
IN_OLDER_FILES = "rps_skill_map"
FEWEST_STARTS = 15  # with fewer, the sign of a grid point's skill is largely chance
SAME_SEASON = 15  # days of the year from a start to the nearest scored one; a month is more


def _open(given: Scores) -> xr.Dataset:
    if isinstance(given, xr.Dataset):
        return given
    path = Path(given).expanduser()
    file = next((p for p in (path, path / "scores.nc", path / "verification/scores.nc") if p.is_file()), None)
    if file is None:
        raise UserError(f"--scores {given}: found no scores.nc there. Give the folder that `run` or `verify` wrote.")
    try:
        return xr.open_dataset(file, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError):
        raise UserError(f"--scores {file} is not a NetCDF file. Give the scores.nc of `run` or `verify`.") from None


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


def _months_for(start: pd.Timestamp, scored: pd.DatetimeIndex) -> list[int]:
    """The calendar months whose scored starts speak for this one: its own, or if those are few its neighbours too."""
    days_apart = np.abs((scored.day_of_year - start.day_of_year + 182) % 365 - 182)
    if days_apart.min() > SAME_SEASON and start.month not in scored.month:
        return []
    if np.sum(scored.month == start.month) >= FEWEST_STARTS:
        return [start.month]
    return sorted(set(scored.month) & {(start.month + step - 1) % 12 + 1 for step in (-1, 0, 1)})


def _map_of(one: xr.Dataset, all_starts: str, months: list[int], scored: pd.DatetimeIndex) -> np.ndarray:
    """As (lead, latitude, longitude). Climatology scores alike in each case, so a month counts by its starts."""
    if not months:
        return np.full(one[all_starts].shape, np.nan)
    if BY_MONTH not in one or set(months) == set(scored.month):
        return one[all_starts].values
    starts = xr.DataArray([np.sum(scored.month == month) for month in months], {"start_month": months})
    return one[BY_MONTH].sel(start_month=months).weighted(starts).mean("start_month").values


def open_skill(given: Scores, field: xr.DataArray, label: str | None = None) -> xr.DataArray | None:
    """The fair ranked probability skill score of terciles, as (init_time, lead, latitude, longitude).

    It is that of the hindcasts that start at the same time of year. Seasons and leads that were not scored are NaN.
    Its attributes say what was scored for the last start. There is none if the season of no start was scored.
    """
    with _open(given) as opened:
        scores = as_row(opened)
        all_starts = ALL_STARTS if ALL_STARTS in scores else IN_OLDER_FILES
        if all_starts not in scores:
            raise UserError(f"--scores has no {ALL_STARTS}. Give the scores.nc of `run --folds K` or of `verify`.")
        label = _label(scores, field.attrs.get("poet_hpc_model_kind"), label)
        target = str(scores.attrs.get("target", ""))
        quantity = description_of(field).row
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
        starts = field.indexes["init_time"]
        # Older files lack their starts.
        scored = pd.DatetimeIndex(scores["init_time"].values if "init_time" in scores else starts)
        months = [_months_for(start, scored) for start in starts]
        if not any(months):
            log.warning(
                "--scores are of starts in %s, and say nothing of a forecast from %s. No skill is shown.",
                listed(scored.sort_values().month_name().unique().tolist()),
                starts[-1].month_name(),
            )
            return None
        maps = np.array([_map_of(one, all_starts, of_start, scored) for of_start in months])
        is_pooled = BY_MONTH not in one or set(months[-1]) == set(scored.month)
        count = len(scored) if is_pooled else int(scored.month.isin(months[-1]).sum())
        is_rough = "init_time" in scores and count < FEWEST_STARTS
        if np.isnan(maps).all() and grid_of(field).has_holes:
            log.warning("--scores hold no skill against climatology, which needs three observed years. None is shown.")
            return None
        if np.isnan(maps).all():
            raise UserError(
                "--scores hold no skill against climatology, which needs observations of at least three years that "
                "differ. Verify against a longer record, or leave --scores out."
            )
        skill = np.full((len(months), *field.shape[2:]), np.nan, np.float32)
        skill[:, np.isin(field["lead"], shared)] = maps[..., points.latitude, :][..., points.longitude]
        years = str(scores.attrs["years"])
        trained = str(one["training_years"].values)
        is_cross_validated = bool(one.get("cross_validated", False))
        tested = [f"{day:%F}/{day:%F}" for day in scored] if "init_time" in scores else parse_years(years)
    if not is_cross_validated and trained and shared_years(parse_years(trained), tested):
        raise UserError(
            f"--scores: '{label}' was scored on {years} and trained on {trained}, so its skill is overstated. "
            "Use the scores of `run --folds K`, or of the test years alone."
        )
    described = {
        "long_name": "fair ranked probability skill score of terciles, against climatology",
        "units": "1",
        "scored_forecast": label,
        "scored_years": years,
        "scored_starts": "all" if is_pooled else "same month" if len(months[-1]) == 1 else "same season",
        "cross_validated": int(is_cross_validated),
        "is_rough": int(is_rough),
    }
    return xr.DataArray(skill, dims=("init_time", "lead", "latitude", "longitude"), attrs=described)
