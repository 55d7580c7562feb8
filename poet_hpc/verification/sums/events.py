"""Scores of events: Brier scores, tails, reliability and ROC, and from the outer terciles the RPSS."""

import numpy as np
import pandas as pd

from poet_hpc.scores.bootstrap import interval
from poet_hpc.scores.events import EVENT_STATISTICS, OUTER_TERCILES, Outcomes, event_metrics, roc_area, roc_curve
from poet_hpc.scores.metrics import ratio, skill
from poet_hpc.verification.results import Arrays, Results, ScoringPlan, by_name, summed_days
from poet_hpc.verification.tiles import Tile, zeros

# A chance of 0 has a bin of its own, and the others reach up to 0.05, 0.1, ... A reliability diagram joins pairs.
CHANCE_STEPS = 20
BINNED = ("weight", "chance", "happened")


class EventSums:
    def __init__(self, plan: ScoringPlan) -> None:
        self.plan = plan
        self.blocks = plan.zeros(len(EVENT_STATISTICS), len(plan.events), len(plan.regions))
        self.binned = plan.zeros(len(BINNED), len(plan.events), CHANCE_STEPS + 1)
        self.months, self.month_of_start = np.unique(pd.DatetimeIndex(plan.cases.starts).month, return_inverse=True)
        # The ranked probability score at each point, of each forecast and, last, of climatology.
        self.rps = zeros((len(plan.cases.sizes) + 1, len(self.months), plan.cases.leads, plan.band.points))

    def add(self, tile: Tile) -> None:
        blocks = tile.blocks
        weights = self.plan.weights(tile.points)
        rps = np.zeros((len(self.rps), *tile.days.valid["values"].shape), np.float32)
        for e, event in enumerate(self.plan.events):
            if len(tile.seconds) < event.fewest_years:
                continue
            outcomes = Outcomes(event, tile.days.climate, tile.seconds)
            for f, (members, errors) in enumerate(zip(tile.members, tile.errors, strict=True)):
                statistics = outcomes.statistics(members, errors, self.plan.cases.pairings[f])
                stacked = summed_days(statistics.values())
                self.blocks[:, f, :, e][blocks, ..., tile.leads] += (stacked @ weights).swapaxes(-1, -2)
                self.binned[:, f, :, e][blocks, ..., tile.leads] += _binned(statistics, weights[:, 0])
                if event in OUTER_TERCILES:
                    rps[f] += statistics["brier"]
            if event in OUTER_TERCILES:
                rps[-1] += outcomes.climatology_brier
        months = self.month_of_start[tile.starts[:, 0]]
        for month in np.unique(months):
            self.rps[:, month, tile.leads, tile.points] += rps[:, months == month].sum(axis=(1, 2), dtype=float)

    def finish(self, results: Results) -> None:
        team = self.plan.band.team
        blocks = by_name(EVENT_STATISTICS, team.total(self.blocks), 2)
        binned = by_name(BINNED, team.total(self.binned), 2)
        results.put_estimates(_scores, blocks, ("event", "region"))
        counts = {"cases": binned["weight"], "happened": binned["happened"], "weight": binned["weight"].sum(axis=3)}
        results.put_estimates(_roc, counts, ("event",))
        # The Brier scores of the two outer terciles add up to the RPS of the three categories.
        terciles = {name: sums[:, :, : len(OUTER_TERCILES)].sum(axis=2) for name, sums in blocks.items()}
        results.put_estimates(lambda sums: {"rpss": event_metrics(sums)["brier_skill"]}, terciles, ("region",))

        whole_grid = event_metrics({name: sums[:, :, :, 0].sum(axis=(0, -1)) for name, sums in blocks.items()})
        long_name = "slope of the reliability diagram of a reliable ensemble of this size"
        results.put("reliable_slope", ("forecast", "event"), whole_grid["reliable_slope"], long_name)
        self._put_diagrams(results, {name: sums.sum(axis=-1) for name, sums in binned.items()})
        self._put_maps(results)

    def _put_diagrams(self, results: Results, binned: Arrays) -> None:
        """From sums as (block, forecast, event, bin)."""
        dims = ("forecast", "event", "least_chance")
        false_alarms, hits = roc_curve(binned["weight"].sum(axis=0), binned["happened"].sum(axis=0), -1)
        results.put("false_alarm_rate", dims, false_alarms, "share of non-events with a chance in this bin or above")
        results.put("hit_rate", dims, hits, "share of events with a chance in this bin or above")

        dims = ("forecast", "event", "chance_bin")
        resample = self.plan.bootstrap.resample
        cases, chance, happened = (
            np.add.reduceat(binned[name], [0, *range(1, CHANCE_STEPS, 2)], -1) for name in BINNED
        )
        total = cases.sum(axis=0)
        results.put("bin_share", dims, ratio(total, total.sum(axis=-1, keepdims=True)), "share of cases in the bin")
        results.put("bin_chance", dims, ratio(chance.sum(axis=0), total), "mean forecast chance in the bin")
        results.put("bin_frequency", dims, ratio(happened.sum(axis=0), total), "observed frequency in the bin")
        bounds = interval(ratio(resample(happened), resample(cases)), cases)
        results.put("bin_frequency_interval", (*dims, "bound"), bounds, "observed frequency in the bin, interval")

    def _put_maps(self, results: Results) -> None:
        *forecasts, climatology = self.rps
        by_month = zeros((len(forecasts), *climatology.shape), np.float32)
        for f, month in np.ndindex(by_month.shape[:2]):
            by_month[f, month] = skill(forecasts[f][month], climatology[month])
        overall = np.stack([skill(rps.sum(axis=0), climatology.sum(axis=0)) for rps in forecasts], dtype=np.float32)
        results.put("start_month", ("start_month",), self.months, "calendar month of the start")
        results.put_map("rpss", "_map", ("forecast", "lead"), overall)
        results.put_map("rpss", "_map_by_month", ("forecast", "start_month", "lead"), by_month)


def _binned(statistics: Arrays, weights: np.ndarray) -> np.ndarray:
    """Statistics (year, day, lead, point), summed by the bin of their chance: (year, statistic, bin, lead)."""
    years, _, leads, _ = statistics["chance"].shape
    bins = np.ceil(statistics["chance"] * CHANCE_STEPS - 1e-4).astype(int)
    cells = (np.arange(years * leads).reshape(years, 1, leads, 1) * (CHANCE_STEPS + 1) + bins).ravel()
    sums = [
        np.bincount(cells, (statistics[name] * weights).ravel(), years * leads * (CHANCE_STEPS + 1)) for name in BINNED
    ]
    return np.reshape(sums, (len(BINNED), years, leads, -1)).transpose(1, 0, 3, 2)


def _scores(sums: Arrays) -> Arrays:
    return {name: values for name, values in event_metrics(sums).items() if name != "reliable_slope"}


def _roc(sums: Arrays) -> Arrays:
    return {"roc_area": roc_area(sums["cases"], sums["happened"], -2)}
