"""The description of a field, from its series of steps."""

import numpy as np

from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError
from poet_hpc.fields.description import Description, Source, Statistic, Storage
from poet_hpc.fields.durations import DAY, HOUR
from poet_hpc.fields.names import canonical, identity
from poet_hpc.fields.periods import Period
from poet_hpc.fields.quantities import NO_BOUNDS, Bounds, quantity_of
from poet_hpc.fields.units import RAIN_RATE, bounds_in, conversion, is_per_month, per_second
from poet_hpc.ingest.assembly.series import StepSeries
from poet_hpc.ingest.blocks import Block, sampled_fields
from poet_hpc.ingest.hints import for_field


def default_units(name: str, blocks: list[Block]) -> str:
    """Those of the files, except that totals become rates."""
    block = next((block for block in blocks if block.name == canonical(name)), blocks[0])
    if block.name != canonical(name) and identity(block.name) == identity(name):  # geopotential for its height
        return "m" if quantity_of(name).name == "gh" else "m2 s-2"
    if block.variant == "anomalies" and block.quantity.units == "K" and conversion(block.units, "K") == (1, 0):
        return "degC"  # the same for a difference, and then nothing takes 273.15 from it
    if block.quantity.total_units and block.holds_totals and not block.units:
        raise UserError(
            f"{block.source}: '{block.variable}' is a total without units. Set data.units: {{{name}: UNITS}}."
        )
    if block.holds_totals and block.quantity.total_units and not block.quantity.is_water:
        return block.quantity.units
    if block.quantity.is_water and (block.holds_totals or is_per_month(block.quantity, block.units)):
        return RAIN_RATE
    return per_second(block.units) if block.holds_totals else block.units


def _statistic(name: str, series: StepSeries, period: Period, options: ReadOptions) -> tuple[Statistic, Source]:
    if period.is_instant:
        return "instant", "setting" if options.period else "file" if series.statistic else "guess"
    stated = for_field(options.statistic, name, series.blocks[0].variable)
    statistic = stated or series.statistic or "mean"
    source = "setting" if stated else series.blocks[0].sources["statistic"] if series.statistic else "table"
    if statistic in ("instant", "total"):
        return "mean", source
    return statistic, source if series.quantity.name or stated or series.statistic else "guess"


def _bounds(name: str, series: StepSeries, units: str, options: ReadOptions) -> tuple[Bounds, Source]:
    block = series.blocks[0]
    quantity = series.quantity
    if stated := for_field(options.bounds, name, block.variable):
        return stated, "setting"
    if block.bounds and block.units == units:
        return block.bounds, "file"
    if block.variant == "anomalies":
        return NO_BOUNDS, "file"
    if not units and quantity.units == "%" and quantity.bounds[1]:
        values = np.concatenate([field.ravel() for field in sampled_fields(series.blocks, 5)])
        greatest = 100.0 if np.any((values > 2) & (values < 200)) else 1.0
        series.guesses.append(f"it has no units, and is taken to run from 0 to {greatest:g} (data.units)")
        return (0.0, greatest), "guess"
    return bounds_in(units, quantity), "table"


def _storage(series: StepSeries, fills: tuple[float, ...]) -> tuple[Storage, ...]:
    layouts: dict[object, Storage] = {}
    for block in series.blocks:
        reading = series.readings[block]
        facts = {
            "variable": block.variable,
            "from_grib": block.from_grib,
            "has_bounds": block.has_bounds,
            "label": block.label,
            "lead_label": block.lead_label,
            "other_quantity": block.other_quantity,
            "is_corrected": block.is_corrected,
            "units": block.units,
            "statistic": block.statistic,
            "accumulation": reading.accumulation,
            "stamp": reading.stamp or block.stamp,
        }
        if (key := tuple(facts.values())) not in layouts:
            layouts[key] = Storage.model_validate(facts | {"fills": fills, "sources": block.sources | reading.sources})
    return tuple(layouts.values())


def describe(
    name: str,
    series: StepSeries,
    period: Period,
    starts: np.ndarray,
    options: ReadOptions,
    like: Description | None = None,
) -> Description:
    """What the field is. With `like`, it is to be read as that field is: with its units, sign, statistic and bounds."""
    units = (like and like.units) or default_units(name, series.blocks)
    statistic, statistic_source = _statistic(name, series, period, options)
    bounds, bounds_source = (
        (like.bounds, like.sources.get("bounds", "table")) if like else _bounds(name, series, units, options)
    )
    if like and not period.is_instant and like.statistic != "instant":
        statistic = like.statistic
        statistic_source = like.sources.get("statistic", "table")
    sources: dict[str, Source] = {"units": series.blocks[0].sources["units"], "statistic": statistic_source}
    sources |= {"bounds": bounds_source, "period": "setting" if options.period else "file"}
    if source := (like or series.blocks[0]).sources.get("positive"):
        sources["positive"] = source
    return Description(
        name=name,
        units=units,
        quantity=series.quantity.name,
        variant=(like or series.blocks[0]).variant,
        positive=(like or series.blocks[0]).positive,
        statistic=statistic,
        period=str(period),
        sample_hours=series.sample_hours,
        start_hours=tuple(np.unique(starts % DAY) / HOUR),
        bounds=bounds,
        may_be_missing=series.quantity.is_masked,
        sources=sources,
        storage=_storage(series, tuple(options.fill_values)),
    )
