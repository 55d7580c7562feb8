"""What `inspect` understands of a set of files, which may mix forecasts, observations and static fields."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from poet_hpc.config.reading import DEFAULTS, ReadOptions
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.forecast_arrays import grid_of
from poet_hpc.fields.grids import Grid, is_global
from poet_hpc.fields.names import kind_of
from poet_hpc.fields.periods import Period, date_text, month_of, month_start
from poet_hpc.fields.regridding import covered_part
from poet_hpc.fields.wording import in_words
from poet_hpc.ingest.assembly.describing import default_units, describe
from poet_hpc.ingest.assembly.gaps import absent_starts, mark_empty_fields, missing_dates, what_it_holds
from poet_hpc.ingest.assembly.grid_maps import at_stations, forecast_maps
from poet_hpc.ingest.assembly.plan import Plan, guesses_about, make_plan
from poet_hpc.ingest.assembly.scaling import UnitsMisfitError
from poet_hpc.ingest.assembly.series import StepSeries
from poet_hpc.ingest.blocks import Block, Contents, sources_of
from poet_hpc.ingest.catalogue import scan, select
from poet_hpc.ingest.forecasts import member_counts, one_form
from poet_hpc.ingest.formats.sources import Sources, as_list, tables_in
from poet_hpc.ingest.formats.tables import UNNAMED
from poet_hpc.ingest.hints import Hints
from poet_hpc.ingest.meaning.wind import components_of
from poet_hpc.ingest.observations import match_observations, own_grid
from poet_hpc.ingest.static import is_mask

CLEARLY_FINER = 1.4  # the ratio of spacings at which a grid has twice as many points


@dataclass
class Survey:
    forecasts: list[Block] = field(default_factory=list)
    observations: list[Block] = field(default_factory=list)
    static: list[Block] = field(default_factory=list)
    plan: Plan | None = None
    opened: xr.Dataset | None = None  # the complete starts
    target: str = ""  # the field that is most likely to be corrected
    misfits: dict[str, dict[str, list[str]]] = field(default_factory=dict)  # by key and field, units that would fit
    lacks_observations: bool = False  # for some of the starts
    common_members: int | None = None  # if the ensemble is larger at one end of the record than at the other
    has_finer_observations: bool = False
    needs_observed_places: bool = False  # results belong on the observations' grid
    lines: list[str] = field(default_factory=list)

    def add(self, label: str, *texts: str) -> None:
        rows = [row for text in texts for row in text.splitlines()]
        self.lines += [f"  {label if index == 0 else '':<10} {row}" for index, row in enumerate(rows)]


def _has_members_or_steps(block: Block) -> bool:
    if len(block.members) > 1 or block.members[0] > 0:
        return True
    is_later = np.any((block.end if block.begin is None else block.begin) > block.start)
    return block.timing == "forecast" and bool(is_later or len(np.unique(block.start)) < len(block.start))


def _is_forecast(block: Block, certain: list[Block]) -> bool:
    """A lone member may be a control forecast or an analysis. The forecasts beside it, or its times, say which."""
    if block.tables:
        return False
    if _has_members_or_steps(block):
        return True
    if certain:
        return any(block.timing == other.timing and np.isin(block.start, other.start).all() for other in certain)
    lengths = np.unique(np.unique(block.start, return_counts=True)[1])
    return len(lengths) == 1 and lengths[0] > 1 and bool(np.max(block.end - block.start) <= 62 * DAY)


def _by_name(blocks: list[Block]) -> dict[str, list[Block]]:
    named: dict[str, list[Block]] = {}
    for block in blocks:
        named.setdefault(block.name, []).append(block)
    return named


def _listed(values: list[str]) -> str:
    return ", ".join(values if len(values) <= 8 else [*values[:3], "...", values[-1]])


def _dates(times: np.ndarray) -> str:
    return f"{len(times)}: {_listed([date_text(time) for time in [*times[:8], *times[8:][-1:]]])}"


def _absent_times(times: np.ndarray) -> list[str]:
    if len(times) > 1 and np.diff(times).min() >= 28 * DAY and np.any(np.diff(times) % (7 * DAY)):
        times = np.unique(month_start(month_of(times)))  # monthly means are stamped anywhere in their months
    absent = missing_dates(times)
    return [f"no file has {some_of([date_text(time) for time in absent])}"] if len(absent) else []


def _describe_fields(survey: Survey, heading: str, blocks: list[Block]) -> None:
    survey.lines.append(f"{heading}: {sources_of(blocks)}")
    variables = []
    for name, field_blocks in _by_name(blocks).items():
        file_names = sorted({block.variable for block in field_blocks} - {name})
        units = " or ".join(dict.fromkeys(block.units or "no units" for block in field_blocks))
        is_total = field_blocks[0].holds_totals and field_blocks[0].units
        as_rate = f", totals read as {default_units(name, field_blocks)}" if is_total else ""
        variables.append(f"{name} ({units}{as_rate})" + (f", from '{some_of(file_names)}'" if file_names else ""))
    survey.add("variables", *variables)
    grids = {str(b.grid) + (" (global)" if is_global(b.grid.ordered.longitude) else ""): 0 for b in blocks}
    survey.add("stations" if at_stations(blocks[0].grid) else "grid", *grids)


def _plan(survey: Survey, chosen: dict[str, list[Block]], options: ReadOptions) -> Plan:
    hints = Hints.for_forecasts(options)
    try:
        return make_plan(chosen, options, hints)
    except UserError:
        if options.period:
            raise
        fields = {name: StepSeries(field_blocks, None, hints) for name, field_blocks in chosen.items()}
        periods = [series.own_period() for series in fields.values()]
        if len(set(periods)) == 1 and periods[0]:
            raise
    examples = dict(zip(periods[::-1], list(fields)[::-1], strict=True))
    survey.add("steps", *(what_it_holds(name, fields[name]) for name in examples.values()))
    longest = max(int(np.max(block.end - block.start)) for field_blocks in chosen.values() for block in field_blocks)
    period = "month" if Period(months=1) in periods else "7d" if longest >= 14 * DAY else "1d"
    survey.add("period", f"differs between steps or fields, so data.period must be set; with {period}:")
    return make_plan(chosen, options.model_copy(update={"period": period}), hints)


def _add_problem(survey: Survey, error: UserError, key: str, name: str) -> None:
    survey.add("PROBLEM", str(error))
    if isinstance(error, UnitsMisfitError):
        survey.misfits.setdefault(key, {})[name] = error.candidates


def _try_reading(survey: Survey, field: xr.DataArray, key: str) -> None:
    """Read one field from the middle of the record, since units that do not fit show only in the values."""
    try:
        field.isel(
            {dim: size // 2 for dim, size in field.sizes.items() if dim in ("init_time", "member", "lead")}
        ).load()
    except UserError as error:
        _add_problem(survey, error, key, str(field.name))


def _describe_meaning(survey: Survey, plan: Plan, options: ReadOptions) -> None:
    try:
        described = {
            name: describe(name, field_blocks, plan.period, plan.starts, options)
            for name, field_blocks in plan.fields.items()
        }
    except UserError as error:
        survey.add("PROBLEM", str(error))
        return
    for name, description in described.items():
        survey.add(name, *in_words(description))
    survey.add("guesses", *guesses_about(plan.fields))
    if not (is_complete := plan.gaps[0]).any():
        return
    try:
        complete = replace(plan, starts=plan.starts[is_complete])
        hints = Hints.for_forecasts(options)
        fields = {name: series.blocks for name, series in plan.fields.items()}
        grid, maps = forecast_maps(
            fields, survey.target if survey.target in fields else next(iter(fields)), options.grid
        )
        if not survey.observations and all(block.is_indexed_by_field for block in plan.blocks):
            return  # the units of GRIB are those of its tables, and its index alone is quicker to read
        survey.opened = one_form(complete, described, grid, maps, hints)
    except UserError as error:
        survey.add("PROBLEM", str(error))
        return
    for opened in survey.opened.values():
        _try_reading(survey, opened, "units")


def _with_common_members(survey: Survey, plan: Plan) -> Plan:
    """An ensemble changes its size for good, so two starts at each end of the record tell that from a gap."""
    if len(plan.starts) < 4 or len(plan.members) == 1:
        return plan
    first, second, penultimate, last = member_counts(plan, plan.starts[[0, 1, -2, -1]]).tolist()
    if not (first == second != penultimate == last and first and last):
        return plan
    survey.common_members = min(first, last)
    survey.add("size", f"{first} members at first and {last} at last, so data.members must be {survey.common_members}")
    return plan.narrowed(plan.leads, plan.members, survey.common_members)


def _describe_forecasts(survey: Survey, options: ReadOptions) -> None:
    blocks = survey.forecasts
    _describe_fields(survey, "Forecasts", blocks)
    survey.add("starts", _dates(np.unique(np.concatenate([block.start for block in blocks]))))
    holes = absent_starts(blocks)
    members = np.unique(
        np.concatenate([b.members[b.members >= 0] for b in blocks if not b.derived] or [blocks[0].members])
    )
    survey.add("members", f"{len(members)}: {_listed([str(member) for member in members])}")
    if 0 < members[-1] - members[0] + 1 - len(members) < len(members):
        holes.append(
            f"no file has member {some_of(np.setdiff1d(np.arange(members[0], members[-1]), members).tolist())}"
        )
    try:
        chosen = select(Contents(blocks), _by_name(blocks), Hints.for_forecasts(options))
        if options.skip_incomplete:
            for field_blocks in chosen.values():
                mark_empty_fields(field_blocks)
        plan = survey.plan = _plan(survey, chosen, options)
    except UserError as error:
        survey.add("gaps", *holes)
        survey.add("PROBLEM", str(error))
        return
    meaning = "instantaneous" if plan.period.is_instant else f"each the end of a period of {plan.period}"
    if plan.period.months:
        meaning = f"{plan.period.months}-month means, each ending in that month; 1 is the start month"
    leads = _listed([f"{lead:g}" for lead in plan.leads])
    survey.add("leads", f"{len(plan.leads)}: {leads} {plan.period.lead_units} ({meaning})")
    plan = _with_common_members(survey, plan)
    survey.add("gaps", *(plan.gaps[1] + holes or ["none"]))
    _describe_meaning(survey, plan, options)


def _likely_target(survey: Survey) -> str:
    """A field that is observed too, as it is or as a wind speed. Of several, temperature."""
    names = list(_by_name(survey.forecasts))
    observed = {kind_of(block.name): block.name for block in survey.observations}
    names += [name for name in observed.values() if components_of(name) and set(components_of(name)) <= set(names)]
    return max(names, key=lambda name: (kind_of(name) in observed, name == "t2m"))


def _choose_places(survey: Survey, blocks: list[Block], forecast: xr.DataArray) -> Grid:
    """An ensemble is corrected on its own grid, if finer observations cover that. A single forecast is downscaled."""
    grid = grid_of(forecast)
    observed = blocks[0].grid
    if at_stations(observed, grid):
        served = own_grid(blocks, forecast)
        survey.add("places", f"results are given at {served}")
        return served
    survey.has_finer_observations = 0 < CLEARLY_FINER * observed.spacing <= grid.spacing
    is_covered = covered_part(observed, grid).shape == grid.shape
    survey.needs_observed_places = survey.has_finer_observations and (forecast.sizes["member"] == 1 or not is_covered)
    if not survey.needs_observed_places:
        return grid
    served = own_grid(blocks, forecast)
    survey.add("places", f"with data.places: observations, results are given on {served}")
    return served


def _match(survey: Survey, hints: Hints) -> None:
    """Meet the observations with the forecasts, as `pack` will."""
    if survey.opened is None or survey.target not in survey.opened:
        return
    try:
        contents = Contents(survey.observations, sources=[sources_of(survey.observations)])
        blocks = select(contents, [survey.target], hints)[survey.target]
        forecast = survey.opened[survey.target]
        match = match_observations(blocks, forecast, hints, _choose_places(survey, blocks, forecast))
    except UserError as error:
        _add_problem(survey, error, "observation_units", survey.target)
        return
    survey.lacks_observations = bool(match.gap)
    count = match.observed.sizes["init_time"]
    total = survey.opened.sizes["init_time"]
    survey.add("verify", f"{survey.target} at {count} of {total} starts", match.gap)
    survey.add("guesses", *match.guesses)
    _try_reading(survey, match.observed, "observation_units")


def _describe_observations(survey: Survey, options: ReadOptions) -> None:
    hints = Hints.for_observations(options)
    variables = {(b.source, b.variable) for b in survey.observations}
    is_unnamed = all(block.name == UNNAMED for block in survey.observations)
    # Until now they were read as forecasts are.
    with suppress(UserError):
        files = list(dict.fromkeys(file for block in survey.observations for file in block.files))
        again = scan(files, hints, unnamed=survey.target or UNNAMED).blocks
        survey.observations = [
            b for b in again if b.tables or (b.source, b.variable) in variables
        ] or survey.observations
    blocks = survey.observations
    _describe_fields(survey, "Observations", blocks)
    if is_unnamed and survey.target:
        remedy = 'Say which with --set "observation_units={FIELD: UNITS}"'
        survey.add("guesses", f"the values have no name, and are taken to be of {survey.target}. {remedy}.")
    if any(block.tables and block.name == survey.target and not block.units for block in blocks):
        survey.misfits["observation_units"] = {survey.target: []}
    times = np.unique(np.concatenate([b.end if b.begin is None else b.begin for b in blocks]))
    survey.add("times", _dates(times))
    periods = {Period.spanned(block.begin, block.end) for block in blocks if block.begin is not None}
    survey.add("means over", *(str(period or "uneven periods") for period in periods))
    survey.add("gaps", *(_absent_times(times) or ["none"]))
    _match(survey, hints)


def survey_files(sources: Sources, options: ReadOptions = DEFAULTS) -> Survey:
    """Gaps are reported, not raised. Only sources of which nothing can be read are refused."""
    hints = Hints.for_forecasts(options)
    unnamed = next(iter(options.observation_units), UNNAMED)
    contents = scan(sources, replace(hints, names=options.observation_names | options.names), unnamed)
    survey = Survey()
    certain = list(filter(_has_members_or_steps, contents.blocks))
    for block in contents.blocks:
        if block.is_static or is_mask(block) or (block.name == "z" and len(block.end) == 1):
            survey.static.append(block)
        else:
            (survey.forecasts if _is_forecast(block, certain) else survey.observations).append(block)
    if survey.forecasts:
        survey.target = _likely_target(survey)
        _describe_forecasts(survey, options)
    if survey.observations:
        _describe_observations(survey, options)
    if survey.static:
        _describe_fields(survey, "Static fields", survey.static)
    survey.lines += [f"Not read: {refusal}" for refusal in dict.fromkeys(contents.refusals.values())]
    if not survey.observations:
        folders = [Path(source) for source in as_list(sources) if isinstance(source, str | Path)]
        for table in (table for folder in folders for table in tables_in(folder)):
            survey.lines.append(f"Not read: {table}. A table beside other data is read only if you name it.")
    return survey
