"""Observations and static fields, on a forecast's grid."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from poet_hpc.config.reading import DEFAULTS, ReadOptions
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.grids import Grid, GridMap, conserving, grid_of, picking, regridded
from poet_hpc.fields.names import SURFACE, UPPER_AIR, without_level
from poet_hpc.fields.periods import Period, date_text, to_seconds
from poet_hpc.fields.units import conversion
from poet_hpc.ingest.assembly.field_reader import FieldReader, Tally
from poet_hpc.ingest.assembly.gaps import refuse_regions
from poet_hpc.ingest.assembly.lazy_variable import lazy_variable
from poet_hpc.ingest.assembly.series import Series
from poet_hpc.ingest.blocks import Block, Hints, sources_of
from poet_hpc.ingest.catalogue import scan, select
from poet_hpc.ingest.forecasts import guesses_about
from poet_hpc.ingest.formats.sources import Sources
from poet_hpc.ingest.meaning.stamps import AmbiguousStampsError

log = logging.getLogger(__name__)


def _map_onto(block: Block, grid: Grid, blocks: Sequence[Block]) -> GridMap:
    if found := picking(block.grid, grid):
        return found
    if found := conserving(block.grid, grid):
        log.info("%s: regridding %s conservatively to the forecast's grid.", block.source, block.name)
        return found
    refuse_regions(blocks)
    raise UserError(
        f"{block.source}: its grid ({block.grid}) does not cover the forecast's ({grid}). Give a larger area."
    )


def _covered(series: Series, starts: np.ndarray, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Whether the observations make up each (start, lead)."""
    covered = np.zeros(begin.shape, bool)
    for index, start in enumerate(starts.tolist()):
        steps = series.steps(start, begin[index], end[index])
        covered[index] = [recipe is not None for recipe in steps.recipes(begin[index], end[index])]
    return covered


def _series(blocks: Sequence[Block], hints: Hints, starts: np.ndarray, begin: np.ndarray, end: np.ndarray) -> Series:
    period = Period.spanned(begin, end) or Period(int((end - begin).min()))
    try:
        return Series(blocks, period, hints)
    except AmbiguousStampsError:
        readings = {stamp: Series(blocks, period, replace(hints, stamp=stamp)) for stamp in ("start", "end")}
        fitting = [stamp for stamp, series in readings.items() if _covered(series, starts, begin, end).all()]
        if len(fitting) != 1:
            raise
        readings[fitting[0]].guesses.append(
            f"each time is taken to mark the {fitting[0]} of its mean, as only that covers the forecasts "
            f"({hints.key('stamp')})"
        )
        return readings[fitting[0]]


def _uncovered_text(series: Series, begin: np.ndarray, end: np.ndarray) -> str:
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


def open_observations(sources: Sources, forecast: xr.DataArray, options: ReadOptions = DEFAULTS) -> xr.DataArray:
    """The lazy observations that verify a field of `open_forecasts`: on its periods and grid, and in its units.

    A mean is NaN where any of its steps is. With `skip_incomplete`, starts that are not covered are left out.
    """
    hints, name, grid = Hints.for_observations(options), str(forecast.name), grid_of(forecast)
    blocks = select(scan(sources, hints, unnamed=name), [name], hints)[name]
    for block in blocks:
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
    starts = to_seconds(forecast["init_time"].values)
    begin, end = (
        to_seconds(forecast[key].transpose("init_time", "lead").values) for key in ("period_start", "period_end")
    )
    series = _series(blocks, hints, starts, begin, end)
    if np.array_equal(begin, end) and np.any(series.table["begin"] < series.table["end"]):
        raise UserError(
            f"{sources_of(blocks)}: the observations of {name} are means, and the forecasts are instantaneous. "
            "If the forecasts are means too, or should be averaged, set data.period."
        )
    for guess in guesses_about({name: series}):
        log.warning("%s", guess)
    maps = {stored: _map_onto(block, grid, blocks) for stored, block in {block.grid: block for block in blocks}.items()}
    reader = FieldReader(name, series, str(forecast.attrs.get("units", "")), maps, hints, Tally())

    covered = _covered(series, starts, begin, end)
    keep = np.asarray(covered.all(axis=1))
    if not keep.all():
        text = _uncovered_text(series, begin[~covered], end[~covered])
        if not (options.skip_incomplete and keep.any()):
            skipping = ", or leave those starts out with data.skip_incomplete: true" if keep.any() else ""
            raise UserError(f"{text} Add the missing observations{skipping}.")
        log.warning("%s %d of %d starts are left out.", text, np.sum(~keep), len(keep))
    variable = lazy_variable(reader, starts[keep], np.zeros(1, np.int64), begin[keep], end[keep], grid).isel(member=0)
    coords = {key: coord.variable for key, coord in forecast.coords.items() if "member" not in (key, *coord.dims)}
    coords = {key: coord.isel(init_time=keep, missing_dims="ignore") for key, coord in coords.items()}
    return xr.DataArray(variable, coords, name=name, attrs=variable.attrs)


def open_static(
    source: Sources, kind: Literal["land_sea_mask", "topography"], like: xr.Dataset | xr.DataArray
) -> np.ndarray:
    """The share of land (0 to 1) or the height of the surface (m) on the grid of `like`."""
    contents = scan(source, Hints({}, {}, None, observed=True))
    names = ("lsm",) if kind == "land_sea_mask" else ("orog", "z", "gh")
    found = [block for name in names for block in contents.blocks if block.name == name]
    if not found and len(contents.blocks) == 1 and without_level(contents.blocks[0].name) not in SURFACE | UPPER_AIR:
        found = contents.blocks
        log.warning("%s: its only variable, '%s', is taken to be the %s.", found[0].source, found[0].variable, kind)
    if not found:
        raise UserError(
            f"{some_of(contents.sources, 3)}: found no {kind} (a variable such as {' or '.join(names[:2])}), only "
            f"{some_of(list({block.name: 0 for block in contents.blocks}))}. Give a file that holds it."
        )
    block, grid = found[0], grid_of(like)
    where = f"{block.source}: '{block.variable}'"
    y, x = _map_onto(block, grid, found).windows(np.arange(grid.shape[0]), np.arange(grid.shape[1]))
    row, column = (0, 0) if block.present is None else np.argwhere(block.present)[0]
    values = block.read(np.array([row]), np.array([column]), y.span, x.span)[0, 0][y.within][:, x.within].astype(float)
    if kind == "land_sea_mask":
        values, (low, high) = values / (100 if block.units in ("%", "percent") else 1), (-0.01, 1.01)
    else:
        units = block.units or ("" if block.name == "z" else "m")
        if (factors := conversion(units, "m", "orog")) is None:
            raise UserError(
                f"{where} has the units '{units}'. Give a file with heights in m or geopotential in m2 s-2."
            )
        values, (low, high) = values * factors[0], (-12e3, 9000)
    if np.any((values < low) | (values > high)):
        raise UserError(
            f"{where} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, which is absurd for the {kind}. "
            "Check its units and fill value."
        )
    if (missing := np.isnan(values)).all():
        raise UserError(f"{where} has no values in the forecast's area. Give a file that covers it.")
    if missing.any():
        log.warning("%s is missing at %d points, which are taken to be sea.", where, missing.sum())
    values = regridded(np.nan_to_num(values), y, x)
    return (values.clip(0, 1) if kind == "land_sea_mask" else values).astype(np.float32)
