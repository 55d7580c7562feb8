"""The inputs of a verification: labelled forecasts on one period, grid and set of units, runs and an audit."""

import glob
import json
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from poet_hpc import ingest
from poet_hpc.config.reading import ReadOptions, with_settings
from poet_hpc.errors import UserError, some_of
from poet_hpc.ingest import Sources, as_list, format_of

log = logging.getLogger(__name__)

# The other reading keys mend a centre's files. Our own predictions say what they hold.
SELECTING_KEYS = {"period", "leads", "grid", "skip_incomplete"}


def labelled(arguments: Sequence[str], reserved: Sequence[str] = ()) -> dict[str, str]:
    """LABEL=PATH or PATH arguments by label. A bare path is called by its stem, or in full if that is ambiguous."""
    pairs = [_split(argument) for argument in arguments]
    stems = [label or _stem(path) for label, path in pairs]
    paths: dict[str, str] = {}
    for (label, path), stem in zip(pairs, stems, strict=True):
        label = label or (stem if [*stems, *reserved].count(stem) == 1 else path)
        if label in paths:
            raise UserError(f"'{label}' is given twice. Give each its own label, as LABEL=PATH.")
        paths[label] = path
    return paths


def _split(argument: str) -> tuple[str, str]:
    label, equals, path = argument.partition("=")
    # A path may hold '=' itself, as in year=2020/forecast.nc.
    if not equals or os.path.lexists(argument) or glob.glob(argument):  # noqa: PTH207
        return "", argument
    if not label.strip() or not label.isprintable() or not path:
        raise UserError(f"{argument!r} is neither a path nor LABEL=PATH with a printable label.")
    return label, path


def _stem(path: str) -> str:
    if not os.path.lexists(path):  # a pattern
        return path
    return (Path(path).resolve().name if Path(path).is_dir() else Path(path).stem) or path


def read_history(run: Path) -> list[dict[str, Any]]:
    """The lines of a run directory's metrics.jsonl."""
    path = run.expanduser() / "metrics.jsonl"
    try:
        # What follows the last line break may still be being written.
        lines = [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n")[:-1] if line.strip()]
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Give --run the run_dir of a training.") from None
    except ValueError as error:
        raise UserError(f"{path} is damaged ({error}). Leave this --run out.") from None
    return [line for line in lines if isinstance(line, dict) and "epoch" in line]


@dataclass(frozen=True)
class Audit:
    result: dict[str, Any]
    figure: Path | None


def read_audit(folder: Path) -> Audit:
    """What `audit` wrote."""
    path = folder / "audit.json"
    figure = folder / "audit.png"
    try:
        result = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        result = None
    if not isinstance(result, dict) or "verdict" not in result:
        raise UserError(f"{path} is missing or damaged. Run `audit` with --out {folder} first.")
    return Audit(result, figure if figure.is_file() else None)


def provenance(sources: Sources) -> dict[str, str]:
    """The global attributes in which a prediction records its model; none for other forecasts."""
    files = ingest.identify_files(sources)
    attrs: Mapping[Any, Any] = {}
    if not files:
        attrs = next((getattr(source, "attrs", {}) for source in as_list(sources)), {})
    elif (form := format_of(files[0])) != "grib":
        # The reader explains a damaged file better.
        with suppress(OSError, ValueError):
            if form == "zarr":
                import zarr

                attrs = zarr.open_group(files[0], mode="r").attrs
            else:
                with netCDF4.Dataset(files[0]) as file:
                    attrs = vars(file)
    return {key: str(value) for key, value in attrs.items() if str(key).startswith("poet_hpc_")}


def read_options(provenances: Iterable[Mapping[str, str]], overrides: Sequence[str]) -> ReadOptions:
    """How the first model among the forecasts read its raw files, under the KEY=VALUE overrides."""
    written = next(
        (attributes[key] for attributes in provenances if (key := "poet_hpc_read_options") in attributes), "{}"
    )
    try:
        recorded = dict(json.loads(written))
    except (ValueError, TypeError):
        raise UserError("A forecast's poet_hpc_read_options attribute is damaged. Run `predict` again.") from None
    ReadOptions.checked(recorded, "a forecast's poet_hpc_read_options attribute")
    return ReadOptions.checked(with_settings(recorded, overrides), "--set")


def open_ensemble(
    sources: Sources,
    made_by: Mapping[str, str],
    target: str | None,
    options: ReadOptions,
    like: xr.Dataset | None,
    **selection: Any,
) -> xr.Dataset:
    """One forecast's target, with as many of the leads of `like` as it has."""
    if made_by:
        options = ReadOptions(**options.model_dump(include=SELECTING_KEYS))
        if like is None and options.grid == read_options([made_by], ()).grid:
            options = options.model_copy(update={"grid": None})  # it was applied to the model's input
    fields = [target] if target else None
    try:
        opened = ingest.open_forecasts(sources, fields, options, like=like, **selection)
    except UserError:
        if like is None:
            raise
        own = ingest.open_forecasts(sources, fields, options.model_copy(update={"leads": None}), **selection)
        leads = np.intersect1d(own["lead"], like["lead"])
        if own.attrs["period"] != like.attrs["period"] or len(leads) in (0, like.sizes["lead"]):
            raise
        opened = ingest.open_forecasts(sources, fields, options, like=like.sel(lead=leads), **selection)
    if len(opened.data_vars) > 1:
        raise UserError(f"{opened.attrs['sources']} holds {some_of(list(opened.data_vars))}. Choose one with --target.")
    next(iter(opened.values())).attrs.update(made_by)
    return opened


def refuse_pieces(ensembles: Mapping[str, xr.Dataset]) -> None:
    """An unquoted pattern reaches the command as many forecasts, each a piece of the one that was meant."""
    if len(ensembles) < 2:
        return
    names = some_of([f"'{label}'" for label in ensembles], 3)
    remedy = 'If they are pieces of one ensemble, give their folder, or quote the pattern: "forecasts/*.nc".'
    starts, members = ([one[dim].values for one in ensembles.values()] for dim in ("init_time", "member"))
    if not reduce(np.intersect1d, starts).size:
        raise UserError(f"The forecasts {names} have no start in common. Each FORECAST is a whole ensemble. {remedy}")
    if len(np.unique(np.concatenate(members))) == sum(map(len, members)):
        log.warning("The forecasts %s have different members, and are scored as separate ensembles. %s", names, remedy)
