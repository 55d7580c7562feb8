"""Forecasts in the one form."""

import logging
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from poet_hpc.config.reading import DEFAULTS, ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.forecast_arrays import DRAWS, PERIOD_START, description_of, grid_of
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.periods import Period, Years, to_dates
from poet_hpc.ingest.assembly.describing import describe
from poet_hpc.ingest.assembly.field_reader import FieldReader, lazy_variable
from poet_hpc.ingest.assembly.gaps import absent_starts, leading_members, mark_empty_fields, may_have_empty_fields
from poet_hpc.ingest.assembly.grid_maps import Maps, at_stations, forecast_maps, has_points_of
from poet_hpc.ingest.assembly.plan import Plan, guesses_about, make_plan, without_gaps
from poet_hpc.ingest.blocks import Block, TeamLike, sources_of
from poet_hpc.ingest.catalogue import scan, select
from poet_hpc.ingest.formats.netcdf import close_files
from poet_hpc.ingest.formats.sources import Sources
from poet_hpc.ingest.hints import Hints

log = logging.getLogger(__name__)


def _draws(blocks: Sequence[Block]) -> int:
    draws, *others = sorted({block.draws for block in blocks})
    if others:
        raise UserError(
            f"{sources_of(blocks)}: some have {draws} draw(s) for each raw member, and some {others[0]}. "
            "Give predictions that were made with the same --draws."
        )
    return draws


def one_form(
    plan: Plan,
    described: Mapping[str, Description],
    grid: Grid,
    maps: Mapping[str, Maps],
    hints: Hints,
    is_real_time: bool = False,
) -> xr.Dataset:
    """The lazy Dataset of a plan without gaps."""
    begin, end = plan.period.bounds(plan.starts, plan.leads)
    variables = {}
    for name, series in plan.fields.items():
        reader = FieldReader(series, described[name], maps[name], hints, is_real_time)
        variables[name] = lazy_variable(reader, plan.starts, plan.members, begin, end, grid)
        if (draws := _draws(series.blocks)) > 1:
            variables[name].attrs[DRAWS] = draws
        if len(plan.members) == 1 and series.repeats_steps:
            # Members that nothing numbers would clash only later, after the caller has counted one.
            variables[name][0, 0, 0].load()
    coords = {
        "init_time": to_dates(plan.starts),
        "member": plan.members,
        "lead": ("lead", plan.leads, {"units": plan.period.lead_units}),
        **grid.coords(),
        "period_start": (("init_time", "lead"), to_dates(begin)),
        "period_end": (("init_time", "lead"), to_dates(end)),
        "valid_time": (("init_time", "lead"), to_dates(begin), {"long_name": PERIOD_START}),
    }
    dataset = xr.Dataset(variables, coords, {"period": str(plan.period), "sources": sources_of(plan.blocks)})
    dataset.set_close(close_files)
    return dataset


def with_own_spacings(described: Mapping[str, Description], plan: Plan, grid: Grid) -> dict[str, Description]:
    """Note which fields come on another grid, so that a model can ask the same of later forecasts."""
    noted = dict(described)
    for name, series in plan.fields.items():
        if not (at_stations(grid) or has_points_of(series.blocks[0].grid, grid)):
            noted[name] = described[name].model_copy(update={"own_spacing": series.blocks[0].grid.spacing})
    return noted


def log_doubts(plan: Plan, years: Years | None) -> None:
    for guess in guesses_about(plan.fields):
        log.warning("%s", guess)
    for line in absent_starts(plan.blocks, years):
        log.warning("%s.", line)


def _note_long_extreme(field: Description, period: Period) -> None:
    is_long = period.months or period.seconds > DAY
    if is_long and field.statistic in ("maximum", "minimum") and field.sources["statistic"] != "setting":
        log.info(
            "%s is the %s of each whole period. For the mean of its days, set data.statistic: {%s: mean_daily_%s}.",
            *(field.name, field.statistic) * 2,
        )


def member_counts(plan: Plan, starts: np.ndarray) -> np.ndarray:
    """How many of the first members each of these starts has whole. A member that is padded with NaN is not there."""
    for series in plan.fields.values():
        if may_have_empty_fields(series.blocks, starts):
            mark_empty_fields(series.blocks, starts)
    return leading_members(plan.fields, plan.period, starts, plan.members, plan.leads)


def common_members(
    sources: Sources,
    fields: Sequence[str],
    options: ReadOptions,
    years: Years | None,
    fewest: int | None,
    team: TeamLike | None = None,
) -> int:
    """How many of the first members to take, so that the starts of these years make one ensemble.

    That is as many as all have. The ensemble may change its size, if it never has under `fewest`. With
    `skip_incomplete`, a few starts are given up if that keeps more members in all.
    """
    hints = Hints.for_forecasts(options)
    plan = make_plan(select(scan(sources, hints, years=years, team=team), fields, hints), options, hints, years)
    counts = member_counts(plan, plan.starts)
    needed = max(1, min(fewest or len(plan.members), counts.max()))
    without_gaps(plan.narrowed(plan.leads, plan.members, needed), options.skip_incomplete)
    sizes = np.unique(counts[counts >= needed]).tolist()
    size = max(sizes, key=lambda size: size * np.sum(counts >= size)) if options.skip_incomplete else sizes[0]
    if size < counts.max():
        text = "%s: some starts have up to %d members. The first %d are corrected and scored."
        log.info(text, sources_of(plan.blocks), counts.max(), size)
    return size


def open_forecasts(
    sources: Sources,
    fields: Sequence[str] | None = None,
    options: ReadOptions = DEFAULTS,
    *,
    target: str | None = None,
    years: Iterable[int | str] | None = None,
    members: int | None = None,
    like: xr.Dataset | None = None,
    team: TeamLike | None = None,
) -> xr.Dataset:
    """Open files, patterns, folders or xarray objects as one lazy Dataset. `description_of` tells what a field is.

    `fields` defaults to all that are found, `years` selects by start, and `members` takes the first so many.
    All are brought to the grid of the `target`, by default the first. With `like`, the result has its leads, period,
    grid, units and statistics. Gaps raise a UserError here; bad values are met when they are read. The processes of a
    `team`, which must all make this call, share the work of indexing.
    """
    hints = Hints.for_forecasts(options)
    years = None if years is None else list(years)
    contents = scan(sources, hints, unnamed=fields[0] if fields else "value", years=years, team=team)
    if fields is None:
        dated = [block for block in contents.blocks if not block.is_static]
        fields = list(dict.fromkeys(block.name for block in dated or contents.blocks))
        for refusal in contents.refusals.values():
            log.warning("Not read: %s", refusal)
    chosen = select(contents, fields, hints)
    grid, maps = forecast_maps(chosen, target or fields[0], options.grid, None if like is None else grid_of(like))
    if like is not None:
        options = options.model_copy(update={"period": like.attrs["period"], "leads": like["lead"].values.tolist()})
    if options.skip_incomplete:
        for field_blocks in chosen.values():
            mark_empty_fields(field_blocks)
    plan = make_plan(chosen, options, hints, years, members)
    patterns = {} if like is None else {name: description_of(like[name]) for name in fields if name in like}
    described = {
        name: describe(name, series, plan.period, plan.starts, options, patterns.get(name))
        for name, series in plan.fields.items()
    }
    if like is None and not options.grid:
        described = with_own_spacings(described, plan, grid)
    log_doubts(plan, years)
    plan = without_gaps(plan, options.skip_incomplete)
    for field in described.values() if like is None else ():
        _note_long_extreme(field, plan.period)
    return one_form(plan, described, grid, maps, hints)
