"""Forecasts for a model: the one place where new files are compared with the contract that training left."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.contract import InputField, Schema
from poet_hpc.fields.description import WIDEST_FAIR_SAMPLING, Description
from poet_hpc.fields.durations import HOUR
from poet_hpc.fields.forecast_arrays import MODEL_KIND, description_of
from poet_hpc.fields.grids import SAME_SPACING, Grid
from poet_hpc.fields.periods import Period, Years, date_text
from poet_hpc.fields.regridding import GridMap, conserving, covered_part, picking, reached_part
from poet_hpc.fields.wording import hours_in_words, steps_in_words
from poet_hpc.ingest.assembly.describing import describe
from poet_hpc.ingest.assembly.gaps import mark_empty_fields, may_have_empty_fields, numbers, what_it_holds
from poet_hpc.ingest.assembly.grid_maps import Maps, at_stations, one_on_each_grid, refuse_regions, resampling
from poet_hpc.ingest.assembly.plan import Plan, make_plan, without_gaps
from poet_hpc.ingest.assembly.station_maps import station_map, warn_of_unknown_stations
from poet_hpc.ingest.blocks import Block, Contents, TeamLike, sources_of
from poet_hpc.ingest.catalogue import lines, scan, select
from poet_hpc.ingest.forecasts import log_doubts, one_form
from poet_hpc.ingest.formats.sources import Sources
from poet_hpc.ingest.hints import Hints

log = logging.getLogger(__name__)

MOST_REAL_TIME_STARTS = 8  # more are an archive, in which a fault is worth stopping for
STORAGE_KEYS = ("units", "stamp", "accumulation", "statistic")  # which a description records, with their sources


@dataclass(frozen=True)
class Needs:
    """What a kind of model cannot do without."""

    all_points: bool
    all_leads: bool


def _refusal(blocks: Iterable[Block], problem: str, model: str, files: str, remedy: str) -> UserError:
    return UserError(f"{sources_of(blocks)}: {problem}.\n  the model: {model}\n  the files: {files}\n{remedy}")


def _own_spacing(field: InputField) -> float:
    return field.description.own_spacing if field.description else 0.0


def _common_area(chosen: Mapping[str, list[Block]], contract: Schema, needs: Needs) -> Grid:
    """The model's points that the files of every field cover."""
    whole = grid = contract.forecast_places.grid
    if at_stations(whole, *(block.grid for blocks in chosen.values() for block in blocks)):
        return whole
    takes_any_part = not (needs.all_points or contract.observed_places)
    for field in contract.fields:
        for block in one_on_each_grid(chosen[field.name]):
            is_interpolated = _own_spacing(field) and not block.grid.is_finer_than(whole)
            grid = (reached_part if is_interpolated else covered_part)(block.grid, grid)
            if 0 in grid.shape or not (takes_any_part or grid.shape == whole.shape):
                refuse_regions(chosen[field.name])
                remedy = "Give files that cover the model's area."
                if 0 not in grid.shape and not contract.observed_places:
                    remedy += " This kind of model needs all of it; `bias`, `qm` and `mbm` take any part."
                problem = f"the grid of {block.name} does not cover the model's"
                raise _refusal([block], problem, str(whole), str(block.grid), remedy)
    if grid.shape == whole.shape:
        return whole
    sources = sources_of(block for blocks in chosen.values() for block in blocks)
    log.warning("%s: only a part of the model's area is there, and is corrected: %s.", sources, grid.ordered)
    return grid.ordered


def _as_resampled_in_training(block: Block, grid: Grid, spacing: float) -> GridMap:
    """For an input that came on a grid of its own, of this `spacing`."""
    if block.grid.spacing > SAME_SPACING * max(spacing, grid.spacing):
        problem = f"the grid of {block.name} is coarser than that of training"
        trained = f"a spacing of {spacing:.3g} degrees"
        raise _refusal([block], problem, trained, str(block.grid), "Retrieve it on the grid that training had.")
    is_as_trained = 1 / SAME_SPACING <= block.grid.spacing / spacing <= SAME_SPACING
    if not (is_as_trained or block.is_own):
        text = "%s: %s has a spacing of %.3g degrees; training had %.3g. Its detail may differ a little."
        log.warning(text, block.source, block.name, block.grid.spacing, spacing)
    return resampling(block, grid, [block])


