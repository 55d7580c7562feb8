"""A few members beside the observation, for the eye to judge: the first lead of the last start that has both."""

import numpy as np

from poet_hpc.scores.anomalies import MIN_YEARS
from poet_hpc.scores.metrics import ratio
from poet_hpc.verification.results import Results, ScoringPlan

MEMBERS_SHOWN = 3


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
