"""Score ensembles side by side."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.fields.forecast_arrays import description_of, grid_of
from poet_hpc.ingest import OtherYears
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.progress import track
from poet_hpc.scores.bootstrap import Bootstrap
from poet_hpc.scores.events import Threshold, choose_events
from poet_hpc.scores.metrics import region_weights
from poet_hpc.verification.cases import UnscoredYears, common_cases
from poet_hpc.verification.results import Results, ScoringPlan
from poet_hpc.verification.sums.events import EventSums
from poet_hpc.verification.sums.patterns import Example, PatternSums
from poet_hpc.verification.sums.points import PointSums
from poet_hpc.verification.tiles import Band, days_together, joined


def score(
    forecasts: Mapping[str, xr.DataArray],
    observations: xr.DataArray,
    *,
    other_years: OtherYears | None = None,
    reference: str | None = None,
    land_sea_mask: np.ndarray | xr.DataArray | None = None,
    quantiles: Sequence[float | str] = (),
    thresholds: Sequence[str] = (),
    seed: int = 0,
    team: Team = ALONE,
    maps_everywhere: bool = True,
) -> xr.Dataset:
    """Scores and their intervals on the starts, leads and points that are valid in all the inputs.

    Forecasts have dimensions (init_time, member, lead, latitude, longitude), and observations the same without
    member. They may be lazy, and are read in pieces. Changes are measured from the forecast labelled `reference`.
    The climate is that of the scored years, and of as many `other_years` as make it up to 30.
    `quantiles` and `thresholds` add events to the outer terciles and the field's bounds. Every rank of `team` must
    call this, and gets the whole result; without `maps_everywhere`, only the first gets the maps.
    """
    cases = common_cases(forecasts, observations)
    if reference is not None and reference not in forecasts:
        raise UserError(f"The reference '{reference}' is not among the forecasts. {did_you_mean(reference, forecasts)}")
    if seed < 0:
        raise UserError(f"The seed is {seed}. Choose one that is not negative.")
    events = choose_events(description_of(next(iter(forecasts.values()))), quantiles, thresholds)
    for limit in (event.limit for event in events):
        if isinstance(limit, Threshold) and limit.is_total and not (cases.seconds > 0).all():
            raise UserError(f"--threshold '{limit.text}' is a total, but the periods have no length. Give a rate.")
    if isinstance(land_sea_mask, xr.DataArray):
        land_sea_mask = land_sea_mask.transpose("latitude", "longitude").values
    grid = grid_of(observations)
    band = Band(grid.shape, team)
    regions = {name: band.of(weights) for name, weights in region_weights(grid, land_sea_mask).items()}
    position = None if reference is None else list(forecasts).index(reference)
    plan = ScoringPlan(cases, band, regions, events, Bootstrap.of(cases.starts, seed), position, seed)

    results = Results(plan, maps_everywhere)
    unscored = UnscoredYears.of(cases, other_years) if other_years else None
    families = _sum_days(plan, unscored)
    while families:
        families.pop(0).finish(results)  # each one's sums are freed before the next makes its maps
    left_out = {
        f"{what}_left_out": len(np.unique(np.concatenate([forecast[dim] for forecast in forecasts.values()])))
        - cases.observations.sizes[dim]
        for what, dim in {"starts": "init_time", "leads": "lead"}.items()
    }
    climate = {*cases.observations.indexes["init_time"].year, *(unscored.years if unscored else ())}
    return results.dataset().assign_attrs(left_out, climate_years=format_years(climate))


def _sum_days(plan: ScoringPlan, unscored: UnscoredYears | None) -> list[PointSums | EventSums | PatternSums | Example]:
    """One pass over the inputs. A start day has all its years at hand, which anomalies and quantiles need."""
    cases = plan.cases
    band = plan.band
    points = PointSums(plan)
    events = EventSums(plan)
    patterns = PatternSums(plan)
    example = Example(plan)
    seconds = cases.seconds
    blocks = [plan.bootstrap.block_of_start[starts] for starts in cases.start_days]
    other_years = [len(others) for others in unscored.of_day] if unscored else [0] * len(blocks)

    def add_days(days: list[int]) -> None:
        starts = np.column_stack([cases.start_days[day] for day in days])
        observed = band.read(cases.observations.variable, starts)[:, 0]
        lengths = seconds[starts]
        if unscored and other_years[days[0]]:
            others = np.column_stack([unscored.of_day[day] for day in days])
            observed = joined(observed, band.read(unscored.observed.variable, others)[:, 0])
            lengths = np.concatenate([lengths, unscored.observed["seconds"].values[others]])
        ensembles = [band.read(forecast.variable, starts) for forecast in cases.forecasts.values()]
        example.consider(starts, observed, ensembles)
        patterns.begin_days(starts)
        for tile in band.tiles(starts, blocks[days[0]], observed, lengths, ensembles):
            for family in (points, events, patterns):
                family.add(tile)
        patterns.end_days(blocks[days[0]])

    groups = days_together(blocks, other_years, cases.sizes, cases.leads, math.prod(band.grid))
    for days in track(groups, "Scoring", len(groups)):
        add_days(days)
    return [points, events, patterns, example]