def _agree_on_grid(block: Block, grid: Grid, contract: Schema, is_regridded: bool) -> GridMap:
    """A grid that lacks the model's points is averaged onto them if it is finer, and refused if it is coarser."""
    picked = picking(block.grid, grid)
    if picked and not (is_regridded and block.grid.ordered.shape != grid.shape):
        return picked
    whole = Grid(np.array(contract.latitude), np.array(contract.longitude))
    is_fine_enough = is_regridded or block.grid.spacing <= SAME_SPACING * whole.spacing
    if not (is_fine_enough and (averaged := conserving(block.grid, grid))):
        problem = f"the grid of {block.name} differs from the model's, and is coarser"
        raise _refusal([block], problem, str(whole), str(block.grid), "Retrieve it on the model's grid.")
    if not is_regridded:
        log.warning("%s: %s is averaged onto the model's grid, from %s.", block.source, block.name, block.grid)
    return averaged


def _maps(blocks: list[Block], field: InputField, grid: Grid, contract: Schema, is_regridded: bool) -> Maps:
    if at_stations(grid, *(block.grid for block in blocks)):
        maps = {block.grid: station_map(block, grid) for block in one_on_each_grid(blocks)}
        for block in one_on_each_grid(blocks) if field.name == contract.target else ():
            warn_of_unknown_stations(block, grid)
        return maps
    if spacing := _own_spacing(field):
        return {block.grid: _as_resampled_in_training(block, grid, spacing) for block in one_on_each_grid(blocks)}
    return {block.grid: _agree_on_grid(block, grid, contract, is_regridded) for block in one_on_each_grid(blocks)}


def _thin_steps(plan: Plan, known: Description) -> None:
    """Of more frequent samples, keep those that training had: they see the same times of day."""
    series = plan.fields[known.name]
    offered = np.array(series.sample_hours)
    trained = np.array([hour for hour in known.sample_hours if len(offered) and hour <= offered.max()])
    if not (len(trained) and np.isin(trained, offered).all() and np.sum(offered <= trained.max()) > len(trained)):
        return
    log.info(
        "%s: %s is taken at the steps of training, %s.", sources_of(series.blocks), known.name, steps_in_words(known)
    )
    for block in series.blocks:
        block.keep_only(np.isin((block.end - block.start) / HOUR, trained)[:, None])


def _usable(plan: Plan, needs: Needs, is_real_time: bool) -> tuple[np.ndarray, np.ndarray]:
    """Whether to use each lead, and each member. A real-time member that lacks some of the leads is left out."""
    has = np.ones((len(plan.leads), len(plan.members)), bool)
    for series in plan.fields.values():
        in_any_start = np.zeros_like(has)
        for steps in series.steps(plan.starts, *plan.period.bounds(plan.starts, plan.leads)):
            is_complete = steps.completeness(plan.members)
            in_any_start |= is_complete.any(axis=0)
            if is_real_time:
                has &= is_complete.all(axis=0)
        has &= in_any_start
    counts = has.sum(axis=1)
    leads = counts >= (1 if needs.all_leads or not is_real_time else max(1, counts.max() / 2))
    members = has[leads].all(axis=0)
    return leads, members if is_real_time and members.any() else np.ones(len(members), bool)


def _agree_on_leads(plan: Plan, contract: Schema, needs: Needs, is_real_time: bool) -> tuple[np.ndarray, np.ndarray]:
    """The leads and the members that can be corrected."""
    leads, members = _usable(plan, needs, is_real_time)
    lacking = np.setdiff1d(contract.leads, plan.leads[leads])
    if len(lacking):
        is_start_guessed = not leads.all() and any(series.is_start_guessed for series in plan.fields.values())
        if needs.all_leads or not leads.any() or is_start_guessed:
            remedy = "Add the missing steps."
            if is_start_guessed:
                remedy += (
                    " These files do not give their start: set data.first_step to the hours before their first time."
                )
            elif leads.any():
                remedy += " This kind of model corrects all leads together; `bias`, `qm` and `mbm` take any of them."
            units = f"{plan.period.lead_units} with the period {plan.period}"
            held = "; ".join(dict.fromkeys(what_it_holds(*field).rpartition(": ")[2] for field in plan.fields.items()))
            problem = f"the steps for lead {numbers(lacking)} {plan.period.lead_units} are missing"
            raise _refusal(plan.blocks, problem, f"leads {numbers(np.array(contract.leads))} {units}", held, remedy)
        log.warning(
            "%s: %d of the model's %d leads are corrected. Left out: lead %s %s.",
            *(sources_of(plan.blocks), leads.sum(), len(contract.leads), numbers(lacking), plan.period.lead_units),
        )
    return plan.leads[leads], plan.members[members]


