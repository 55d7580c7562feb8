"""Score ensembles side by side."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import xarray as xr

from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.progress import track
from poet_hpc.scores.bootstrap import Bootstrap
from poet_hpc.scores.regions import region_weights
from poet_hpc.verification.cases import Cases, common_cases
from poet_hpc.verification.results import assemble
from poet_hpc.verification.tiles import Sums, TileScorer, plan_tiles


def score(
    forecasts: Mapping[str, xr.DataArray],
    observations: xr.DataArray,
    *,
    reference: str | None = None,
    land_sea_mask: np.ndarray | xr.DataArray | None = None,
    seed: int = 0,
    team: Team = ALONE,
) -> xr.Dataset:
    """Scores and their intervals on the starts, leads and points that are valid in all the inputs.

    Forecasts have dimensions (init_time, member, lead, latitude, longitude), and observations the same without
    member. They may be lazy, and are read in pieces. Changes are measured from the forecast labelled `reference`.
    Every rank of `team` must call this, and gets the whole result.
    """
    cases = common_cases(forecasts, observations)
    if reference is not None and reference not in forecasts:
        raise UserError(f"The reference '{reference}' is not among the forecasts. {did_you_mean(reference, forecasts)}")
    if seed < 0:
        raise UserError(f"The seed is {seed}. Choose one that is not negative.")
    if isinstance(land_sea_mask, xr.DataArray):
        land_sea_mask = land_sea_mask.transpose("latitude", "longitude").values
    regions = region_weights(observations["latitude"].values, observations["longitude"].values, land_sea_mask)
    bootstrap = Bootstrap.of(cases.starts, seed)
    position = None if reference is None else list(forecasts).index(reference)
    sums = _sum_tiles(cases, np.stack([*regions.values()]), bootstrap, position, seed, team)

    def finish() -> xr.Dataset:
        assert sums is not None
        if not sums.points[0].any():
            raise UserError(
                "No case has both an observation and a value from every member of every forecast. "
                "Check the files for missing values, or score the forecasts separately."
            )
        scores = assemble(cases, sums, regions, bootstrap, position)
        left_out = len(np.unique(np.concatenate([f["init_time"] for f in forecasts.values()]))) - len(cases.starts)
        leads_left_out = len(np.unique(np.concatenate([f["lead"] for f in forecasts.values()]))) - scores.sizes["lead"]
        return scores.assign_attrs(seed=seed, starts_left_out=left_out, leads_left_out=leads_left_out)

    return team.on_first(finish)


def _sum_tiles(
    cases: Cases, weights: np.ndarray, bootstrap: Bootstrap, reference: int | None, seed: int, team: Team
) -> Sums | None:
    """The sums of all tiles, on the first rank. In each round every rank sums one tile, and hands it in."""
    tiles = plan_tiles(cases, bootstrap.blocks, team.size)
    days = cases.start_days()
    grid = cases.observations.shape[1:]
    total = Sums.zeros(bootstrap.blocks, cases.sizes, len(weights), grid) if team.rank == 0 else None
    rounds = range(team.rank, len(tiles) + team.rank, team.size)
    scorer = None
    for mine, day in track(product(rounds, range(len(days))), "Scoring", len(rounds) * len(days)):
        if day == 0 and mine < len(tiles):
            scorer = TileScorer(cases, tiles[mine], weights, bootstrap, seed)
        if scorer:
            scorer.add(days[day])
        if day == len(days) - 1:
            for handed_in in team.gather((scorer.tile, scorer.finish(reference)) if scorer else None):
                if total and handed_in:
                    total.add(*handed_in)
            scorer = None
    return total
