"""Forecasts in the one form."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from poet_hpc.config.reading import DEFAULTS, ReadOptions
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.forecast_arrays import PERIOD_START
from poet_hpc.fields.grids import Grid, GridMap, coarsened, conserving, grid_of, picking
from poet_hpc.fields.names import canonical, without_level
from poet_hpc.fields.periods import Period, to_dates, year_of
from poet_hpc.fields.quantities import quantity_of
from poet_hpc.fields.units import RAIN_RATE, is_per_month
from poet_hpc.ingest.assembly.field_reader import FieldReader, Tally, rate_units
from poet_hpc.ingest.assembly.gaps import (
    absent_starts,
    complete_leads,
    find_gaps,
    mark_empty_fields,
    refuse_regions,
    require_leads,
    what_it_holds,
)
from poet_hpc.ingest.assembly.lazy_variable import lazy_variable
from poet_hpc.ingest.assembly.series import Series
from poet_hpc.ingest.blocks import Block, Hints, sources_of
from poet_hpc.ingest.catalogue import Team, lines, scan, select
from poet_hpc.ingest.formats.arrays import close_files
from poet_hpc.ingest.formats.sources import Sources
from poet_hpc.ingest.meaning.totals import holds_totals

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """The axes of the result, and what the sources lack of them."""

    fields: dict[str, Series]
    period: Period
    starts: np.ndarray
    members: np.ndarray
    leads: np.ndarray
    is_complete: np.ndarray
    gaps: list[str]


def guesses_about(fields: Mapping[str, Series]) -> list[str]:
    about: dict[str, list[str]] = {}
    for name, series in fields.items():
        for guess in dict.fromkeys(series.guesses):
            about.setdefault(guess, []).append(name)
    return [f"{sources_of(fields[names[0]].blocks)}: {some_of(names, 4)}: {guess}." for guess, names in about.items()]


def _own_period(fields: Mapping[str, Series]) -> Period:
    periods = {name: series.own_period() for name, series in fields.items()}
    if len(set(periods.values())) == 1 and (period := next(iter(periods.values()))):
        return period
    examples = {str(period or "uneven"): name for name, period in periods.items()}
    raise UserError(
        f"{sources_of(block for series in fields.values() for block in series.blocks)}: the steps do not share one "
        f"period ({', '.join(f'{name}: {period}' for period, name in examples.items())}). "
        "Choose one with data.period, such as 7d."
    )


def _starts(blocks: Sequence[Block], years: Iterable[int] | None) -> np.ndarray:
    starts = np.unique(np.concatenate([np.unique(block.start) for block in blocks]))
    if years is None:
        return starts
    years, held = list(years), year_of(starts)
    if not np.isin(held, years).any():
        raise UserError(
            f"{sources_of(blocks)}: no forecast starts in {format_years(years)}. "
            f"Choose from the years {format_years(held.tolist())}."
        )
    return starts[np.isin(held, years)]


def _members(blocks: Sequence[Block], starts: np.ndarray, count: int | None) -> np.ndarray:
    held = []
    for block in blocks:
        rows = np.flatnonzero(starts[np.searchsorted(starts, block.start) % len(starts)] == block.start)
        held.append(block.members[block.holds(rows, np.arange(len(block.members))).any(axis=0)])
    members = np.unique(np.concatenate(held))
    if count is not None and not 1 <= count <= len(members):
        raise UserError(
            f"{sources_of(blocks)}: {count} members are asked for, and there are {len(members)}. "
            f"Ask for 1 to {len(members)}, or add the files of the others."
        )
    return members[:count]


def make_plan(
    chosen: Mapping[str, list[Block]],
    options: ReadOptions,
    years: Iterable[int] | None = None,
    members: int | None = None,
) -> Plan:
    hints = Hints.for_forecasts(options)
    blocks = [block for its in chosen.values() for block in its]
    if timeless := [block for block in blocks if block.timing == "none"]:
        raise UserError(
            f"{sources_of(timeless)}: '{timeless[0].variable}' has no start date, so it is not a forecast. "
            "If a coordinate holds one, name it with data.names: {init_time: NAME}."
        )
    starts = _starts(blocks, years)
    period = Period.parse(options.period) if options.period else None
    fields = {name: Series(its, period, hints) for name, its in chosen.items()}
    period = period or _own_period(fields)
    if period.is_instant and all(np.all(s.table["begin"] < s.table["end"]) for s in fields.values()):
        raise UserError(
            f"{what_it_holds(*next(iter(fields.items())))}. These are means or totals, and instantaneous values are "
            "needed. Give those, or check data.period."
        )
    leads = period.checked_leads(options.leads) if options.leads else complete_leads(fields, period, starts)
    ids = _members(blocks, starts, members)
    return Plan(fields, period, starts, ids, leads, *find_gaps(fields, period, starts, ids, leads))


def _grid_maps(
    blocks: Sequence[Block], spacing: float | None, like: xr.Dataset | None
) -> tuple[Grid, dict[Grid, GridMap]]:
    if like is not None:
        grid = grid_of(like)
    else:
        grid = coarsened(blocks[0].grid, spacing) if spacing else blocks[0].grid.ordered
    maps = {}
    for stored, block in {block.grid: block for block in reversed(blocks)}.items():
        found = picking(stored, grid)
        is_same = found is not None and stored.ordered.shape == grid.shape
        if spacing and not is_same:
            found = conserving(stored, grid)
        if found is None or not (is_same or spacing or like is not None):
            refuse_regions(blocks)
            other = "is needed" if like is not None or spacing else f"is that of {blocks[0].source}"
            remedy = "Give files that cover it." if spacing else "Give files on one grid, or regrid with data.grid."
            raise UserError(
                f"{block.source}: the grid of {block.name} ({stored}) differs from the one that {other} "
                f"({grid}). {remedy}"
            )
        maps[stored] = found
    return grid, maps


def default_units(name: str, blocks: Sequence[Block]) -> str:
    block = next((block for block in blocks if block.name == canonical(name)), None)
    if block is None:  # geopotential for height, or the reverse
        return "m" if without_level(canonical(name)) == "gh" else "m2 s-2"
    is_amount = holds_totals(block) or is_per_month(quantity_of(block.name), block.units)
    return RAIN_RATE if quantity_of(block.name).is_water and is_amount else rate_units(block)


def open_forecasts(
    sources: Sources,
    fields: Sequence[str] | None = None,
    options: ReadOptions = DEFAULTS,
    *,
    years: Iterable[int] | None = None,
    members: int | None = None,
    like: xr.Dataset | None = None,
    team: Team | None = None,
) -> xr.Dataset:
    """Open files, patterns, folders or xarray objects as one lazy Dataset.

    `fields` defaults to all that are found, `years` selects by start, and `members` takes the first so many.
    With `like`, the result has its leads, period, grid and units. Gaps raise a UserError here; bad values raise one
    when they are read. The processes of a `team`, which must all make this call, share the work of indexing.
    """
    hints, years = Hints.for_forecasts(options), None if years is None else list(years)
    contents = scan(sources, hints, unnamed=fields[0] if fields else "value", team=team)
    if fields is None:
        dated = [block for block in contents.blocks if not block.is_static]
        fields = list(dict.fromkeys(block.name for block in dated or contents.blocks))
        for refusal in contents.refusals.values():
            log.warning("Not read: %s", refusal)
    chosen = select(contents, fields, hints)
    blocks = [block for its in chosen.values() for block in its]
    grid, maps = _grid_maps(blocks, options.grid, like)
    if like is not None:
        options = options.model_copy(update={"period": like.attrs["period"], "leads": like["lead"].values.tolist()})
    if options.skip_incomplete:
        for its in chosen.values():
            mark_empty_fields(its)
    plan = make_plan(chosen, options, years, members)
    for guess in guesses_about(plan.fields):
        log.warning("%s", guess)
    for line in absent_starts(blocks, years):
        log.warning("%s.", line)
    plan = _without_gaps(plan, options)

    begin, end = plan.period.bounds(plan.starts, plan.leads)
    tally, variables = Tally(), {}
    for name, series in plan.fields.items():
        its_maps = {block.grid: maps[block.grid] for block in series.blocks}
        wanted = like[name].attrs.get("units") if like is not None and name in like else None
        reader = FieldReader(name, series, wanted or default_units(name, series.blocks), its_maps, hints, tally)
        variables[name] = lazy_variable(reader, plan.starts, plan.members, begin, end, grid)
    coords = {
        "init_time": to_dates(plan.starts),
        "member": plan.members,
        "lead": ("lead", plan.leads, {"units": plan.period.lead_units}),
        "latitude": ("latitude", grid.latitude, {"units": "degrees_north"}),
        "longitude": ("longitude", grid.longitude, {"units": "degrees_east"}),
        "period_start": (("init_time", "lead"), to_dates(begin)),
        "period_end": (("init_time", "lead"), to_dates(end)),
        "valid_time": (("init_time", "lead"), to_dates(begin), {"long_name": PERIOD_START}),
    }
    dataset = xr.Dataset(variables, coords, {"period": str(plan.period), "sources": sources_of(blocks)})
    dataset.encoding["tally"] = tally
    dataset.set_close(close_files)
    return dataset


def _without_gaps(plan: Plan, options: ReadOptions) -> Plan:
    if not plan.gaps:
        return plan
    if not plan.is_complete.any():
        require_leads(plan.fields, plan.period, plan.starts, plan.leads)
    count = f"{np.sum(~plan.is_complete)} of {len(plan.starts)} starts are incomplete"
    if options.skip_incomplete and plan.is_complete.any():
        log.warning("%s, and are left out:\n%s", count, lines(plan.gaps))
        return replace(plan, starts=plan.starts[plan.is_complete])
    remedy = "Add the missing data, or take fewer members or leads"
    if plan.is_complete.any():
        remedy += ", or leave these starts out with data.skip_incomplete: true"
    elif len(plan.starts) > 1 and sum("lacks member" in gap for gap in plan.gaps) > 1:
        remedy += ". If this is a lagged ensemble, give its members one nominal start"
    raise UserError(f"{count}:\n{lines(plan.gaps)}\n{remedy}.")


def clipped_count(forecasts: xr.Dataset) -> int:
    """How many negative precipitation values reads of this Dataset, or of selections from it, have set to 0."""
    return int(forecasts.encoding.get("tally", Tally()).clipped)