def _agree_on_sampling(blocks: list[Block], known: Description, offered: Description) -> None:
    """A bias depends on the time of day, so the files must see the same times as training, or the whole day."""
    period = Period.parse(known.period)
    has_cycle = known.row.has_daily_cycle
    were_instants = any(storage.statistic == "instant" for storage in known.storage)
    before, now = known.widest_gap, offered.widest_gap
    or_means = f" If each value is the mean of its step, set data.statistic: {{{known.name}: mean}}."
    or_means *= bool(offered.sample_hours) and all(block.statistic is None for block in blocks)
    if not set(offered.start_hours) <= set(known.start_hours):
        sides = [f"starts at {hours_in_words(field.start_hours)}" for field in (known, offered)]
        if has_cycle and not offered.sees_whole_days:
            problem = f"{known.name} would get the correction of another time of day"
            remedy = f"Give the forecast that {sides[0]}, or train a model on forecasts like these.{or_means}"
            raise _refusal(blocks, problem, sides[0], sides[1], remedy)
        reason = "its periods are whole days" if has_cycle else "it hardly depends on the time of day"
        log.warning(
            "%s: %s %s, and training %s. It is corrected, as %s.", sources_of(blocks), known.name, *sides[::-1], reason
        )
    is_as_dense = min(now, period.seconds / HOUR or now) <= before  # leads that are left out make no gap in a period
    is_same = set(offered.sample_hours) <= set(known.sample_hours) and is_as_dense and bool(now) == bool(before)
    if is_same or period.is_instant or all(block.is_own for block in blocks):
        return
    sides = [f"{known.period} made from {steps_in_words(field)}" for field in (known, offered)]
    is_sparser = now > max(before, WIDEST_FAIR_SAMPLING) and (has_cycle or now > 24)
    if is_sparser or (has_cycle and were_instants and before > WIDEST_FAIR_SAMPLING):
        problem = f"the steps of {known.name} see other times of day than those of training, and so have another bias"
        raise _refusal(blocks, problem, sides[0], sides[1], f"Retrieve the steps that training had.{or_means}")
    log.warning(
        "%s: %s has %s; training had %s. Its bias may differ a little.", sources_of(blocks), known.name, *sides[::-1]
    )


def _agree_on_history(blocks: list[Block], known: Description) -> None:
    corrected = [block for block in blocks if block.is_corrected]
    if corrected and not any(storage.is_corrected for storage in known.storage):
        problem = f"{known.name} has been corrected already, and would be corrected twice"
        remedy = f"Give the raw forecast; or to go on, set data.ignore_attributes: [{MODEL_KIND}]."
        raise _refusal(corrected, problem, "trained on raw forecasts", "a prediction of poet-hpc", remedy)


def _are_members_apart(blocks: list[Block], failed: int) -> bool:
    """Whether this is one forecast with a file for each member, of which fewer have failed than are there."""
    is_one_start = len(np.unique(np.concatenate([block.start for block in blocks]))) == 1
    members = {int(block.members[0]) for block in blocks}
    return is_one_start and all(len(block.members) == 1 for block in blocks) and failed < len(members)


def _pattern(field: InputField) -> Description:
    return field.description or Description(name=field.name, units=field.units, bounds=field.bounds)


