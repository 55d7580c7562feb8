"""Scores as functions of summed statistics."""

from collections.abc import Mapping

import numpy as np

DESCRIPTIONS = {
    "acrps": "adjusted (fair) continuous ranked probability score",
    "crps": "continuous ranked probability score",
    "rmse": "root mean square error of the ensemble mean",
    "spread": "root of the mean unbiased ensemble variance",
    "spread_error": "spread/error ratio, corrected for ensemble size",
    "bias": "mean of forecast minus observation",
    "acrps_skill": "aCRPS skill against climatology",
    "rps": "fair ranked probability score of terciles",
    "rps_skill": "fair RPS skill against climatology",
    "activity": "standard deviation of members over that of observations",
}
IN_PHYSICAL_UNITS = ("acrps", "crps", "rmse", "spread", "bias")


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """NaN where there is nothing to divide by."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def metrics(sums: Mapping[str, np.ndarray], size: np.ndarray | int) -> dict[str, np.ndarray]:
    """Every score that the given sums allow, for ensembles of `size` members.

    spread/error = sqrt((N + 1) / N x variance / squared error); skill = 1 - score / score of climatology.
    """
    weight = sums["weight"]
    found = {
        "acrps": ratio(sums["acrps"], weight),
        "crps": ratio(sums["crps"], weight),
        "rmse": np.sqrt(ratio(sums["squared_error"], weight)),
        "spread": np.sqrt(ratio(sums["variance"], weight)),
        "spread_error": np.sqrt((size + 1) / size * ratio(sums["variance"], sums["squared_error"])),
        "bias": ratio(sums["error"], weight),
    }
    if "rps" in sums:
        found["acrps_skill"] = 1 - ratio(sums["acrps_in_climate"], sums["climatology_acrps"])
        found["rps"] = ratio(sums["rps"], sums["climate_weight"])
        found["rps_skill"] = 1 - ratio(sums["rps"], sums["climatology_rps"])
    if "observed_activity" in sums:
        found["activity"] = np.sqrt(ratio(sums["forecast_activity"], sums["observed_activity"]))
    return found
