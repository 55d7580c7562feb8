"""One truth, and the many ways in which a file may store it. Expected values come from plain NumPy."""

from dataclasses import dataclass

import numpy as np

from tests.ingest.desk import GRID, PAST, SHAPE, ensemble, ncep_message

STARTS, MEMBERS, DAYS, HOLE = PAST[:2], 2, 3, (1, 0, slice(None), 2, 3)
# The units of the truth come first. Each has its (scale, offset) from those; for a total, the scale for a day.
RATES = {
    "t2m": {"K": (1, 0), "degC": (1, -273.15), "degF": (1.8, -459.67)},
    "tmax": {"K": (1, 0), "Celsius": (1, -273.15)},
    "tp": {"mm/day": (1, 0), "kg m-2 s-1": (1 / 86400, 0), "m/s": (1e-3 / 86400, 0), "mm/hour": (1 / 24, 0)},
    "ssrd": {"W m**-2": (1, 0), "W m-2": (1, 0)},
    "tcc": {"%": (1, 0), "(0 - 1)": (0.01, 0)},
}
TOTALS = {"tp": {"mm": 1, "m": 1e-3, "kg m**-2": 1}, "ssrd": {"J m**-2": 86400, "MJ/m2": 0.0864}}
RANGES = {"t2m": (270, 300), "tmax": (270, 300), "tp": (0, 30), "ssrd": (0, 600), "tcc": (0, 100)}
GRIB_CODES = {"t2m": (0, 0), "tmax": (0, 4), "tp": (1, 8), "ssrd": (4, 192), "tcc": (6, 1)}


@dataclass(frozen=True)
class Storage:
    name: str
    is_grib: bool
    units: str
    label: str  # what the file says of its units
    spacing: int  # hours
    accumulation: str | None  # None for a rate or a state
    stamp: str  # start, end, "end, from 0", bounds or middle
    fill: float | None  # at HOLE
    is_fill_declared: bool
    is_packed: bool
    order: tuple
    is_south_first: bool
    split: str | None  # the dimension along which each index has a file
    is_paired: bool  # its GRIB members share a number, and differ in the sign of their perturbation

    @classmethod
    def drawn(cls, random):
        def one_of(*choices):
            return choices[random.integers(len(choices))]

        name, is_grib = one_of("tp", "tp", *RATES), one_of(True, False, False, False)
        is_total = name == "tp" if is_grib else name in TOTALS and one_of(True, True, False)
        units = (
            next(iter((TOTALS if is_total else RATES)[name]))
            if is_grib
            else one_of(*(TOTALS if is_total else RATES)[name])
        )
        fill, is_declared = one_of(None, np.nan, -9999.0, -999.0, 1e20), one_of(True, False)
        return cls(
            name=name,
            is_grib=is_grib,
            units=units,
            label=one_of(units, units, units, ""),
            spacing=one_of(6, 12, 24),
            accumulation=one_of("since_start", "since_start", "per_step", "12h", "24h") if is_total else None,
            stamp=one_of("start", "end", "end, from 0", "bounds", "middle"),
            fill=fill,
            is_fill_declared=is_declared,
            is_packed=(is_declared or fill is None) and one_of(True, False),
            order=tuple(random.permutation(5)),
            is_south_first=one_of(True, False),
            split=one_of(None, None, "init_time", "member", "lead"),
            is_paired=one_of(True, False),
        )

    def true_settings(self):
        """What the user would answer to a refusal."""
        stamp = "start" if self.stamp == "start" else "end"
        return {"units": {self.name: self.units}, "accumulation": self.accumulation, "stamp": stamp}


def _over(values, count, name):
    """From steps to spans of so many steps."""
    grouped = values.reshape(*values.shape[:2], -1, count, *SHAPE)
    return grouped.max(axis=3) if name == "tmax" else grouped.mean(axis=3)


def truth_of(storage, random):
    """Six-hourly values, and the daily ones that reading must give."""
    values = random.uniform(*RANGES[storage.name], (len(STARTS), MEMBERS, 4 * DAYS, *SHAPE))
    if storage.name == "tp":
        values *= random.random(values.shape) < 0.5
    if storage.fill is not None:
        values[HOLE] = np.nan
    return values, _over(values, 4, storage.name)