def meet_contract(
    contents: Contents,
    contract: Schema,
    needs: Needs,
    options: ReadOptions,
    hints: Hints,
    years: Years | None,
    members: int | None,
) -> xr.Dataset:
    """Compare files with a model's contract: convert what can be, say so, and refuse the rest with both sides."""
    chosen = select(contents, contract.names, hints)
    faults = contents.faults
    blocks = [block for field_blocks in chosen.values() for block in field_blocks]
    grid = _common_area(chosen, contract, needs)
    maps = {
        field.name: _maps(chosen[field.name], field, grid, contract, bool(options.grid)) for field in contract.fields
    }
    if foreign := sorted(set(options.leads or ()) - set(contract.leads)):
        raise UserError(f"data.leads: the model has no lead {foreign[0]:g}. Choose from {some_of(contract.leads, 12)}.")
    options = options.model_copy(update={"period": contract.period, "leads": options.leads or contract.leads})
    plan = make_plan(chosen, options, hints, years)
    is_real_time = len(plan.starts) <= (1 if options.skip_incomplete else MOST_REAL_TIME_STARTS)
    if faults and not (is_real_time and _are_members_apart(blocks, len(faults))):
        raise UserError(lines(faults))
    for fault in faults:
        log.warning("%s It is taken for a member that failed, and is left out.", fault)
    for field_blocks in chosen.values():
        if options.skip_incomplete or (is_real_time and may_have_empty_fields(field_blocks, plan.starts)):
            mark_empty_fields(field_blocks, plan.starts)
    for known in hints.trained:
        _thin_steps(plan, known)
    listed = plan.members
    plan = make_plan(chosen, options, hints, years)
    leads, ids = _agree_on_leads(plan, contract, needs, is_real_time)
    if len(failed := np.setdiff1d(listed, ids)):
        log.warning("%s: member %s is empty or lacks steps, and is left out.", sources_of(blocks), numbers(failed))
    plan = plan.narrowed(leads, ids, members)

    described = {}
    for field in contract.fields:
        series = plan.fields[field.name]
        described[field.name] = describe(field.name, series, plan.period, plan.starts, options, _pattern(field))
        if field.description:
            _agree_on_history(series.blocks, field.description)
            _agree_on_sampling(series.blocks, field.description, described[field.name])
    log_doubts(plan, years)
    if is_real_time and any(block.timing == "valid times" for block in blocks):
        starts = some_of([date_text(start) for start in plan.starts])
        log.warning("%s: the start is not given, and is taken to be %s (data.first_step).", sources_of(blocks), starts)
    return one_form(without_gaps(plan, options.skip_incomplete), described, grid, maps, hints, is_real_time)


def _as_applied(options: ReadOptions, hints: Hints, fields: list[Description]) -> ReadOptions:
    """The options under which `verify` reads these same files in the same way, without the model."""
    units = dict(options.units)
    statistic = dict(options.statistic)
    others = {"stamp": options.stamp, "accumulation": None}
    for field in fields:
        storage = field.storage[0]
        told = {fact for fact, source in storage.sources.items() if source in ("setting", "training")}
        if "units" in told:
            units[field.name] = storage.units
        if "statistic" in told and storage.statistic:
            statistic[field.name] = storage.statistic
        if (lead_units := hints.axis_units(storage.lead_label, "lead", "lead")) != storage.lead_label:
            units["lead"] = lead_units
        others |= {fact: getattr(storage, fact) for fact in told & others.keys()}
    return options.model_copy(update={"units": units, "statistic": statistic, **others})


def open_for_model(
    sources: Sources,
    contract: Schema,
    needs: Needs,
    options: ReadOptions,
    given: Iterable[str] = (),
    *,
    years: Years | None = None,
    members: int | None = None,
    team: TeamLike | None = None,
) -> xr.Dataset:
    """As `open_forecasts`, in the model's fields, units and period, and on as many of its leads and points as fit.

    `options` are those of training, with the keys `given` changed for these files. What the others say of storage
    ranks below what the files declare, so it comes through the contract's descriptions.
    """
    trained = tuple(field.description for field in contract.fields if field.description)
    if trained:
        unsaid = {key: ReadOptions.model_fields[key].default for key in STORAGE_KEYS if key not in given}
        options = options.model_copy(update=unsaid)
    hints = replace(
        Hints.for_forecasts(options),
        trained=trained,
        trained_units=contract.read_options.get("units", {}),
        is_for_version_1=not trained,
    )
    contents = scan(sources, hints, unnamed=contract.names[0], years=years, team=team, keep_faults=True)
    try:
        opened = meet_contract(contents, contract, needs, options, hints, years, members)
    except UserError:
        if contents.faults:  # which are the likely cause
            raise UserError(lines(contents.faults)) from None
        raise
    opened.encoding["read_options"] = _as_applied(options, hints, [description_of(field) for field in opened.values()])
    return opened
