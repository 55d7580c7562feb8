"""Observations of a forecast's periods, on its grid or at other places."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from poet_hpc.config.reading import DEFAULTS, ReadOptions
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.description import Description
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.forecast_arrays import description_of, grid_of
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.periods import Period, date_text, to_dates, to_seconds, year_of
from poet_hpc.fields.places import Places
from poet_hpc.fields.regridding import reached_part
from poet_hpc.fields.units import conversion, per_second
from poet_hpc.fields.wording import hours_in_words
from poet_hpc.ingest.assembly.field_reader import FieldReader, lazy_variable
from poet_hpc.ingest.assembly.grid_maps import at_stations, map_onto, one_on_each_grid
from poet_hpc.ingest.assembly.plan import guesses_about
from poet_hpc.ingest.assembly.series import StepSeries
from poet_hpc.ingest.assembly.station_maps import require_coordinates, served_stations
from poet_hpc.ingest.blocks import Block, TeamLike, sources_of
from poet_hpc.ingest.catalogue import NoSuchYearsError, scan, select
from poet_hpc.ingest.formats.sources import Sources
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.observed_stamps import AmbiguousStampsError

log = logging.getLogger(__name__)

SHORTEST_LOOSE_PERIOD = 7 * DAY  # of which gauge days that are some hours out still make up over nine tenths


@dataclass(frozen=True)
class OtherYears:
    """The rest of the record that observations were taken from, as their climate."""

    reader: FieldReader
    leads: np.ndarray
    grid: Grid

    @property
    def years(self) -> range:
        """In which a start may be covered."""
        table = self.reader.series.table
        return range(int(year_of(table["begin"].min())) - 1, int(year_of(table["end"].max())) + 1)

    def at(self, dates: np.ndarray) -> xr.DataArray:
        """The lazy observations of the same leads, for those of these starts that the record covers."""
        starts = to_seconds(dates)
        begin, end = Period.parse(self.reader.wanted.period).bounds(starts, self.leads)
        keep = self.reader.series.covers(starts, begin, end).all(axis=1)
        starts = starts[keep]
        begin = begin[keep]
        end = end[keep]
        # An impossible value in a year that is not scored is no reason to stop.
        variable = lazy_variable(self.reader.forgiving(), starts, np.zeros(1, np.int64), begin, end, self.grid)
        coords = {"init_time": to_dates(starts), "seconds": (("init_time", "lead"), end - begin)}
        return xr.DataArray(variable.isel(member=0), coords)


@dataclass(frozen=True)
class Match:
    """The observations of the starts that they cover."""

    observed: xr.DataArray
    guesses: list[str]
    gap: str  # what they do not cover, if anything
    other_years: OtherYears


def _series(
    blocks: Sequence[Block], hints: Hints, starts: np.ndarray, begin: np.ndarray, end: np.ndarray
) -> StepSeries:
    period = Period.spanned(begin, end) or Period(int((end - begin).min()))
    try:
        return StepSeries(blocks, period, hints)
    except AmbiguousStampsError:
        readings = {
            stamp: StepSeries(blocks, period, replace(hints, stamp=stamp)) for stamp in ("start", "middle", "end")
        }
        fitting = [stamp for stamp, series in readings.items() if series.covers(starts, begin, end).all()]
        if len(fitting) != 1:
            raise
        readings[fitting[0]].guesses.append(
            f"each time is taken to mark the {fitting[0]} of its mean, as only that covers the forecasts "
            f"({hints.key('stamp')})"
        )
        return readings[fitting[0]]


def _uncovered_text(series: StepSeries, begin: np.ndarray, end: np.ndarray) -> str:
    periods = np.unique(np.column_stack([begin, end]), axis=0)
    listed = some_of([" to ".join(dict.fromkeys(map(date_text, period))) for period in periods], 12)
    held = ""
    if len(series.table):
        own = series.own_period()
        held = (
            f" They run from {date_text(series.table['begin'].min())} to {date_text(series.table['end'].max())}"
            f"{f', as means over {own}' if own and not own.is_instant else ''}."
        )
    return (
        f"{sources_of(series.blocks)}: the observations of {series.name} do not cover {len(periods)} of the "
        f"forecasts' periods: {listed}.{held}"
    )


def _clash_of_hours(series: StepSeries, starts: np.ndarray, end: np.ndarray) -> str:
    """For daily observations, and periods that end at another time of day."""
    observed_hours, forecast_hours = (tuple(np.unique(times % DAY) / HOUR) for times in (series.table["end"], end))
    if len(observed_hours) != 1 or observed_hours == forecast_hours:
        return ""
    stamped = {tuple(np.unique(block.end % DAY) / HOUR) for block in series.blocks if block.begin is None}
    if stamped == {forecast_hours}:
        return (
            f"The observations are dated {hours_in_words(forecast_hours)}, when the forecasts' periods end too. "
            "If their days begin or end at that time, say which with data.observation_stamp: start or end."
        )
    leads = (end[0] - starts[0]) / HOUR
    leads = np.unique(leads + (observed_hours[0] - end[0] % DAY / HOUR) % 24)
    advice = "Give observations for parts of a day"
    if len(np.unique(starts % DAY)) == 1:
        advice += (
            "; or, if the forecasts have those steps, take periods that end with the observed days: "
            f"data.leads: [{', '.join(f'{lead:g}' for lead in leads[: -1 if len(leads) > 1 else None])}]"
        )
    return (
        f"The forecasts start at {hours_in_words(tuple(np.unique(starts % DAY) / HOUR))} and their periods end at "
        f"{hours_in_words(forecast_hours)}, but the observations are daily, and end at "
        f"{hours_in_words(observed_hours)}. {advice}."
    )


def _remedy(series: StepSeries, starts: np.ndarray, begin: np.ndarray, end: np.ndarray) -> str:
    """For observations that cover no start: their periods may be cut differently, rather than missing."""
    own = series.own_period()
    wanted = Period.spanned(begin, end)
    lengths = np.unique(series.table["end"] - series.table["begin"]) / DAY
    if wanted and wanted.seconds and len(lengths) > 1 and lengths.min() > 1:
        return (
            f"Each covers {lengths.min():g} to {lengths.max():g} days, which make no periods of {wanted}. "
            "Give daily observations, or set data.period: month."
        )
    if own is None or wanted is None:
        return "Add the missing observations."
    if clash := _clash_of_hours(series, starts, end):
        return clash
    if own != wanted and any(block.begin is None for block in series.blocks):
        return (
            f"Add the missing observations, or if each of these covers {wanted}, set data.observation_period: {wanted}."
        )
    return "Add the missing observations."


def _prepare(block: Block, wanted: Description) -> None:
    if block.timing == "none":
        raise UserError(
            f"{block.source}: '{block.variable}' has no dates. "
            "If a coordinate holds them, name it with data.observation_names: {valid_time: NAME}."
        )
    if len(block.members) > 1:
        raise UserError(
            f"{block.source}: '{block.variable}' has {len(block.members)} members, and observations have one "
            "value for each time. Is it a forecast? Otherwise give its mean or one member."
        )
    block.members = np.zeros(1, np.int64)
    is_unknown = block.statistic is None and not block.quantity.name
    if is_unknown and block.units and conversion(per_second(block.units), wanted.units):
        block.statistic = "total"  # of a quantity that is not in the table, whose forecasts are totals too


def own_grid(blocks: Sequence[Block], forecast: xr.DataArray) -> Grid:
    """The part of the observations' grid that the forecast can serve."""
    stored = blocks[0].grid.ordered
    grid = grid_of(forecast)
    if at_stations(stored):
        return served_stations(blocks, grid)
    if at_stations(grid):
        return grid
    served = reached_part(grid, stored)
    if 0 in served.shape:
        raise UserError(
            f"{blocks[0].source}: its grid ({stored}) has no point in or near the forecast's ({grid}). "
            "Give observations of the forecast's area."
        )
    if served.shape != stored.shape:
        rows, columns = np.subtract(stored.shape, served.shape)
        text = "%s: %d row(s) and %d column(s) lie more than a grid step outside the forecast's area, and are left out."
        log.info(text, sources_of(blocks), rows, columns)
    return served.ordered