def _stored(storage, truth):
    """The values of each step, and the hours at which each begins and ends."""
    values = _over(truth, storage.spacing // 6, storage.name)
    ends = storage.spacing * np.arange(1, values.shape[2] + 1)
    if not storage.accumulation:
        scale, offset = RATES[storage.name][storage.units]
        return values * scale + offset, ends - storage.spacing, ends
    bucket = {"since_start": 24 * DAYS, "per_step": 0, "12h": 12, "24h": 24}[storage.accumulation]
    bucket = max(bucket, storage.spacing)
    amounts = values * TOTALS[storage.name][storage.units] * storage.spacing / 24
    totals = amounts.reshape(len(STARTS), MEMBERS, -1, bucket // storage.spacing, *SHAPE).cumsum(axis=3)
    return totals.reshape(amounts.shape), (ends - 1) // bucket * bucket, ends


def _write_grib(storage, values, begins, ends, desk):
    processing, files = 1 if storage.accumulation else 2 if storage.name == "tmax" else 0, {}
    for place in np.ndindex(values.shape[:3]):
        start, member, step = place
        keys = {"perturbationNumber": member, "typeOfStatisticalProcessing": processing, "bitmapPresent": 1}
        keys |= {"perturbationNumber": 1, "typeOfEnsembleForecast": 2 + member} if storage.is_paired else {}
        field, span = np.nan_to_num(values[place], nan=9999), f"{begins[step]}-{ends[step]}"
        part = dict(zip(("init_time", "member", "lead"), place, strict=True)).get(storage.split, 0)
        message = ncep_message(field, GRIB_CODES[storage.name], span, 11, STARTS[start], **keys)
        files.setdefault(part, []).append(message)
    for part, messages in files.items():
        desk.file(b"".join(messages[:: -1 if storage.is_south_first else 1]), f"{part}.grib2")


def _encoding(storage, values):
    if storage.is_packed:
        low, high = np.nanmin(values), np.nanmax(values)
        packing = {"scale_factor": (high - low) / 65000, "add_offset": (high + low) / 2}
        return {"dtype": "int16", "_FillValue": -32767, **packing}
    return {"_FillValue": storage.fill if storage.is_fill_declared else None}


def _write_netcdf(storage, values, begins, ends, desk):
    # The middle of a running total's span would say nothing of its step.
    is_centred = storage.stamp == "middle" and storage.accumulation in (None, "per_step")
    hours = ends - {"start": storage.spacing, "middle": storage.spacing // 2 * is_centred}.get(storage.stamp, 0)
    if storage.stamp == "end, from 0":
        placeholder = np.full_like(values[:, :, :1], 0 if storage.name in TOTALS else np.nan)
        values, hours = np.concatenate([placeholder, values], axis=2), [0, *hours]
    method = "sum" if storage.accumulation else "maximum" if storage.name == "tmax" else "mean"
    data = ensemble(storage.name, storage.label, values, hours, STARTS, MEMBERS, GRID, cell_methods=f"time: {method}")
    if not storage.is_fill_declared and storage.fill is not None:
        data[storage.name][HOLE] = data[storage.name][HOLE].fillna(storage.fill)
    if storage.stamp == "bounds":
        data.coords["lead_bounds"] = ("lead", "ends"), np.column_stack([begins, ends])
    if is_centred:
        data.lead.attrs["pointwidth"] = storage.spacing
    dims = data[storage.name].dims
    data = data.sortby("latitude", storage.is_south_first).transpose(*(dims[axis] for axis in storage.order), ...)
    data[storage.name].encoding = _encoding(storage, values)
    for index in range(data.sizes[storage.split]) if storage.split else [None]:
        desk.file(data if index is None else data.isel({storage.split: [index]}))


def write(storage, truth, desk):
    (_write_grib if storage.is_grib else _write_netcdf)(storage, *_stored(storage, truth), desk)
