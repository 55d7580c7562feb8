"""From a forecast and observations to outlook.nc and outlook.html."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc import ingest
from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.description import Description
from poet_hpc.fields.forecast_arrays import description_of, grid_of
from poet_hpc.fields.periods import Period, Years, calendar_years, date_text, to_seconds
from poet_hpc.fields.stations import with_station_axis
from poet_hpc.files import atomic, make_output_folder
from poet_hpc.ingest import Sources, as_list
from poet_hpc.products.climate import needs_nearest_days, open_climate, open_nearest_days
from poet_hpc.products.places import box, point, whole_area
from poet_hpc.products.probabilities import cases_of, choose_categories
from poet_hpc.products.results import empty_outlook, plume_of, raw_members_at
from poet_hpc.products.skill import Scores, open_skill
from poet_hpc.progress import track
from poet_hpc.reports import with_quantiles, write_outlook_csv
from poet_hpc.verification import open_ensemble, provenance, read_options

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outlook:
    maps: xr.Dataset  # of every start: what outlook.nc holds
    plumes: list[xr.Dataset]  # of the last start, at each place
    field: Description


def _one_start(forecasts: xr.Dataset, written: Any, what: str) -> xr.Dataset:
    starts = forecasts.indexes["init_time"]
    try:
        position = starts.get_loc(pd.Timestamp(written))
    except (KeyError, ValueError):
        first, last = (date_text(seconds) for seconds in to_seconds(starts[[0, -1]]))
        raise UserError(
            f"{what} has no start at {written}. It has {len(starts)}, from {first} to {last}; name one as {last}."
        ) from None
    return forecasts.isel(init_time=[position])


def _raw_field(sources: Sources, forecasts: xr.Dataset, options: ReadOptions) -> xr.DataArray:
    """The raw forecast of the last start, on the same periods and grid and in the same units."""
    name = str(next(iter(forecasts)))
    last = forecasts.indexes["init_time"][-1]
    raw = open_ensemble(sources, provenance(sources), name, options, forecasts, years=[last.year])
    if raw.sizes["lead"] < forecasts.sizes["lead"]:
        raise UserError("--raw lacks some of the forecast's leads. Give the files that it was made from.")
    return _one_start(raw, date_text(to_seconds(last)), "--raw")[name]


def make_outlook(
    forecast: Sources,
    observations: Sources,
    climate: Years,
    *,
    quantiles: Sequence[float | str] = (),
    thresholds: Sequence[str] = (),
    places: Sequence[str] = (),
    boxes: Sequence[str] = (),
    raw: "Sources | None" = None,
    scores: Scores | None = None,
    label: str | None = None,
    start: Any = None,
    years: Years | None = None,
    target: str | None = None,
    overrides: Sequence[str] = (),
) -> Outlook:
    """The chance of each category against the observations of the `climate` years."""
    made_by = provenance(forecast)
    options = read_options([made_by], overrides)
    forecasts = open_ensemble(forecast, made_by, target, options, None, years=years)
    if start is not None:
        forecasts = _one_start(forecasts, start, "The forecast")
    field = next(iter(forecasts.values()))
    field.attrs["period"] = forecasts.attrs["period"]
    if field.sizes["member"] < 2:
        raise UserError(
            f"{forecasts.attrs['sources']} has one member, and chances need an ensemble. Add the others, or correct "
            "it with a model that draws members, as the default one does."
        )
    described = description_of(field)
    grid = grid_of(field)
    categories = choose_categories(quantiles, thresholds, described)
    period = Period.parse(forecasts.attrs["period"])
    chosen = [*(point(one, grid) for one in places), *(box(one, grid) for one in boxes)] or [whole_area(grid)]
    raw_field = _raw_field(raw, forecasts, options) if raw is not None and as_list(raw) else None
    maps = empty_outlook(forecasts, field, categories, climate)
    # Without their folders, since an outlook is passed on.
    maps.attrs["forecast_files"] = some_of([path.name for path in ingest.identify_files(forecast)], 3)
    if scores is not None and (skill_maps := open_skill(scores, field, label)) is not None:
        maps["skill"] = skill_maps

    is_of_days = needs_nearest_days(field, period, climate, categories.fewest_years)
    if is_of_days:
        seasons = open_nearest_days(observations, field, climate, options)
    else:
        seasons = open_climate(observations, field, period, calendar_years(climate), categories.fewest_years, options)
    last = field.sizes["init_time"] - 1
    of_last_start = {}
    for case in track(cases_of(field, seasons, categories, chosen), "Counting members", field["period_start"].size):
        for name, values in case.maps.items():
            maps[name].values[case.start, case.lead] = values
        maps["climate_years"].values[case.start, case.lead] = len(case.years)
        if case.start == last:
            of_last_start[case.lead] = case
    ingest.report_repairs(forecasts)
    if maps["anomaly"].isnull().all():
        raise UserError(
            f"Too short a climate: no place has both a forecast and {categories.fewest_years} years of observed "
            "values. Check --obs and --climate."
        )

    seconds = (field["period_end"] - field["period_start"]).values[last] / np.timedelta64(1, "s")
    plumes = [plume_of(place, n, of_last_start, seconds, categories, field) for n, place in enumerate(chosen)]
    if is_of_days:
        maps.attrs["climate_days"] = int(maps["climate_years"].max())
        maps["climate_years"].attrs["long_name"] = "days in the climate"
        plumes = [plume.assign_attrs(sampled="days") for plume in plumes]
        log.warning("The record is too short for a climate. The observed days that are nearest in season stand in.")
    if "skill" in maps:
        for plume, place in zip(plumes, chosen, strict=True):
            skill = maps["skill"].where(maps["anomaly"].notnull()).values[last]
            plume["skill"] = "lead", [place.mean(of_lead, np.isfinite(of_lead)) for of_lead in skill]
    if raw_field is not None:
        for plume, members in zip(plumes, raw_members_at(raw_field, of_last_start, chosen), strict=True):
            plume["raw"] = ("lead", "raw_member"), members
    return Outlook(with_quantiles(maps, field), plumes, described)


def issue_outlook(
    forecast: Sources, observations: Sources, climate: Years, out: Path, *, note: str = "", **choices: Any
) -> list[str]:
    """`make_outlook`, written in the folder `out`. Returns the page's summary, a sentence for each lead."""
    check_folder(out, [forecast, observations, [] if choices.get("raw") is None else choices["raw"]])
    return write_outlook(make_outlook(forecast, observations, climate, **choices), out, note)


def check_folder(out: Path, inputs: Sequence[Sources]) -> None:
    """Fail before the work if outlook.nc cannot be written, or would replace or join the inputs."""
    for source in (source for sources in inputs for source in as_list(sources)):
        for name in ("outlook.nc", "maps.nc") if isinstance(source, str | os.PathLike) else ():
            if ingest.would_be_read(out / name, str(source)):
                raise UserError(f"--out {out}: its {name} would be read as part of {source}. Choose another folder.")
    make_output_folder(out)


def write_outlook(outlook: Outlook, out: Path, note: str = "") -> list[str]:
    """The page goes first and comes last, so it never stands beside the numbers of another outlook."""
    from poet_hpc.reports import write_outlook_maps, write_outlook_page  # matplotlib is slow to import

    (out / "outlook.html").unlink(missing_ok=True)
    with atomic(out / "outlook.nc") as draft:
        with_station_axis(outlook.maps).to_netcdf(draft, engine="netcdf4")
    write_outlook_csv(outlook.maps, out / "outlook.csv")
    last_start = outlook.maps.isel(init_time=-1)
    write_outlook_maps(last_start, out / "maps.nc")
    return write_outlook_page(last_start, outlook.plumes, outlook.field, out, note)