def match_observations(blocks: Sequence[Block], forecast: xr.DataArray, hints: Hints, grid: Grid) -> Match:
    wanted = description_of(forecast)
    require_coordinates(grid, "The forecast")
    for block in blocks:
        _prepare(block, wanted)
    starts = to_seconds(forecast["init_time"].values)
    begin, end = (
        to_seconds(forecast[key].transpose("init_time", "lead").values) for key in ("period_start", "period_end")
    )
    series = _series(blocks, hints, starts, begin, end)
    if (end - begin).min() >= SHORTEST_LOOSE_PERIOD and not np.any(end % DAY):
        series.move_days_to_midnight()
    if np.array_equal(begin, end) and np.any(series.table["begin"] < series.table["end"]):
        raise UserError(
            f"{sources_of(blocks)}: the observations of {wanted.name} are means, and the forecasts are instantaneous. "
            "If the forecasts are means too, or should be averaged, set data.period."
        )
    maps = {block.grid: map_onto(block, grid, blocks) for block in one_on_each_grid(blocks)}
    reader = FieldReader(series, wanted.model_copy(update={"storage": (), "sample_hours": ()}), maps, hints)

    covered = series.covers(starts, begin, end)
    keep = np.asarray(covered.all(axis=1))
    gap = "" if keep.all() else _uncovered_text(series, begin[~covered], end[~covered])
    if not keep.any():
        raise UserError(f"{gap} {_remedy(series, starts, begin, end)}")
    if gap and (clash := _clash_of_hours(series, starts, end)):
        gap += f" {clash}"
    variable = lazy_variable(reader, starts[keep], np.zeros(1, np.int64), begin[keep], end[keep], grid).isel(member=0)
    coords = {key: coord.variable for key, coord in forecast.coords.items() if "member" not in (key, *coord.dims)}
    coords = {key: coord.isel(init_time=keep, missing_dims="ignore") for key, coord in coords.items()}
    coords |= {name: xr.Variable(*coord) for name, coord in grid.coords().items()}
    observed = xr.DataArray(variable, coords, name=forecast.name, attrs=variable.attrs)
    observed.encoding = variable.encoding | {"labels": {block.label for block in blocks}}
    return Match(observed, guesses_about({wanted.name: series}), gap, OtherYears(reader, forecast["lead"].values, grid))


