"""Statistics of single cases. They may be summed in any order; `metrics` turns the sums into scores."""

import numpy as np

from poet_hpc.scores.climate import (
    MIN_YEARS,
    ObservedYears,
    below_own_terciles,
    climatology_acrps,
    climatology_brier,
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
    """`hits` tell whether each member is in the event, as (year, member, ...)."""

    def chance_and_scatter(hits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = hits.sum(axis=1, dtype=np.int32) / hits.shape[1]
        return chance, chance * (1 - chance)

    chance, scatter = chance_and_scatter(hits)
    return (chance - happened) ** 2 - pairing.shortfall(scatter, lambda family: chance_and_scatter(hits[:, family])[1])


class Climatology:
    """The terciles of a climate, and the scores of its other years as a forecast of each scored one."""

    def __init__(self, climate: ObservedYears) -> None:
        self.cases = climate.cases
        self.years = np.maximum(climate.years, MIN_YEARS)
        self.thresholds = terciles(climate.observed, climate.valid)
        events = [(climate.observed <= threshold) & climate.valid for threshold in self.thresholds]
        self.events = [event[: climate.scored] for event in events]
        self.acrps = climatology_acrps(climate)
        self.rps = sum(climatology_brier(event, climate) for event in events) * climate.varies


class StartDays:
    """The observations of some start days, as (year, day, lead, point), and the statistics against them.

    The first years are scored, where they are `valid`. Any further ones only add to the climate of the values.
    Anomalies need the forecast's climate too, so theirs is that of the scored years.
    """

    def __init__(self, observed: np.ndarray, valid: np.ndarray) -> None:
        is_known = np.concatenate([valid, np.isfinite(observed[len(valid) :])])
        self.climate = ObservedYears(np.where(is_known, observed, 0), is_known, len(valid))
        values = self.climate.observed[: len(valid)]
        of_scored = ObservedYears(values, valid, len(valid))
        self.valid = {"values": valid, "anomalies": of_scored.cases}
        self.bases = BASES if of_scored.cases.any() else BASES[:1]
        anomalies = other_years_anomalies(values.astype(float), of_scored.cases) * of_scored.varies
        self.observed = {"values": values, "anomalies": anomalies}
        self.climatology = dict.fromkeys(BASES, Climatology(self.climate))
        if len(observed) > len(valid):
            self.climatology["anomalies"] = Climatology(of_scored)

    def errors(self, members: np.ndarray) -> np.ndarray:
        """Members (year, member, ...) minus observations, with the members first; zero where not valid."""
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
        """STATISTICS of each case. For anomalies, give their errors, and the statistics `of_values`."""
        basis = "values" if of_values is None else "anomalies"
        climatology = self.climatology[basis]
        in_climate = climatology.cases
        years = climatology.years
        statistics = error_statistics(errors, self.valid[basis], pairing)
        # In proportion to the distance between members.
        distance = (statistics["crps"] - statistics["acrps"]) * in_climate
        # Climatology's scores become those of a reliable forecast with no signal.
        climate_acrps = climatology.acrps
        climate_rps = climatology.rps * (years - 1) / years
        if of_values is None:
            below = tuple(members <= threshold for threshold in climatology.thresholds)
            gaussian_distance = distance
            # In terciles that are not its own, its probabilities have a variance of p (1 - p) / (M + 2).
            climate_rps = climate_rps * (years + 3) / (years + 2)
        else:
            below = below_own_terciles(members, in_climate[:, None])
            # Anomalies from M - 1 other years have M / (M - 1) times the variance of the values.
            inflation = np.sqrt(years / (years - 1))
            gaussian_distance = of_values["distance"] * in_climate * inflation
            climate_acrps = climate_acrps * inflation
        events = zip(below, climatology.events, strict=True)
        rps = sum(_fair_brier_of_members(hits, event, pairing) for hits, event in events)
        skill = (in_climate, statistics["acrps"] * in_climate, climate_acrps, rps * in_climate, climate_rps)
        return statistics | dict(zip(SKILL_STATISTICS, (*skill, distance, gaussian_distance), strict=True))
