"""Whole fields: spread/error at several scales, the energy and variogram scores, and an example for the eye."""

import numpy as np

from poet_hpc.scores import patterns
from poet_hpc.scores.climate import MIN_YEARS
from poet_hpc.scores.metrics import ratio, spread_error
from poet_hpc.scores.patterns import SPREAD_STATISTICS
from poet_hpc.verification.results import Arrays, Results, ScoringPlan, by_name
from poet_hpc.verification.tiles import Tile

SCALES = ("step", "box", "area", "total")

MEMBERS_SHOWN = 3


def _by_year(sums: np.ndarray) -> np.ndarray:
    """From (statistic, year, day, ...) to (year, statistic, ...)."""
    return sums.sum(axis=2).swapaxes(0, 1)


class PatternSums:
    def __init__(self, plan: ScoringPlan) -> None:
        self.plan = plan
        self.pairings = plan.cases.pairings
        self.spreads = {scale: plan.zeros(len(SPREAD_STATISTICS)) for scale in SCALES}
        self.means = {score: plan.zeros(2) for score in ("energy", "variogram")}  # the weight, and the score's sum

    def begin_days(self, starts: np.ndarray) -> None:
        """The area's mean and the energy score are not sums over points, so their parts wait for the last tile."""
        cases = (*starts.shape, self.plan.cases.leads)
        sizes = self.plan.cases.sizes
        self.area_weights = np.zeros(cases)
        self.area_errors = [np.zeros((size, *cases)) for size in sizes]
        self.distances = [np.zeros((*cases, size + 1, size + 1)) for size in sizes]

    def add(self, tile: Tile) -> None:
        band = self.plan.band

        def as_grid(values: np.ndarray) -> np.ndarray:
            return values.reshape(*values.shape[:-1], -1, band.grid[1])

        weights = as_grid(tile.days.valid["values"] * self.plan.regions["global"][tile.points])
        observed = as_grid(tile.days.observed["values"])
        all_errors = [as_grid(errors) for errors in tile.errors]
        self.area_weights[..., tile.leads] += weights.sum(axis=patterns.GRID)
        for f, (errors, pairing) in enumerate(zip(all_errors, self.pairings, strict=True)):
            for sums, scale_sums in (
                (self.spreads["step"], patterns.spread_sums(*patterns.steps(errors, weights), pairing)),
                (self.spreads["box"], patterns.spread_sums(*patterns.box_means(errors, weights, band.box), pairing)),
                (self.means["variogram"], patterns.variogram_sums(errors, observed, weights, pairing)),
            ):
                sums[:, f][tile.blocks, :, tile.leads] += _by_year(scale_sums)
            self.area_errors[f][..., tile.leads] += np.einsum("mydlij,ydlij->mydl", errors, weights)
            self.distances[f][:, :, tile.leads] += patterns.squared_distances(errors, weights)
        self._add_to_lead_means(tile, all_errors, weights)

    def _add_to_lead_means(self, tile: Tile, all_errors: list[np.ndarray], weights: np.ndarray) -> None:
        """The mean over leads counts where every lead is valid. Its sums are kept under the first lead."""
        leads = tile.leads
        totals = [errors.sum(axis=3) for errors in all_errors]
        weights = weights.min(axis=2)
        if leads.start:
            totals = [total + earlier for total, earlier in zip(totals, self.lead_totals, strict=True)]
            weights = np.minimum(weights, self.lead_weights)
        self.lead_totals: list[np.ndarray] = totals
        self.lead_weights: np.ndarray = weights
        if leads.stop == self.plan.cases.leads:
            for f, total in enumerate(totals):
                sums = patterns.spread_sums(total / leads.stop, weights, self.pairings[f])
                self.spreads["total"][tile.blocks, f, :, 0] += _by_year(sums)

    def end_days(self, blocks: np.ndarray) -> None:
        team = self.plan.band.team
        weights = team.total(self.area_weights)
        divisor = np.where(weights > 0, weights, 1)
        for f, parts in enumerate(zip(self.area_errors, self.distances, strict=True)):
            errors, distances = map(team.total, parts)
            if team.rank == 0:
                as_one_point = (errors / divisor)[..., None, None], weights[..., None, None]
                energy = patterns.fair_energy(distances / divisor[..., None, None], self.pairings[f])
                self.spreads["area"][blocks, f] += _by_year(patterns.spread_sums(*as_one_point, self.pairings[f]))
                self.means["energy"][blocks, f] += _by_year(np.stack([weights, weights * energy]))

    def finish(self, results: Results) -> None:
        team = self.plan.band.team
        for scale, blocks in self.spreads.items():

            def scores(sums: Arrays, scale: str = scale) -> Arrays:
                return {f"spread_error_{scale}": spread_error(sums)}

            results.put_estimates(scores, by_name(SPREAD_STATISTICS, team.total(blocks), 2), ())
        for suffix in ("", "_interval", "_change", "_change_interval"):  # the mean over leads has no lead
            results.variables.pop(f"spread_error_total{suffix}", None)
        for name, blocks in self.means.items():

            def mean(sums: Arrays, name: str = name) -> Arrays:
                return {name: ratio(sums["score"], sums["weight"])}

            results.put_estimates(mean, by_name(("weight", "score"), team.total(blocks), 2), ())


class Example:
    def __init__(self, plan: ScoringPlan) -> None:
        self.plan = plan
        self.start = -1
        self.members = np.full((len(plan.cases.sizes), MEMBERS_SHOWN, plan.band.points), np.nan, np.float32)
        self.observed, self.climate = np.full((2, plan.band.points), np.nan, np.float32)

    def consider(self, starts: np.ndarray, observed: np.ndarray, ensembles: list[np.ndarray]) -> None:
        """Look at some start days: the band's observations and members, as `Band.tiles` takes them."""
        observed = observed[:, :, 0]
        has_members = np.all([np.isfinite(members[:, 0, :, 0]) for members in ensembles], axis=0)
        complete_points = self.plan.band.team.total((np.isfinite(observed[: len(starts)]) & has_members).sum(axis=-1))
        candidates = np.where(complete_points > 0, starts, -1)
        if candidates.max() <= self.start:
            return
        year, day = np.unravel_index(candidates.argmax(), starts.shape)
        self.start = starts[year, day]
        observed = observed[:, day]
        self.observed[:] = observed[year]
        for shown, members in zip(self.members, ensembles, strict=True):
            shown[: members.shape[1]] = members[year, :MEMBERS_SHOWN, day, 0]
        known = np.isfinite(observed)
        known[year] = False  # or its observation would look nearer to the climate than its members
        others = known.sum(axis=0)
        self.climate[:] = ratio(np.sum(observed, axis=0, dtype=float, where=known), others * (others >= MIN_YEARS - 1))

    def finish(self, results: Results) -> None:
        for name, dims, values, long_name in (
            ("example_members", ("forecast", "example_member"), self.members, "first members"),
            ("example_observation", (), self.observed, "observation"),
            ("example_climate", (), self.climate, "mean observation of the other years"),
        ):
            if (whole := results.whole(values)) is not None:
                long_name += " at the first lead of one start"
                results.put(name, (*dims, "latitude", "longitude"), whole, long_name, self.plan.cases.units)
                results.variables[name].attrs["start"] = str(self.plan.cases.starts[self.start].astype("M8[D]"))
