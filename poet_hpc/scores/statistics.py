"""Statistics of single cases. They may be summed in any order; `metrics` turns the sums into scores."""

import numpy as np

from poet_hpc.scores.anomalies import (
    MIN_YEARS,
    below_own_terciles,
    climatology_acrps,
    fair_brier,
    other_years_anomalies,
    terciles,
)
from poet_hpc.scores.crps import ensemble_crps
from poet_hpc.scores.pairs import Pairing

BASES = ("values", "anomalies")
ERROR_STATISTICS = ("weight", "acrps", "crps", "error", "squared_error", "variance", "sampling_variance")
# Counted only where there are enough years for a climate.
SKILL_STATISTICS = (
    *("climate_weight", "acrps_in_climate", "climatology_acrps", "rps", "climatology_rps"),
    *("distance", "gaussian_distance"),
)
STATISTICS = ERROR_STATISTICS + SKILL_STATISTICS


def error_statistics(errors: np.ndarray, valid: np.ndarray, pairing: Pairing) -> dict[str, np.ndarray]:
    """ERROR_STATISTICS of each case, from members minus observation: members first, and zero where not valid.

    The error, its square and the sampling variance are those of the ensemble's mean.
    """
    acrps, crps = ensemble_crps(errors, np.float32(0), pairing)
    mean, variance, sampling_variance = pairing.moments(errors)
    squared = mean.astype(float) ** 2
    return dict(zip(ERROR_STATISTICS, (valid, acrps, crps, mean, squared, variance, sampling_variance), strict=True))


def _fair_brier_of_members(hits: np.ndarray, happened: np.ndarray, pairing: Pairing) -> np.ndarray:
    """`hits` tell whether each member is in the event, as (year, member, lead, point)."""

    def chance_and_scatter(hits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = hits.sum(axis=1, dtype=np.int32) / hits.shape[1]
        return chance, chance * (1 - chance)

    chance, scatter = chance_and_scatter(hits)
    return (chance - happened) ** 2 - pairing.shortfall(scatter, lambda family: chance_and_scatter(hits[:, family])[1])


class StartDay:
    """The observations of all years of one start day, as (year, lead, point), and the statistics against them."""

    def __init__(self, observed: np.ndarray, valid: np.ndarray) -> None:
        years = valid.sum(axis=0)
        in_climate = valid & (years >= MIN_YEARS)
        years = np.maximum(years, MIN_YEARS)
        self.valid = {"values": valid, "anomalies": in_climate}
        self.bases = BASES if in_climate.any() else BASES[:1]
        values = np.where(valid, observed, 0)
        self.observed = {"values": values, "anomalies": other_years_anomalies(values.astype(float), in_climate)}
        self.thresholds = terciles(values, valid)
        self.events = [(values <= threshold) & valid for threshold in self.thresholds]
        acrps = climatology_acrps(values, valid) * in_climate
        rps = sum(fair_brier(event.sum(axis=0) - event, years - 1, event) for event in self.events) * in_climate
        # What a reliable forecast with no signal would score. A member put in its own terciles has the observed
        # frequencies exactly; in the observed terciles, its probabilities have a variance of p (1 - p) / (M + 2).
        rps = rps * (years - 1) / years
        # Anomalies from M - 1 other years have M / (M - 1) times the variance of the values.
        self.gaussian_inflation = np.sqrt(years / (years - 1))
        self.climatology = {
            "values": (acrps, rps * (years + 3) / (years + 2)),
            "anomalies": (acrps * self.gaussian_inflation, rps),
        }

    def errors(self, members: np.ndarray) -> np.ndarray:
        """Members (year, member, lead, point) minus observations, with the members first; zero where not valid."""
        valid = self.valid["values"]
        errors = np.subtract(members.swapaxes(0, 1), self.observed["values"], order="C")
        if not valid.all():
            np.copyto(errors, 0, where=~valid)
        return errors

    def anomalies(self, errors: np.ndarray) -> np.ndarray:
        """The errors of the anomalies, which are the anomalies of the `errors`."""
        return other_years_anomalies(errors.swapaxes(0, 1), self.valid["anomalies"][:, None]).swapaxes(0, 1)

    def statistics(
        self, members: np.ndarray, errors: np.ndarray, pairing: Pairing, of_values: dict[str, np.ndarray] | None = None
    ) -> dict[str, np.ndarray]:
        """STATISTICS as (year, lead, point). For anomalies, give their errors, and the statistics `of_values`."""
        basis, in_climate = "values" if of_values is None else "anomalies", self.valid["anomalies"]
        found = error_statistics(errors, self.valid[basis], pairing)
        distance = (found["crps"] - found["acrps"]) * in_climate  # in proportion to the distance between members
        if of_values is None:
            below, gaussian_distance = tuple(members <= threshold for threshold in self.thresholds), distance
        else:
            below = below_own_terciles(members, in_climate[:, None])
            gaussian_distance = of_values["distance"] * self.gaussian_inflation
        rps = sum(_fair_brier_of_members(hits, event, pairing) for hits, event in zip(below, self.events, strict=True))
        climate_acrps, climate_rps = self.climatology[basis]
        skill = (in_climate, found["acrps"] * in_climate, climate_acrps, rps * in_climate, climate_rps)
        return found | dict(zip(SKILL_STATISTICS, (*skill, distance, gaussian_distance), strict=True))
