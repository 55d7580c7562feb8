"""The definitions behind the names in `poet_hpc.__all__` that are not a folder's own."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from poet_hpc import ingest, workflows
from poet_hpc.config.documents import with_overrides
from poet_hpc.config.run import Config, load_config
from poet_hpc.config.years import parse_years
from poet_hpc.fields.stations import with_station_axis
from poet_hpc.products import check_folder, make_outlook, write_outlook
from poet_hpc.verification import open_ensemble, provenance, read_options, score_sources
from poet_hpc.version import __version__

Data = xr.Dataset | xr.DataArray
File = str | os.PathLike[str]


@contextmanager
def _closing_files() -> Iterator[None]:
    """The caller could not write to a NetCDF file that we had left open."""
    try:
        yield
    finally:
        ingest.close_files()


@_closing_files()
def run(
    config: File | Mapping[str, Any], *overrides: str, folds: int | None = None, past_only: bool = False
) -> dict[str, Any]:
    """Do what `poet-hpc run` does, in this process, and return what its summary.json holds.

    `config` is a YAML file or a mapping with the same keys, and `overrides` are KEY=VALUE, such as "train.epochs=10".
    Progress goes to the logger "poet_hpc", at the level INFO.
    """
    from poet_hpc.parallel.world import join_world  # torch is slow to import

    if isinstance(config, Mapping):
        plain = json.loads(json.dumps(dict(config), default=_plain))
        settings = Config.checked(with_overrides(plain, overrides), "the config")
    else:
        settings = load_config(Path(config).expanduser(), overrides)
    environment = dict(os.environ)
    try:
        world = join_world(settings.train.group_size)
        workflows.run_steps(settings, folds, past_only, workflows.Ranks(world.team, lambda: world))
    finally:  # training exports its rank, which would mislead the programs that the caller starts
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
    return workflows.read_summary(settings)


def _plain(value: Any) -> Any:
    """Paths, ranges and numpy's values as YAML would hold them."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else list(value)


@_closing_files()
def score(
    forecasts: Data | Mapping[str, Data],
    observations: Data | File | Sequence[File],
    *,
    raw: Data | None = None,
    target: str | None = None,
    land_sea_mask: Data | None = None,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[str] = (),
    seed: int = 0,
) -> xr.Dataset:
    """Score one ensemble (labelled "forecast") or several by label, and return what `verify` writes to scores.nc.

    All inputs may have any layout that the commands read; observations, which may also be paths, are matched by
    period. Changes and their intervals are measured from `raw`. `target` picks the field if there are several.
    `quantiles` and `thresholds`, such as "25 degC", add events to score. Raises UserError for bad input.
    """
    labelled = {"forecast": forecasts} if isinstance(forecasts, Data) else forecasts
    scores = score_sources(
        {label: [forecast] for label, forecast in labelled.items()},
        ingest.as_list(observations),
        None if raw is None else [raw],
        target=target,
        mask=None if land_sea_mask is None else [land_sea_mask],
        quantiles=list(quantiles),
        thresholds=[thresholds] if isinstance(thresholds, str) else list(thresholds),
        seed=seed,
    )
    return with_station_axis(scores)


@_closing_files()
def outlook(
    forecast: Data | File,
    observations: Data | File | Sequence[File],
    climate: str | Sequence[int],
    *,
    out: File | None = None,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[str] = (),
    places: Mapping[str, Sequence[float]] | Sequence[str] | None = None,
    raw: Data | File | None = None,
    scores: xr.Dataset | File | None = None,
    label: str | None = None,
    target: str | None = None,
    note: str = "",
) -> xr.Dataset:
    """The chance of each category against the observed `climate`, such as "1991-2020": what outlook.nc holds.

    With `out`, the page and outlook.nc are also written in that folder. `places` maps a name to (latitude, longitude)
    or to a box (south, north, west, east); or it lists the ids or names of stations.
    The other arguments are the flags of `poet-hpc outlook`.
    """
    folder = None if out is None else Path(out).expanduser()
    if folder:
        check_folder(folder, [forecast, observations, [] if raw is None else raw])
    if isinstance(places, Mapping):
        written = {f"{name}={','.join(map(str, at))}": len(at) for name, at in places.items()}
    else:
        written = dict.fromkeys([places] if isinstance(places, str) else map(str, places or ()), 1)
    made = make_outlook(
        forecast,
        observations,
        parse_years(climate if isinstance(climate, str | int) else list(climate)),
        quantiles=list(quantiles),
        thresholds=[thresholds] if isinstance(thresholds, str) else list(thresholds),
        places=[place for place, numbers in written.items() if numbers != 4],
        boxes=[place for place, numbers in written.items() if numbers == 4],
        raw=raw,
        scores=scores,
        label=label,
        target=target,
    )
    if folder:
        write_outlook(made, folder, note)
    return with_station_axis(made.maps)


def save(forecast: Data, path: File, *, target: str | None = None) -> list[Path]:
    """Write an ensemble as `predict --out` does: .nc, .grib2 or .zarr, and with {start} a file for each start.

    Returns the files, each of which appears whole or not at all. `target` picks the field if there are several.
    """
    from poet_hpc.inference import write_forecast  # torch is slow to import

    made_by = provenance(forecast)
    opened = open_ensemble(forecast, made_by, target, read_options([made_by], ()), None)
    attributes = {"source": f"poet-hpc {__version__}"} | made_by
    return write_forecast(Path(path).expanduser(), opened, str(next(iter(opened))), attributes)