def open_observations(
    sources: Sources,
    forecast: xr.DataArray,
    options: ReadOptions = DEFAULTS,
    *,
    places: Places | Literal["own", "usual"] | None = None,
    team: TeamLike | None = None,
) -> xr.DataArray:
    """The lazy observations that verify a field of `open_forecasts`: its statistic, on its periods.

    They lie on the forecast's grid; or at `places`, such as a model's `observed_places`; or with "own", on as much of
    their own grid as the forecast can serve. "usual" is their own for stations, and else the forecast's.

    They are (init_time, lead, latitude, longitude), in the forecast's units. A period is NaN where any of its steps
    is. With `skip_incomplete`, starts that are not covered are left out. A `team` shares the work of indexing.
    """
    return _open(sources, forecast, options, places, (), team).observed


def open_with_other_years(
    sources: Sources, forecast: xr.DataArray, options: ReadOptions, years: Iterable[int], team: TeamLike | None = None
) -> tuple[xr.DataArray, OtherYears]:
    """`open_observations`, and the means to ask for the same leads of starts in other `years`."""
    grid = grid_of(forecast)
    places: Literal["usual"] | None = None if at_stations(grid) and not grid.lacks_coordinates else "usual"
    match = _open(sources, forecast, options, places, [year + later for year in years for later in (0, 1)], team)
    return match.observed, match.other_years


def _open(
    sources: Sources,
    forecast: xr.DataArray,
    options: ReadOptions,
    places: Places | Literal["own", "usual"] | None,
    more_years: Sequence[int],
    team: TeamLike | None,
) -> Match:
    hints = Hints.for_observations(options)
    name = str(forecast.name)
    years = np.union1d(*(year_of(to_seconds(forecast[key].values)) for key in ("period_start", "period_end")))
    try:
        contents = scan(sources, hints, unnamed=name, years=[*years.tolist(), *more_years], team=team)
    except NoSuchYearsError:
        contents = scan(sources, hints, unnamed=name, team=team)  # to say what they do cover
    blocks = select(contents, [name], hints)[name]
    if isinstance(places, Places):
        grid = places.grid
    elif places == "own" or (places == "usual" and at_stations(blocks[0].grid)):
        grid = own_grid(blocks, forecast)
    else:
        grid = grid_of(forecast)
    match = match_observations(blocks, forecast, hints, grid)
    for guess in match.guesses:
        log.warning("%s", guess)
    if match.gap and not options.skip_incomplete:
        raise UserError(
            f"{match.gap} Add the missing observations, or leave those starts out with data.skip_incomplete: true."
        )
    if match.gap and forecast.attrs.get("climate_only") != "days":  # of which any will do
        count = forecast.sizes["init_time"]
        outcome = f"{count - match.observed.sizes['init_time']} of {count} starts are left out."
        log.warning(
            "%s %s", match.gap, "The climate goes without them." if "climate_only" in forecast.attrs else outcome
        )
    return match
