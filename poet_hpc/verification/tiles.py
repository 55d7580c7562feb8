"""Streaming: the statistics of a tile of leads and latitudes, summed over all starts, one start day at a time."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from poet_hpc.parallel.shares import share
from poet_hpc.scores.bootstrap import Bootstrap, interval
from poet_hpc.scores.metrics import ratio
from poet_hpc.scores.statistics import BASES, STATISTICS, StartDay
from poet_hpc.verification.cases import Cases

# A tile holds about this many float32 values; its temporaries take a few times as much.
TILE_VALUES = 1 << 25
POINTS_PER_RESAMPLING = 1024
POINT_STATISTICS = (*STATISTICS, "forecast_activity", "observed_activity")


@dataclass(frozen=True)
class Tile:
    leads: slice
    rows: slice


@dataclass(frozen=True)
class Sums:
    """The statistics of a tile, or of all tiles."""

    blocks: np.ndarray  # (block, statistic, forecast, basis, region, lead), area-weighted
    points: np.ndarray  # (statistic, forecast, basis, lead, latitude, longitude)
    ranks: np.ndarray  # (forecast, basis, region, lead, rank), area-weighted
    change_interval: np.ndarray  # (forecast, basis, lead, latitude, longitude, bound), of aCRPS

    @classmethod
    def zeros(cls, blocks: int, sizes: np.ndarray, regions: int, grid: tuple[int, ...]) -> "Sums":
        each = (len(sizes), len(BASES))
        return cls(
            np.zeros((blocks, len(STATISTICS), *each, regions, grid[0])),
            np.zeros((len(POINT_STATISTICS), *each, *grid)),
            np.zeros((*each, regions, grid[0], sizes.max() + 1)),
            np.full((*each, *grid, 2), np.nan, np.float32),
        )

    def add(self, tile: Tile, part: "Sums") -> None:
        self.blocks[..., tile.leads] += part.blocks
        self.points[..., tile.leads, tile.rows, :] = part.points
        self.ranks[..., tile.leads, :] += part.ranks
        self.change_interval[:, :, tile.leads, tile.rows] = part.change_interval


def plan_tiles(cases: Cases, blocks: int, at_least: int) -> list[Tile]:
    """As few tiles as fit in memory. Whole fields come first, since files store and compress them whole."""
    _, leads, rows, columns = cases.observations.shape
    years = max(map(len, cases.start_days()))
    # The members of one start day and their running sums; the statistics of one forecast; aCRPS by block.
    per_point = cases.sizes.sum() * (years + 6) + 4 * len(STATISTICS) * years + 2 * blocks * (len(cases.sizes) + 1)
    wanted = max(at_least, -(-per_point * leads * rows * columns // TILE_VALUES))

    def cut(count: int, parts: int) -> list[slice]:
        shares = (share(count, part, parts) for part in range(min(parts, count)))
        return [slice(part.start, part.stop) for part in shares]

    return [Tile(*parts) for parts in product(cut(leads, wanted), cut(rows, -(-wanted // leads)))]


class TileScorer:
    """Sums one tile. Inside it, the latitudes and longitudes are one axis of points."""

    def __init__(self, cases: Cases, tile: Tile, weights: np.ndarray, bootstrap: Bootstrap, seed: int) -> None:
        self.cases, self.tile, self.bootstrap, self.seed = cases, tile, bootstrap, seed
        self.grid = (tile.leads.stop - tile.leads.start, *weights[0, tile.rows].shape)
        self.weights = weights[:, tile.rows].reshape(len(weights), -1)
        self.cells = (self.grid[0], self.weights.shape[1])
        self.sums = Sums.zeros(bootstrap.blocks, cases.sizes, len(weights), self.grid)
        self.points = self.sums.points.reshape(*self.sums.points.shape[:3], *self.cells)
        self.block_acrps = np.zeros((len(cases.sizes), len(BASES), bootstrap.blocks, *self.cells), np.float32)
        self.block_counts = np.zeros(self.block_acrps.shape[1:], np.float32)
        self.rank_counts = [np.zeros((len(BASES), *self.cells, size + 1), np.int32) for size in cases.sizes]
        self.error_totals = [np.zeros((size, *self.cells)) for size in cases.sizes]
        self.observed_total = np.zeros(self.cells)

    def add(self, starts: np.ndarray) -> None:
        """Add all the years of one start day."""
        observed = self._read(self.cases.observations, starts)
        ensembles = [self._read(forecast, starts) for forecast in self.cases.forecasts.values()]
        valid = np.isfinite(observed)
        for members in ensembles:
            valid &= np.isfinite(members).all(axis=1)
        day = StartDay(observed, valid)
        blocks = self.bootstrap.block_of_start[starts]
        chance = self._chance(starts)
        self.observed_total += day.observed["values"].sum(axis=0, dtype=float)
        for b, basis in enumerate(day.bases):
            self.block_counts[b, blocks] += day.valid[basis]
            truth = day.observed[basis].astype(float)
            for f, members in enumerate(ensembles):
                errors = day.errors(members, basis)
                found = day.statistics(members, errors, basis)
                stacked = np.stack([found[name] for name in STATISTICS], axis=1, dtype=float)
                self.sums.blocks[blocks, :, f, b] += (stacked @ self.weights.T).swapaxes(-1, -2)
                self.block_acrps[f, b, blocks] += found["acrps"]
                self.points[:-2, f, b] += stacked.sum(axis=0)
                scatter = np.nan_to_num(found["variance"]) * (1 - 1 / len(errors))
                self.points[-2, f, b] += ((truth + found["error"]) ** 2 + scatter).sum(axis=0)
                self.points[-1, f, b] += (truth**2).sum(axis=0)
                if basis == "values":
                    self.error_totals[f] += errors.sum(axis=1, dtype=float)
                self._count_ranks(self.rank_counts[f][b], errors, day.valid[basis], chance)

    def finish(self, reference: int | None) -> Sums:
        for f, counts in enumerate(self.rank_counts):
            self.sums.ranks[f, ..., : counts.shape[-1]] = (self.weights @ counts).swapaxes(1, 2)
            self._centre_activity(f)
            if reference is not None and f != reference:
                for b in range(len(BASES)):
                    self._resample_map(f, b, reference)
        return self.sums

    def _read(self, array: xr.DataArray, starts: np.ndarray) -> np.ndarray:
        values = array.variable.isel(init_time=starts, lead=self.tile.leads, latitude=self.tile.rows).values
        return values.astype(np.float32, copy=False).reshape(*values.shape[:-2], -1)

    def _chance(self, starts: np.ndarray) -> np.ndarray:
        """Uniform numbers for breaking ties, which depend on the case and not on how the work was cut."""
        chance = np.empty((len(starts), *self.cells))
        for year, lead in np.ndindex(chance.shape[:2]):
            stream = np.random.PCG64([self.seed, int(starts[year]), self.tile.leads.start + lead])
            stream.advance(self.tile.rows.start * self.grid[2])
            np.random.Generator(stream).random(out=chance[year, lead])
        return chance

    @staticmethod
    def _count_ranks(counts: np.ndarray, errors: np.ndarray, valid: np.ndarray, chance: np.ndarray) -> None:
        below, tied = (found.sum(axis=0, dtype=np.int32) for found in (errors < 0, errors == 0))
        ranks = below + (chance * (tied + 1)).astype(int)
        cells = np.arange(0, counts.size, counts.shape[-1]).reshape(counts.shape[:-1])
        for year_ranks, year_valid in zip(ranks, valid, strict=True):
            counts.reshape(-1)[cells + year_ranks] += year_valid

    def _centre_activity(self, f: int) -> None:
        """Make sums of squared values sums about each member's own mean. Anomalies have no mean."""
        count = np.maximum(self.points[0, f, 0], 1)
        member_squares = ((self.error_totals[f] + self.observed_total) ** 2).mean(axis=0)
        for squares, total in zip(self.points[-2:, f, 0], (member_squares, self.observed_total**2), strict=True):
            centred = squares - total / count
            squares[...] = np.where((count > 1) & (centred > 1e-13 * squares), centred, 0)

    def _resample_map(self, f: int, b: int, reference: int) -> None:
        change = (self.block_acrps[f, b] - self.block_acrps[reference, b]).reshape(self.bootstrap.blocks, -1)
        counts = self.block_counts[b].reshape(change.shape)
        bounds = self.sums.change_interval[f, b].reshape(-1, 2)
        for first in range(0, len(bounds), POINTS_PER_RESAMPLING):
            part = slice(first, first + POINTS_PER_RESAMPLING)
            resampled = ratio(self.bootstrap.resample(change[:, part]), self.bootstrap.resample(counts[:, part]))
            bounds[part] = interval(resampled, counts[:, part])
