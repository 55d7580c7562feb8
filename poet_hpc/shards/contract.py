"""The contract that shards record, and pass on to every model that is trained on them."""

import logging
from typing import Any

import xarray as xr

from poet_hpc.config.data import DataConfig
from poet_hpc.config.reading import IF_LABELLED
from poet_hpc.fields.contract import InputField, Schema
from poet_hpc.fields.forecast_arrays import description_of, grid_of
from poet_hpc.fields.places import where_fields_lie
from poet_hpc.fields.wording import hours_in_words

log = logging.getLogger(__name__)


def _read_options(config: DataConfig, observations: xr.DataArray | None) -> dict[str, Any]:
    """Later commands meet other observations. A setting of their units is kept for the label that it mended."""
    options = config.read_options.model_dump(mode="json", exclude_defaults=True)
    labels = () if observations is None else observations.encoding.get("labels", ())
    for name, units in config.observation_units.items() if len(labels) == 1 else ():
        if name not in ("lead", "level") and IF_LABELLED not in units:
            options["observation_units"][name] = f"{units}{IF_LABELLED}'{next(iter(labels))}'"
    return options


def contract_of(forecasts: xr.Dataset, config: DataConfig, observations: xr.DataArray | None = None) -> Schema:
    target = description_of(forecasts[config.target])
    if len(target.start_hours) > 1 and target.row.has_daily_cycle and not target.sees_whole_days:
        log.warning(
            "The forecasts start at %s, so each lead of %s mixes times of day whose biases differ. "
            "A model for each starting hour would do better.",
            *(hours_in_words(target.start_hours), target.name),
        )
    return Schema(
        target=config.target,
        fields=[
            InputField(
                name=name,
                units=forecasts[name].units,
                nonnegative=forecasts[name].attrs.get("nonnegative", 0),
                description=description_of(forecasts[name]),
            )
            for name in config.field_names
        ],
        static=[name for name, path in config.static if path],
        leads=forecasts.lead.values.tolist(),
        lead_units=forecasts.lead.units,
        period=forecasts.attrs["period"],
        read_options=_read_options(config, observations),
        **where_fields_lie(grid_of(forecasts), None if observations is None else grid_of(observations)),
    )
