"""Rank histograms, and how far they are from flat. Only ranks among independent members are flat if reliable."""

import numpy as np

from poet_hpc.scores.bootstrap import MIN_BLOCKS
from poet_hpc.scores.metrics import ratio
from poet_hpc.scores.statistics import BASES
from poet_hpc.verification.results import Plan, Results
from poet_hpc.verification.tiles import Tile


class RankSums:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.bins = plan, plan.cases.independent_sizes.max() + 1
        forecasts = len(plan.cases.sizes)
        self.counts = np.zeros((forecasts, len(BASES), len(plan.regions), plan.cases.leads, self.bins))
        self.blocks = np.zeros((plan.bootstrap.blocks, forecasts, self.bins))  # of the values on the whole grid

    def add(self, tile: Tile, f: int, b: int, errors: np.ndarray) -> None:
        valid = tile.day.valid[BASES[b]]
        members, independent = tile.members[f], self.plan.cases.pairings[f].one_of_each
        if len(independent) < len(errors):
            members, errors = members[:, independent], errors[independent]
        ranks, tied = (found.sum(axis=0, dtype=np.int16) for found in (errors < 0, errors == 0))
        if BASES[b] == "values":
            self._tie_at_bounds(ranks, tied, members, tile.day.observed["values"])
        for year, lead in np.argwhere(((tied > 0) & valid).any(axis=-1)):
            ranks[year, lead] += (self._chance(tile, year, lead) * (tied[year, lead] + 1)).astype(np.int16)
        years, leads, _ = ranks.shape
        cells = (np.arange(years * leads).reshape(years, leads, 1) * self.bins + ranks).ravel()
        for region, weights in enumerate(self.plan.regions.values()):
            counts = np.bincount(cells, (valid * weights[tile.points]).ravel(), years * leads * self.bins)
            counts = counts.reshape(years, leads, self.bins)
            self.counts[f, b, region, tile.leads] += counts.sum(axis=0)
            if b == region == 0:
                self.blocks[self.plan.bootstrap.block_of_start[tile.starts], f] += counts.sum(axis=1)

    def _tie_at_bounds(self, ranks: np.ndarray, tied: np.ndarray, members: np.ndarray, observed: np.ndarray) -> None:
        """All values at a bound count as equal. Or else 0.001 mm of drizzle would always rank above a dry gauge."""
        for event in self.plan.events:
            if event.is_bound:
                is_there, limit = np.greater if event.is_above else np.less_equal, np.float32(event.threshold)
                members_there, observed_there = is_there(members, limit).sum(1, np.int16), is_there(observed, limit)
                np.copyto(tied, members_there, where=observed_there)
                np.copyto(ranks, (members.shape[1] - members_there) * event.is_above, where=observed_there)

    def _chance(self, tile: Tile, year: int, lead: int) -> np.ndarray:
        """Uniform numbers for breaking ties, which depend on the case and not on how the work was cut."""
        stream = np.random.PCG64([self.plan.seed, int(tile.starts[year]), tile.leads.start + int(lead)])
        stream.advance(self.plan.band.first_point + tile.points.start)
        return np.random.Generator(stream).random(tile.points.stop - tile.points.start)

    def finish(self, results: Results) -> None:
        team, sizes, ranks = self.plan.band.team, self.plan.cases.independent_sizes, np.arange(self.bins)
        counts = np.where(ranks <= sizes.reshape(-1, 1, 1, 1, 1), team.total(self.counts), np.nan)
        dims, long_name = ("forecast", "basis", "region"), "share of cases with this many members below the observation"
        results.put("rank", ("rank",), ranks, "members below the observation")
        for suffix, more, part in (("", ("lead",), counts), ("_overall", (), counts.sum(axis=3))):
            shares = ratio(part, np.nansum(part, axis=-1, keepdims=True))
            results.put(f"rank_histogram{suffix}", (*dims, *more, "rank"), shares, long_name)

        def cumulative(sums: np.ndarray) -> np.ndarray:
            return ratio(sums.cumsum(axis=-1), sums.sum(axis=-1, keepdims=True))

        # Kolmogorov's distance from a flat histogram, and what the bootstrap makes of it by chance.
        blocks = team.total(self.blocks)
        found, flat = cumulative(blocks.sum(axis=0)), np.minimum((ranks + 1) / (sizes[:, None] + 1), 1)
        by_chance = np.abs(cumulative(self.plan.bootstrap.resample(blocks)) - found).max(axis=-1)
        enough = blocks.any(axis=(1, 2)).sum() >= MIN_BLOCKS
        noise = np.nanquantile(by_chance, 0.95, axis=0) if enough else np.full(len(sizes), np.nan)
        gap = np.abs(found - flat).max(axis=-1)
        results.put("rank_gap", ("forecast",), gap, "largest gap between the cumulative rank histogram and a flat one")
        results.put("rank_gap_noise", ("forecast",), noise, "rank gap that sampling alone exceeds 5 times in 100")
