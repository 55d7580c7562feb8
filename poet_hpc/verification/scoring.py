"""Score ensembles side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.fields.forecast_arrays import description_of
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.progress import track
from poet_hpc.scores.bootstrap import Bootstrap
from poet_hpc.scores.events import choose_events
from poet_hpc.scores.limits import Threshold
from poet_hpc.scores.regions import region_weights
from poet_hpc.verification.cases import common_cases
from poet_hpc.verification.results import Plan, Results
from poet_hpc.verification.sums.events import EventSums
from poet_hpc.verification.sums.example import Example
from poet_hpc.verification.sums.patterns import PatternSums
from poet_hpc.verification.sums.points import PointSums
from poet_hpc.verification.tiles import Band


def score(
    forecasts: Mapping[str, xr.DataArray],
    observations: xr.DataArray,
    *,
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
    latitude, longitude = observations["latitude"].values, observations["longitude"].values
    band = Band((len(latitude), len(longitude)), team)
    regions = {name: band.of(weights) for name, weights in region_weights(latitude, longitude, land_sea_mask).items()}
    position = None if reference is None else list(forecasts).index(reference)
    plan = Plan(cases, band, regions, events, Bootstrap.of(cases.starts, seed), position, seed)

    results = Results(plan, maps_everywhere)
    families = _sum_days(plan)
    while families:
        families.pop(0).finish(results)  # each one's sums are freed before the next makes its maps
    left_out = {
        f"{what}_left_out": len(np.unique(np.concatenate([forecast[dim] for forecast in forecasts.values()])))
        - cases.observations.sizes[dim]
        for what, dim in {"starts": "init_time", "leads": "lead"}.items()
    }
    return results.dataset().assign_attrs(left_out)


def _sum_days(plan: Plan) -> list[PointSums | EventSums | PatternSums | Example]:
    """One pass over the inputs. A start day has all its years at hand, which anomalies and quantiles need."""
    cases, band = plan.cases, plan.band
    points, events, patterns, example = PointSums(plan), EventSums(plan), PatternSums(plan), Example(plan)

    def add_day(starts: np.ndarray) -> None:
        observed = band.read(cases.observations.variable, starts)[:, 0]
        ensembles = [band.read(forecast.variable, starts) for forecast in cases.forecasts.values()]
        example.consider(starts, observed, ensembles)
        patterns.begin_day(starts)
        for tile in band.tiles(starts, observed, ensembles):
            for family in (points, events, patterns):
                family.add(tile)
        patterns.end_day()

    for starts in track(cases.start_days, "Scoring", len(cases.start_days)):
        add_day(starts)
    return [points, events, patterns, example]
