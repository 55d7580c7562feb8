"""A forecaster's desk: writes small files of known content, and reads them as `pack` and `predict` do."""

from itertools import count

import eccodes
import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.config.data import DataConfig
from poet_hpc.config.reading import ReadOptions
from poet_hpc.fields.contract import Schema
from poet_hpc.fields.forecast_arrays import DIMS
from poet_hpc.ingest import Needs, open_for_model, open_forecasts, open_observations
from poet_hpc.shards.packer import contract_of

GRID = {"latitude": np.array([48.0, 47.0, 46.0, 45.0]), "longitude": np.array([5.0, 6.0, 7.0, 8.0, 9.0])}
SHAPE = (4, 5)
PAST, TODAY = ("2003-03-10", "2004-03-10", "2005-03-10"), ("2020-03-10",)
DAYS = pd.DatetimeIndex(np.concatenate([pd.date_range(start, periods=20) for start in PAST]))
BASELINE, NETWORK = Needs(all_points=False, all_leads=False), Needs(all_points=True, all_leads=True)


def by(dim, values):
    """Values that vary along one dimension of a forecast."""
    return np.reshape(values, [-1 if other == dim else 1 for other in DIMS])


def _dataset(name, units, values, coords, attrs):
    values = np.broadcast_to(values, [len(coord) for coord in coords.values()]).astype(np.float32)
    return xr.Dataset({name: (tuple(coords), values, attrs | ({"units": units} if units else {}))}, coords)


def ensemble(name, units, values, hours=(24, 48, 72), starts=PAST, members=4, grid=GRID, **attrs):
    coords = {"init_time": pd.to_datetime(list(starts)), "member": np.arange(members), "lead": list(hours), **grid}
    data = _dataset(name, units, values, coords, attrs)
    data.lead.attrs["units"] = "hours"
    return data


def analyses(name, units, values, times=DAYS, grid=GRID, **attrs):
    return _dataset(name, units, values, {"time": times, **grid}, attrs)


def ncep_message(values, parameter, step, template, start=TODAY[0], **keys):
    """GRIB 2 on GRID. `parameter` is (category, number), `step` such as 24 or "0-6", `template` that of section 4."""
    header = {"centre": 7, "productDefinitionTemplateNumber": template, "dataTime": 0}
    header |= {"dataDate": int(start.replace("-", "")), "parameterCategory": parameter[0]}
    header |= {"parameterNumber": parameter[1], "Nj": SHAPE[0], "Ni": SHAPE[1]}
    if parameter[0] == 0:  # temperatures are at 2 m
        header |= {"typeOfFirstFixedSurface": 103, "scaleFactorOfFirstFixedSurface": 0}
        header |= {"scaledValueOfFirstFixedSurface": 2}
    for axis, points in GRID.items():
        header |= {f"{axis}OfFirstGridPointInDegrees": points[0], f"{axis}OfLastGridPointInDegrees": points[-1]}
    header |= {"iDirectionIncrementInDegrees": 1.0, "jDirectionIncrementInDegrees": 1.0}
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    for key, value in (header | keys | {"stepRange": str(step), "bitsPerValue": 20}).items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(message, np.broadcast_to(values, SHAPE).astype(float).ravel())
    content = eccodes.codes_get_message(message)
    eccodes.codes_release(message)
    return content


class Desk:
    """Wherever data are given, a path will do too. Keywords are reading keys."""

    def __init__(self, folder):
        self.folder, self._numbers = folder, count()

    def file(self, data, name=None):
        if not isinstance(data, xr.Dataset | bytes):
            return data
        path = self.folder / (name or f"{next(self._numbers)}.nc")
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data) if isinstance(data, bytes) else data.to_netcdf(path)
        return path

    def read(self, data, field=None, **keys):
        opened = open_forecasts([self.file(data)], field and [field], ReadOptions(**keys))
        return next(iter(opened.values()))

    def observed(self, data, forecast, **keys):
        return open_observations([self.file(data)], forecast, ReadOptions(**keys))

    def trained(self, data, field=None, **keys):
        """The contract of a model that was trained on these hindcasts, as it comes back from the model's file."""
        opened = open_forecasts([self.file(data)], field and [field], ReadOptions(**keys))
        target = str(next(iter(opened)))
        config = DataConfig(forecasts="-", observations="-", target=target, splits={"valid": 2005}, **keys)
        return Schema.model_validate_json(contract_of(opened, config).model_dump_json())

    def today(self, contract, data, needs=BASELINE, **keys):
        options = ReadOptions(**contract.read_options | keys)
        return open_for_model([self.file(data)], contract, needs, options, keys)[contract.target]


def same(actual, expected, within=1e-3):
    np.testing.assert_allclose(actual, np.broadcast_to(expected, np.shape(actual)), rtol=0, atol=within)
