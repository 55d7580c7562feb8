"""The observed climate of a forecast: the same time of year as each of its periods, in each of the climate's years."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc import ingest
from poet_hpc.config.reading import ReadOptions
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.forecast_arrays import DIMS, grid_of, periods_of
from poet_hpc.fields.periods import Period, Years, calendar_years, in_years, spans_of, to_dates, to_seconds, year_of
from poet_hpc.fields.stations import coords_of_places
from poet_hpc.ingest import Sources

log = logging.getLogger(__name__)

STEADY_YEARS = 20
NEAREST_DAYS = 60  # that stand in for a climate: two months, in which the season changes little


@dataclass(frozen=True)
class Season:
    """A time of year, and the forecast's (start, lead) positions that fall on it."""

    cases: list[tuple[int, int]]
    years: np.ndarray  # or only a count, if days stand in for them
    observed: np.ndarray  # (year, latitude, longitude), in the forecast's units


def periods_in_years(field: xr.DataArray, period: Period, years: Sequence[int]) -> np.ndarray:
    """Each (start, lead)'s period, moved to begin in each year: seconds, as (start, lead, year, 2).

    The start is moved by whole years and keeps its leads, as a hindcast's does. 29 February becomes the 28th.
    """
    leads = field["lead"].values
    moved = []
    first_years = year_of(to_seconds(field["period_start"].values))
    for start, of_leads in zip(field.indexes["init_time"], first_years, strict=True):
        shifts, position = np.unique(np.asarray(years) - of_leads[:, None], return_inverse=True)
        starts = pd.DatetimeIndex([start + pd.DateOffset(years=shift) for shift in shifts.tolist()])
        bounds = np.stack(period.bounds(to_seconds(starts), leads), axis=-1)
        moved.append(bounds[position.reshape(len(leads), -1), np.arange(len(leads))[:, None]])
    return np.array(moved)


def _asking_for(field: xr.DataArray, periods: np.ndarray) -> xr.DataArray:
    """A forecast without values that has a start for each of these periods: what `open_observations` matches."""
    begin, end = (to_dates(edge)[:, None] for edge in periods.T)
    times = {"period_start": (("init_time", "lead"), begin), "period_end": (("init_time", "lead"), end)}
    coords = {"init_time": begin[:, 0], **coords_of_places(field), **times}
    nothing = np.broadcast_to(np.float32("nan"), (len(periods), 1, 1, *field.shape[3:]))
    asking = xr.DataArray(nothing, coords, DIMS, field.name, field.attrs | {"climate_only": 1})
    asking.encoding = field.encoding
    return asking


def needs_nearest_days(field: xr.DataArray, period: Period, years: Years, fewest: int) -> bool:
    """Many stations have only a short record. For periods of up to a day, its days can stand in for years."""
    is_daily = not period.months and period.seconds <= DAY
    return grid_of(field).has_holes and is_daily and len(calendar_years(years)) < fewest


def open_nearest_days(sources: Sources, field: xr.DataArray, years: Years, options: ReadOptions) -> Iterator[Season]:
    """For each period, the same hours of the observed days that are nearest to it in season, but not its own day."""
    periods = to_seconds(periods_of(field.coords.to_dataset()))
    spans = spans_of(years)
    days = np.arange(spans.min(), spans.max(), DAY)
    days = days[in_years(days, years)]
    lenient = options.model_copy(update={"skip_incomplete": True})
    hours = periods - periods[..., :1] // DAY * DAY
    for of_day in np.unique(hours.reshape(-1, 2), axis=0):
        asking = _asking_for(field, days[:, None] + of_day).assign_attrs(climate_only="days")
        try:
            observed = ingest.open_observations(sources, asking, lenient)
        except UserError as error:
            raise UserError(f"The climate (--climate {format_years(years)}) cannot be read. {error}") from None
        values = observed.values[:, 0]
        begins = to_seconds(observed["init_time"].values)
        is_empty = np.isnan(values).all(axis=(1, 2))
        for start, lead in np.argwhere((hours == of_day).all(axis=-1)).tolist():
            apart = (begins - periods[start, lead, 0]) / DAY
            order = np.argsort(np.abs((apart + 182.6) % 365.25 - 182.6), kind="stable")
            nearest = order[~is_empty[order] & (apart[order] != 0)][:NEAREST_DAYS]
            if not len(nearest):
                raise UserError(f"--climate {format_years(years)} has no observed day. Choose other years.")
            yield Season([(start, lead)], np.arange(len(nearest)), values[nearest])
        ingest.report_repairs(observed)


def open_climate(
    sources: Sources, field: xr.DataArray, period: Period, years: Sequence[int], fewest: int, options: ReadOptions
) -> Iterator[Season]:
    """Each season of the forecast in turn. Years that the observations lack are left out, while `fewest` remain."""
    asked = f"--climate {format_years(years)}"
    if len(years) < fewest:
        raise UserError(
            f"{asked} is too short a climate: it has {len(years)} year(s), and these categories need at least "
            f"{fewest}. Give more years; 30 are usual."
        )
    if years[0] < 1680 or years[-1] > 2259:
        raise UserError(f"{asked}: give years that the observations cover, such as 1991-2020.")
    wanted = periods_in_years(field, period, years)
    periods = np.unique(wanted.reshape(-1, 2), axis=0)
    lenient = options.model_copy(update={"skip_incomplete": True})
    try:
        observed = ingest.open_observations(sources, _asking_for(field, periods), lenient)
    except UserError as error:
        raise UserError(f"The climate ({asked}) cannot be read. {error}") from None
    row_of = {
        tuple(span): row for row, span in enumerate(to_seconds(periods_of(observed.coords.to_dataset())[:, 0]).tolist())
    }

    seasons: dict[tuple[int, ...], list[tuple[int, int]]] = {}
    for start, lead in np.ndindex(wanted.shape[:2]):
        rows = tuple(row_of.get(tuple(span), -1) for span in wanted[start, lead].tolist())
        seasons.setdefault(rows, []).append((start, lead))
    shortest = [year for year, row in zip(years, max(seasons, key=lambda r: r.count(-1)), strict=True) if row >= 0]
    if len(shortest) < fewest:
        raise UserError(
            f"{asked} is too short a climate: for one of the forecast's periods the observations cover only "
            f"{len(shortest)} of its years ({format_years(shortest) or 'none'}), and these categories need at least "
            f"{fewest}. Add observations, or choose other years."
        )
    if len(shortest) < STEADY_YEARS:
        log.warning("The climate has only %d years, so the limits of the categories are uncertain.", len(shortest))
    for rows, cases in seasons.items():
        is_held = np.array(rows) >= 0
        yield Season(cases, np.array(years)[is_held], observed.variable[np.array(rows)[is_held], 0].values)
    ingest.report_repairs(observed)
