"""The contract that shards record, and pass on to every model that is trained on them."""

import xarray as xr

from poet_hpc.config.data import DataConfig
from poet_hpc.fields.contract import InputField, Schema
from poet_hpc.fields.forecast_arrays import description_of
from poet_hpc.fields.grids import is_global


def contract_of(forecasts: xr.Dataset, config: DataConfig) -> Schema:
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
        latitude=forecasts.latitude.values.tolist(),
        longitude=forecasts.longitude.values.tolist(),
        is_global=is_global(forecasts.longitude.values),
        read_options=config.read_options.model_dump(mode="json", exclude_defaults=True),
    )
