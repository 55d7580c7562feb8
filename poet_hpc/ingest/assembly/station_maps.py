"""Which stations results are given at, and how a source's values reach them."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.grids import Grid
from poet_hpc.fields.regridding import GridMap, onto_stations, reaches
from poet_hpc.fields.stations import ALONG_ROW, SAME_SITE_KM, StationRow
from poet_hpc.ingest.blocks import Block, sources_of

log = logging.getLogger(__name__)


def _listed(ids: np.ndarray) -> str:
    return f"{len(ids)} station(s) ({some_of(sorted(ids.tolist()))})"


def station_map(block: Block, wanted: Grid) -> GridMap:
    """Where the source or the result is at stations. A station that the source lacks is missing."""
    stored = block.grid
    if not isinstance(wanted, StationRow):
        raise UserError(
            f"{block.source}: {block.name} is at stations, and is needed on a grid ({wanted}). Give it on that grid. "
            "A model and `verify` take a grid to stations, but nothing takes stations to a grid."
        )
    is_served = stored.find(wanted) >= 0 if isinstance(stored, StationRow) else reaches(stored, wanted)
    if not is_served.any():
        held = _listed(stored.ids) if isinstance(stored, StationRow) else str(stored)
        raise UserError(
            f"{block.source}: {block.name} has {held}, and none of the {_listed(wanted.ids)} that are needed. "
            "Give files with the same ids, or a grid that covers them."
        )
    if not is_served.all():
        log.warning("%s has no %s at %s.", block.source, block.name, _listed(wanted.ids[~is_served]))
    return onto_stations(stored, wanted)


def warn_of_unknown_stations(block: Block, known: Grid) -> None:
    if isinstance(block.grid, StationRow) and isinstance(known, StationRow):
        unknown = block.grid.ids[known.find(block.grid) < 0]
        if len(unknown):
            text = "%s: the model does not know %s, which are left out. Train it on forecasts that have them."
            log.warning(text, block.source, _listed(unknown))


def all_stations(blocks: Sequence[Block]) -> StationRow:
    """Those that any of the blocks has, each once."""
    rows = [grid for grid in dict.fromkeys(block.grid for block in blocks) if isinstance(grid, StationRow)]
    joined = StationRow(**{field: np.concatenate([getattr(row, field) for row in rows]) for field in ALONG_ROW})
    return joined.take(np.unique(joined.ids, return_index=True)[1])


def require_coordinates(stations: Grid, sources: str) -> None:
    if isinstance(stations, StationRow) and stations.lacks_coordinates:
        unplaced = np.isnan(stations.latitude + stations.longitude)
        raise UserError(
            f"{sources}: found no latitude and longitude for {_listed(stations.ids[unplaced])}. Add them; for a table, "
            "as columns, or as a second table with the columns station, latitude and longitude."
        )


def _with_observed_details(forecast: StationRow, observed: StationRow, sources: str) -> StationRow:
    """The forecast's stations, called and placed as the observations have them."""
    positions = observed.find(forecast)
    is_matched = positions >= 0
    matched = observed.take(positions)
    if is_matched.any() and len(others := np.delete(observed.ids, positions[is_matched])):
        log.info("%s: %s have no forecast, and are left out.", sources, _listed(others))
    if (is_far := is_matched & (forecast.kilometres_to(matched.latitude, matched.longitude) > SAME_SITE_KM)).any():
        text = "%s: %s lie over %d km from the forecast's of the same id. Check that the ids mean the same."
        log.warning(text, sources, _listed(matched.ids[is_far]), SAME_SITE_KM)
    details = {}
    for field in ("ids", "names", "latitude", "longitude", "elevation"):
        values = getattr(matched, field)
        is_given = ~np.isnan(values) if values.dtype.kind == "f" else values != ""
        details[field] = np.where(is_matched & is_given, values, getattr(forecast, field))
    return replace(forecast, **details)


def _placed(stations: StationRow, observed: StationRow, sources: str) -> StationRow:
    """Without those that have neither coordinates nor observations."""
    is_unknown = np.isnan(stations.latitude + stations.longitude) & (observed.find(stations) < 0)
    if is_unknown.all():
        raise UserError(
            f"{sources} has {_listed(observed.ids)}, and none of the forecast's {_listed(stations.ids)}. "
            "Give files with the same ids."
        )
    if is_unknown.any():
        log.warning("%s does not say where %s are, which are left out.", sources, _listed(stations.ids[is_unknown]))
    require_coordinates(stations.take(~is_unknown), sources)
    return stations.take(~is_unknown).ordered


def served_stations(blocks: Sequence[Block], forecast: Grid) -> StationRow:
    """For observations at stations: the forecast's own stations, or those of theirs that its grid reaches."""
    observed = all_stations(blocks)
    sources = sources_of(blocks)
    if isinstance(forecast, StationRow):
        served = _with_observed_details(forecast, observed, sources)
        return _placed(served, observed, sources) if forecast.lacks_coordinates else served
    require_coordinates(observed, sources)
    is_reached = reaches(forecast, observed)
    if not is_reached.any():
        raise UserError(
            f"{sources}: none of its {observed} lies in or near the forecast's grid ({forecast}). "
            "Check that latitude and longitude are not swapped."
        )
    if not is_reached.all():
        text = "%s: %s lie more than a grid step outside the forecast's area, and are left out."
        log.warning(text, sources, _listed(observed.ids[~is_reached]))
    return observed.take(is_reached).ordered
