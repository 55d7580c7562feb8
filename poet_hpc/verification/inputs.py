"""Opening the forecasts of a verification on one period, grid and set of units."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from poet_hpc import ingest
from poet_hpc.config.documents import with_overrides
from poet_hpc.config.reading import ReadOptions
from poet_hpc.errors import UserError, some_of
from poet_hpc.ingest import Sources, as_list, format_of

log = logging.getLogger(__name__)

# The other reading keys mend a centre's files. Our own predictions say what they hold.
SELECTING_KEYS = {"period", "leads", "grid", "skip_incomplete"}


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
    written = next((found[key] for found in provenances if (key := "poet_hpc_read_options") in found), "{}")
    try:
        recorded = dict(json.loads(written))
    except (ValueError, TypeError):
        raise UserError("A forecast's poet_hpc_read_options attribute is damaged. Run `predict` again.") from None
    ReadOptions.checked(recorded, "a forecast's poet_hpc_read_options attribute")
    return ReadOptions.checked(with_overrides(recorded, overrides), "--set")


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
