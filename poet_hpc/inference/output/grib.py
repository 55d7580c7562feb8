"""GRIB 2: a message for each start, lead and member, in that order.

Messages differ in length. So each rank encodes its run of them into a file of its own, and copies that into place
once the lengths of the runs before it are known.
"""

import logging
import os
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import eccodes
import numpy as np

from poet_hpc.fields.forecast_arrays import periods_of
from poet_hpc.inference.output.grib_codes import ACCUMULATION, Coding, coding_of
from poet_hpc.inference.output.shared_files import WritingJob, write_into
from poet_hpc.ingest import FILE_LOCK

log = logging.getLogger(__name__)

AT_AN_INSTANT, OVER_A_PERIOD = 1, 11  # the product templates of an ensemble member
SECONDS_IN_UNIT = {1: 3600, 0: 60, 13: 1}  # code table 4.4
UNSTATED = 255
MISSING_VALUE = 9.999e20
BYTES_AT_ONCE = 1 << 24
CLOCK = ("year", "month", "day", "hour", "minute", "second")


def _set(message: Any, keys: dict[str, Any]) -> None:
    for key, value in keys.items():
        (eccodes.codes_set_array if isinstance(value, list) else eccodes.codes_set)(message, key, value)


def _blank(coding: Coding) -> Any:
    """A message with all that does not depend on the time or the member."""
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    general = {
        "centre": UNSTATED,  # a corrected forecast is not the product of the centre that made the raw one
        "tablesVersion": 21,
        "significanceOfReferenceTime": 1,  # the start of the forecast
        "productionStatusOfProcessedData": UNSTATED,
        "typeOfProcessedData": 5,  # control and perturbed forecasts
        "productDefinitionTemplateNumber": OVER_A_PERIOD if coding.processes else AT_AN_INSTANT,
        "typeOfGeneratingProcess": 4,  # an ensemble forecast
        "generatingProcessIdentifier": UNSTATED,
        "typeOfEnsembleForecast": UNSTATED,  # the input does not say which member is the control
    }
    _set(message, general | coding.keys)
    return message


def _time_keys(start: datetime, begin: datetime, end: datetime, processes: tuple[int, ...]) -> dict[str, Any]:
    wait = int((begin - start).total_seconds())
    length = int((end - begin).total_seconds())
    unit, seconds = next((unit, size) for unit, size in SECONDS_IN_UNIT.items() if wait % size == length % size == 0)
    keys: dict[str, Any] = {part: getattr(start, part) for part in CLOCK}
    keys |= {"indicatorOfUnitOfTimeRange": unit, "forecastTime": wait // seconds}
    if count := len(processes):
        keys |= {f"{part}OfEndOfOverallTimeInterval": getattr(end, part) for part in CLOCK}
        day = 86400 // seconds
        # A mean of daily extremes has two nested ranges: the period in steps of a day, and one day.
        keys |= {
            "numberOfTimeRange": count,
            "typeOfStatisticalProcessing": list(processes),
            "typeOfTimeIncrement": [2] * count,  # along one forecast
            "indicatorOfUnitForTimeRange": [unit] * count,
            "lengthOfTimeRange": [length // seconds, day][:count],
            "indicatorOfUnitForTimeIncrement": [unit] * count,
            "timeIncrement": [day, 0][-count:],
        }
    return keys


def _messages(coding: Coding, times: list[datetime], members: np.ndarray, values: np.ndarray) -> list[bytes]:
    """One lead's `values` (member, latitude, longitude). `times` are the start and the two ends of the period."""
    start, begin, end = times
    seconds = (end - begin).total_seconds() if coding.processes == (ACCUMULATION,) else 1
    encoded = []
    with FILE_LOCK:
        message = _blank(coding)
        try:
            _set(message, _time_keys(start, begin, end, coding.processes) | {"missingValue": MISSING_VALUE})
            for member, field in zip(members.tolist(), values, strict=True):
                stored = (field.astype(float) * coding.scale + coding.offset) * seconds
                missing = np.isnan(field)
                _set(message, {"perturbationNumber": member, "bitmapPresent": int(missing.any()), "bitsPerValue": 24})
                eccodes.codes_set_values(message, np.where(missing, MISSING_VALUE, stored).ravel())
                encoded.append(eccodes.codes_get_message(message))
        finally:
            eccodes.codes_release(message)
    return encoded


def _blocks(run: Path, offset: int) -> Iterator[tuple[int, bytes]]:
    with run.open("rb") as file:
        while block := file.read(BYTES_AT_ONCE):
            yield offset, block
            offset += len(block)


def write_grib(job: WritingJob) -> None:
    coding = coding_of(job.field)
    team = job.team
    if team.rank == 0 and job.draws > 1 and len(np.unique(job.field["member"].values // job.draws)) > 1:
        log.warning(
            "GRIB cannot record that these members are %d draws of each raw one, so `verify` would take them for "
            "independent, and its fair scores would be too high. For verification, write NetCDF or Zarr.",
            job.draws,
        )
    starts = job.field["init_time"].values.astype("datetime64[s]")
    periods = periods_of(job.forecasts)
    in_time_order = sorted(job.pieces(leads=1), key=lambda tile: (tile[0].start, tile[2].start, tile[1].start))
    runs = {}
    for path, pieces in job.my_share(in_time_order):
        runs[path] = path.with_name(f"{path.name}.rank-{team.rank}")
        with runs[path].open("wb") as file:
            for tile in pieces:
                start = tile[0].start
                lead = tile[2].start
                members = job.field["member"].values[tile[1]]
                times = [starts[start].item(), *periods[start, lead].tolist()]
                file.writelines(_messages(coding, times, members, job.read(tile)[0, :, 0]))

    lengths = team.allgather({path: run.stat().st_size for path, run in runs.items()})
    offsets = {path: sum(of_rank.get(path, 0) for of_rank in lengths[: team.rank]) for path in runs}
    for path in [path for path, offset in offsets.items() if offset == 0]:
        runs.pop(path).rename(path)
        os.truncate(path, sum(of_rank.get(path, 0) for of_rank in lengths))
    team.barrier()
    for path, run in runs.items():
        write_into(path, _blocks(run, offsets[path]))
        run.unlink()
