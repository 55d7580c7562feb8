"""Scores of single points, of values and of anomalies: their regional means, their maps and their ranks."""

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.scores.bootstrap import MIN_BLOCKS, interval
from poet_hpc.scores.climate import MIN_YEARS
from poet_hpc.scores.metrics import DESCRIPTIONS, metrics, ratio, root_ratio
from poet_hpc.scores.statistics import BASES, STATISTICS
from poet_hpc.verification.results import Results, ScoringPlan, by_name, summed_days, with_all_leads
from poet_hpc.verification.tiles import Tile, zeros

POINTS_PER_RESAMPLING = 256
POINT_STATISTICS = (*STATISTICS, "forecast_activity", "observed_activity")
STARTS = (0, 1)  # the axes of years and days
MAP_DIMS = ("forecast", "basis", "lead")


class PointSums:
    def __init__(self, plan: ScoringPlan) -> None:
        self.plan = plan
        self.ranks = RankSums(plan)
        sizes = plan.cases.sizes
        cells = (plan.cases.leads, plan.band.points)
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
        days = tile.days
        cells = (tile.leads, tile.points)
        weights = self.plan.weights(tile.points)
        tie_breaks = TieBreaks(self.plan, tile)
        self.observed_total[cells] += days.observed["values"].sum(axis=STARTS, dtype=float)
        of_values: dict[int, dict[str, np.ndarray]] = {}
        for b, basis in enumerate(days.bases):
            truth = days.observed[basis].astype(float)
            acrps = []
            observed_squares = (truth**2).sum(axis=STARTS)
            for f, (members, errors) in enumerate(zip(tile.members, tile.errors, strict=True)):
                if basis == "values":
                    self.error_totals[f][:, *cells] += errors.sum(axis=(1, 2), dtype=float)
                else:
                    errors = days.anomalies(errors)
                statistics = days.statistics(members, errors, self.plan.cases.pairings[f], of_values.get(f))
                of_values.setdefault(f, statistics)
                stacked = summed_days(statistics[name] for name in STATISTICS)
                self.blocks[:, f, :, b][tile.blocks, ..., tile.leads] += (stacked @ weights).swapaxes(-1, -2)
                scatter = np.nan_to_num(statistics["variance"]) - statistics["sampling_variance"]
                forecast_squares = ((truth + statistics["error"]) ** 2 + scatter).sum(axis=STARTS)
                points = self.points[f][:, b, *cells]
                points[: len(STATISTICS)] += stacked.sum(axis=0)
                points[POINT_STATISTICS.index("forecast_activity")] += forecast_squares
                points[POINT_STATISTICS.index("observed_activity")] += observed_squares
                acrps.append(statistics["acrps"])
                self.ranks.add(tile, f, b, errors, tie_breaks)
            if self.block_changes and self.plan.reference is not None:
                self.block_counts[b][tile.blocks, *cells] += days.valid[basis].sum(axis=1, dtype=np.uint16)
                for f, changes in self.block_changes.items():
                    changes[b][tile.blocks, *cells] += (acrps[f] - acrps[self.plan.reference]).sum(axis=1)

    def finish(self, results: Results) -> None:
        plan = self.plan
        team = self.plan.band.team
        blocks = by_name(STATISTICS, team.total(self.blocks), 2)
        if not blocks["weight"].any():
            raise UserError(
                "No case has both an observation and a value from every member of every forecast. "
                "Check the files for missing values, or score the forecasts separately."
            )
        dims = ("basis", "region")
        widening = self._widening()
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
        points = self.points[f][:, 0, lead]
        observed_total = self.observed_total[lead]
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
                percentiles = self._map_interval(changes[b, :, lead], self.block_counts[b, :, lead])
                bounds[:, f, b, lead] = change[f, b, lead] + (percentiles - change[f, b, lead]) * widening[b]
        results.put_map("acrps", "_map_change", MAP_DIMS, change)
        if (whole := results.whole(bounds)) is not None:
            dims = (*MAP_DIMS, "latitude", "longitude", "bound")
            results.put_score("acrps", "_map_change_interval", dims, np.moveaxis(whole, 0, -1))

    def _map_interval(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """From (block, point) to the interval of their ratio, as (bound, point)."""
        bootstrap = self.plan.bootstrap
        bounds = np.full((2, sums.shape[1]), np.nan, np.float32)
        for first in range(0, sums.shape[1], POINTS_PER_RESAMPLING):
            part = slice(first, first + POINTS_PER_RESAMPLING)
            if bootstrap.gives_intervals and counts[:, part].any():
                resampled = ratio(bootstrap.resample(sums[:, part]), bootstrap.resample(counts[:, part]))
                bounds[:, part] = interval(resampled, counts[:, part]).T
        return bounds


class TieBreaks:
    """A uniform number for each case of a tile. It is drawn on demand, and does not depend on how the work was cut."""

    def __init__(self, plan: ScoringPlan, tile: Tile) -> None:
        self._plan = plan
        self._tile = tile
        self._numbers = np.zeros(tile.days.valid["values"].shape)
        self._is_drawn = np.zeros(self._numbers.shape[:-1], bool)

    def at(self, is_needed: np.ndarray) -> np.ndarray:
        tile = self._tile
        for year, day, lead in np.argwhere(is_needed.any(axis=-1) & ~self._is_drawn).tolist():
            stream = np.random.PCG64([self._plan.seed, int(tile.starts[year, day]), tile.leads.start + lead])
            stream.advance(self._plan.band.first_point + tile.points.start)
            np.random.Generator(stream).random(out=self._numbers[year, day, lead])
            self._is_drawn[year, day, lead] = True
        return self._numbers


class RankSums:
    """Rank histograms. Only ranks among independent members are flat for a reliable forecast."""

    def __init__(self, plan: ScoringPlan) -> None:
        self.plan = plan
        self.bins = plan.cases.independent_sizes.max() + 1
        forecasts = len(plan.cases.sizes)
        self.counts = np.zeros((forecasts, len(BASES), len(plan.regions), plan.cases.leads, self.bins))
        self.blocks = np.zeros((plan.bootstrap.blocks, forecasts, self.bins))  # of the values on the whole grid

    def add(self, tile: Tile, f: int, b: int, errors: np.ndarray, tie_breaks: TieBreaks) -> None:
        valid = tile.days.valid[BASES[b]]
        members = tile.members[f]
        independent = self.plan.cases.pairings[f].one_of_each
        if len(independent) < len(errors):
            members = members[:, independent]
            errors = errors[independent]
        ranks, tied = (is_so.sum(axis=0, dtype=np.int16) for is_so in (errors < 0, errors == 0))
        if BASES[b] == "values":
            self._tie_at_bounds(ranks, tied, members, tile.days.observed["values"])
        if (is_tied := (tied > 0) & valid).any():
            ranks += (tie_breaks.at(is_tied) * (tied + 1)).astype(np.int16)
        years, _, leads, _ = ranks.shape
        cells = (np.arange(years * leads).reshape(years, 1, leads, 1) * self.bins + ranks).ravel()
        for region, weights in enumerate(self.plan.regions.values()):
            counts = np.bincount(cells, (valid * weights[tile.points]).ravel(), years * leads * self.bins)
            counts = counts.reshape(years, leads, self.bins)
            self.counts[f, b, region, tile.leads] += counts.sum(axis=0)
            if b == region == 0:
                self.blocks[tile.blocks, f] += counts.sum(axis=1)

    def _tie_at_bounds(self, ranks: np.ndarray, tied: np.ndarray, members: np.ndarray, observed: np.ndarray) -> None:
        """All values at a bound count as equal. Or else 0.001 mm of drizzle would always rank above a dry gauge."""
        for event in self.plan.events:
            if event.is_bound:
                is_there = np.greater if event.is_above else np.less_equal
                limit = np.float32(event.threshold)
                members_there = is_there(members, limit).sum(1, np.int16)
                observed_there = is_there(observed, limit)
                np.copyto(tied, members_there, where=observed_there)
                np.copyto(ranks, (members.shape[1] - members_there) * event.is_above, where=observed_there)

    def finish(self, results: Results) -> None:
        team = self.plan.band.team
        sizes = self.plan.cases.independent_sizes
        ranks = np.arange(self.bins)
        counts = np.where(ranks <= sizes.reshape(-1, 1, 1, 1, 1), team.total(self.counts), np.nan)
        dims = ("forecast", "basis", "region")
        long_name = "share of cases with this many members below the observation"
        results.put("rank", ("rank",), ranks, "members below the observation")
        for suffix, more, part in (("", ("lead",), counts), ("_overall", (), counts.sum(axis=3))):
            shares = ratio(part, np.nansum(part, axis=-1, keepdims=True))
            results.put(f"rank_histogram{suffix}", (*dims, *more, "rank"), shares, long_name)

        def cumulative(sums: np.ndarray) -> np.ndarray:
            return ratio(sums.cumsum(axis=-1), sums.sum(axis=-1, keepdims=True))

        # Kolmogorov's distance from a flat histogram, and what the bootstrap makes of it by chance.
        blocks = team.total(self.blocks)
        frequencies = cumulative(blocks.sum(axis=0))
        flat = np.minimum((ranks + 1) / (sizes[:, None] + 1), 1)
        by_chance = np.abs(cumulative(self.plan.bootstrap.resample(blocks)) - frequencies).max(axis=-1)
        enough = blocks.any(axis=(1, 2)).sum() >= MIN_BLOCKS
        noise = np.nanquantile(by_chance, 0.95, axis=0) if enough else np.full(len(sizes), np.nan)
        gap = np.abs(frequencies - flat).max(axis=-1)
        results.put("rank_gap", ("forecast",), gap, "largest gap between the cumulative rank histogram and a flat one")
        results.put("rank_gap_noise", ("forecast",), noise, "rank gap that sampling alone exceeds 5 times in 100")
