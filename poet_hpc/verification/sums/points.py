"""Scores of single points, of values and of anomalies: their regional means and their maps."""

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.scores.anomalies import MIN_YEARS
from poet_hpc.scores.bootstrap import interval
from poet_hpc.scores.metrics import DESCRIPTIONS, metrics, ratio, root_ratio
from poet_hpc.scores.statistics import BASES, STATISTICS
from poet_hpc.verification.results import Plan, Results, by_name, with_all_leads
from poet_hpc.verification.sums.ranks import RankSums
from poet_hpc.verification.tiles import Tile, zeros

POINTS_PER_RESAMPLING = 256
POINT_STATISTICS = (*STATISTICS, "forecast_activity", "observed_activity")
MAP_DIMS = ("forecast", "basis", "lead")


class PointSums:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.ranks = plan, RankSums(plan)
        sizes, cells = plan.cases.sizes, (plan.cases.leads, plan.band.points)
        self.blocks = plan.zeros(len(STATISTICS), len(BASES), len(plan.regions))
        self.points = [zeros((len(POINT_STATISTICS), len(BASES), *cells)) for _ in sizes]
        self.error_totals = [zeros((size, *cells)) for size in sizes]
        self.observed_total = zeros(cells)
        # For the intervals of the maps of changes.
        by_block = (len(BASES), plan.bootstrap.blocks, *cells)
        compared = [] if plan.reference is None else [f for f in range(len(sizes)) if f != plan.reference]
        self.block_changes = {f: zeros(by_block, np.float32) for f in compared}
        self.block_counts = zeros(by_block if compared else (), np.uint16)

    def add(self, tile: Tile) -> None:
        day, cells = tile.day, (tile.leads, tile.points)
        blocks, weights = self.plan.bootstrap.block_of_start[tile.starts], self.plan.weights(tile.points)
        self.observed_total[cells] += day.observed["values"].sum(axis=0, dtype=float)
        of_values: dict[int, dict[str, np.ndarray]] = {}
        for b, basis in enumerate(day.bases):
            truth, acrps = day.observed[basis].astype(float), []
            observed_squares = (truth**2).sum(axis=0)
            for f, (members, errors) in enumerate(zip(tile.members, tile.errors, strict=True)):
                if basis == "values":
                    self.error_totals[f][:, *cells] += errors.sum(axis=1, dtype=float)
                else:
                    errors = day.anomalies(errors)
                found = day.statistics(members, errors, self.plan.cases.pairings[f], of_values.get(f))
                of_values.setdefault(f, found)
                stacked = np.stack([found[name] for name in STATISTICS], axis=1, dtype=float)
                self.blocks[:, f, :, b][blocks, ..., tile.leads] += (stacked @ weights).swapaxes(-1, -2)
                scatter = np.nan_to_num(found["variance"]) - found["sampling_variance"]
                points = self.points[f][:, b, *cells]
                points[:-2] += stacked.sum(axis=0)
                points[-2] += ((truth + found["error"]) ** 2 + scatter).sum(axis=0)
                points[-1] += observed_squares
                acrps.append(found["acrps"])
                self.ranks.add(tile, f, b, errors)
            if self.block_changes and self.plan.reference is not None:
                self.block_counts[b][blocks, *cells] += day.valid[basis]
                for f, changes in self.block_changes.items():
                    changes[b][blocks, *cells] += acrps[f] - acrps[self.plan.reference]

    def finish(self, results: Results) -> None:
        plan, team = self.plan, self.plan.band.team
        blocks = by_name(STATISTICS, team.total(self.blocks), 2)
        if not blocks["weight"].any():
            raise UserError(
                "No case has both an observation and a value from every member of every forecast. "
                "Check the files for missing values, or score the forecasts separately."
            )
        dims, widening = ("basis", "region"), self._widening()
        results.put_estimates(metrics, blocks, dims, widening=widening[:, None, None], pairwise=("acrps", "crps"))

        for f, lead in np.ndindex(len(self.points), plan.cases.leads):
            self._centre_activity(f, lead)
        squares = team.total(np.stack([points[-2:] @ plan.weights(slice(None)) for points in self.points], axis=1))
        activity = root_ratio(*with_all_leads(squares.swapaxes(-1, -2)))
        results.put_by_lead("activity", "", ("forecast", *dims, "lead"), activity)
        self._put_maps(results, widening)
        self.ranks.finish(results)

    def _widening(self) -> np.ndarray:
        """For each basis, how much more a score varies than its resamples do.

        The anomalies of M years have M - 1 degrees of freedom, while resampling takes the years as independent.
        """
        years = np.array([len(day) for day in self.plan.cases.start_days if len(day) >= MIN_YEARS])
        return np.sqrt([1, years.sum() / (years - 1).sum() if years.size else 1])

    def _centre_activity(self, f: int, lead: int) -> None:
        """Make sums of squared values sums about each member's own mean. Anomalies have no mean."""
        points, observed_total = self.points[f][:, 0, lead], self.observed_total[lead]
        count = np.maximum(points[0], 1)
        member_squares = sum((total + observed_total) ** 2 for total in self.error_totals[f][:, lead])
        squared_totals = member_squares / len(self.error_totals[f]), observed_total**2
        for squares, total in zip(points[-2:], squared_totals, strict=True):
            centred = squares - total / count
            squares[...] = np.where((count > 1) & (centred > 1e-13 * squares), centred, 0)

    def _put_maps(self, results: Results, widening: np.ndarray) -> None:
        plan = self.plan
        if (counts := results.whole(self.points[0][0].astype(np.int32))) is not None:
            results.put("cases", (*MAP_DIMS[1:], "latitude", "longitude"), counts, "starts scored")
        shape = (len(self.points), *self.points[0].shape[1:])
        maps = {metric: zeros(shape, np.float32) for metric in DESCRIPTIONS}
        for f, lead in np.ndindex(len(self.points), plan.cases.leads):
            sums = by_name(POINT_STATISTICS, self.points[f][:, :, lead], 0)
            for metric, values in metrics(sums).items():
                maps[metric][f, :, lead] = values
        self.points = self.error_totals = []  # makes room for the maps of the whole grid
        for metric, values in maps.items():
            results.put_map(metric, "_map", MAP_DIMS, values)
        if plan.reference is None:
            return
        change = maps["acrps"] - maps["acrps"][plan.reference]
        bounds = zeros((2, *shape), np.float32)
        bounds[:, plan.reference] = np.nan
        for f, changes in self.block_changes.items():
            for b, lead in np.ndindex(shape[1:3]):
                found = self._map_interval(changes[b, :, lead], self.block_counts[b, :, lead])
                bounds[:, f, b, lead] = change[f, b, lead] + (found - change[f, b, lead]) * widening[b]
        results.put_map("acrps", "_map_change", MAP_DIMS, change)
        if (whole := results.whole(bounds)) is not None:
            dims = (*MAP_DIMS, "latitude", "longitude", "bound")
            results.put_score("acrps", "_map_change_interval", dims, np.moveaxis(whole, 0, -1))

    def _map_interval(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """From (block, point) to the interval of their ratio, as (bound, point)."""
        bootstrap, bounds = self.plan.bootstrap, np.full((2, sums.shape[1]), np.nan, np.float32)
        for first in range(0, sums.shape[1], POINTS_PER_RESAMPLING):
            part = slice(first, first + POINTS_PER_RESAMPLING)
            if bootstrap.gives_intervals and counts[:, part].any():
                resampled = ratio(bootstrap.resample(sums[:, part]), bootstrap.resample(counts[:, part]))
                bounds[:, part] = interval(resampled, counts[:, part]).T
        return bounds
