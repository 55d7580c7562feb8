"""Scores as functions of summed statistics, and the area weights of the regions that are summed over."""

from collections.abc import Mapping

import numpy as np

from poet_hpc.errors import UserError
from poet_hpc.fields.grids import Grid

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
# These are given for the values alone, not for anomalies.
FURTHER_DESCRIPTIONS = {
    "rpss": "fair ranked probability skill score of terciles, against the other years",
    "energy": "fair energy score of the whole grid",
    "variogram": "fair variogram score of order 0.5",
    "spread_error_step": "spread/error of the step from one point to the next",
    "spread_error_box": "spread/error of the means of boxes",
    "spread_error_area": "spread/error of the mean of the whole grid",
    "spread_error_total": "spread/error of the mean over leads",
}
EVENT_DESCRIPTIONS = {
    "brier": "fair Brier score",
    "brier_skill": "fair Brier skill against the other years",
    "twcrps": "fair threshold-weighted CRPS",
    "roc_area": "area under the curve of hit rate against false alarm rate",
    "forecast_share": "share of members in the event",
    "observed_share": "share of observations in the event",
    "share_error": "share of members in the event minus that of observations",
}
IN_PHYSICAL_UNITS = ("acrps", "crps", "rmse", "spread", "bias", "energy", "variogram", "twcrps")
# A score so many times that of its reference says only that the reference is next to nothing, as rain is in a desert.
LARGEST_RATIO = 100

TROPICS_EDGE = 20.0


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """NaN where there is nothing to divide by."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def skill(score: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """1 - score / reference, and NaN where the reference is too small to compare with."""
    return 1 - ratio(score, reference * (LARGEST_RATIO * reference > score))


def root_ratio(squares: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """sqrt(squares / reference), and NaN where the reference is too small to compare with."""
    return np.sqrt(ratio(squares, reference * (LARGEST_RATIO**2 * reference > squares)))


def spread_error(sums: Mapping[str, np.ndarray]) -> np.ndarray:
    """sqrt((variance + sampling variance of the mean) / squared error of the mean): 1 for any reliable ensemble.

    For N independent members the numerator is (N + 1) / N x variance (Fortin et al. 2014).
    """
    return root_ratio(sums["variance"] + sums["sampling_variance"], sums["squared_error"])


def metrics(sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Every score that the given sums allow.

    The sums are weighted ones of `statistics.STATISTICS`, all of one shape. A skill is 1 - score / climatology's.
    """
    weight = sums["weight"]
    scores = {
        "acrps": ratio(sums["acrps"], weight),
        "crps": ratio(sums["crps"], weight),
        "rmse": np.sqrt(ratio(sums["squared_error"], weight)),
        "spread": np.sqrt(ratio(sums["variance"], weight)),
        "spread_error": spread_error(sums),
        "bias": ratio(sums["error"], weight),
    }
    if "rps" in sums:
        scores["acrps_skill"] = skill(sums["acrps_in_climate"], sums["climatology_acrps"] * _tail_factor(sums))
        scores["rps"] = ratio(sums["rps"], sums["climate_weight"])
        scores["rps_skill"] = skill(sums["rps"], sums["climatology_rps"])
    if "observed_activity" in sums:
        scores["activity"] = root_ratio(sums["forecast_activity"], sums["observed_activity"])
    return scores


def _tail_factor(sums: Mapping[str, np.ndarray]) -> np.ndarray:
    """How much more than for Gaussian values the taking of anomalies inflates aCRPS. For values it is 1.

    One very wet year spoils the anomalies of all the others. The distances between members show by how much, and
    climatology's score is raised alike, so that a reliable forecast without signal has no skill in any climate.
    """
    has_spread = sums["gaussian_distance"] > 1e-6 * sums["acrps_in_climate"]  # beyond rounding
    return np.fmax(ratio(sums["distance"], sums["gaussian_distance"] * has_spread), 1)


def region_weights(grid: Grid, land_sea_mask: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Each point's area inside each region and zero outside, for the regions that hold a point of the grid."""
    latitudes = grid.latitudes()
    tropics = np.abs(latitudes) <= TROPICS_EDGE
    inside = {"global": np.ones_like(tropics), "tropics": tropics, "extratropics": ~tropics}
    if land_sea_mask is not None:
        if land_sea_mask.shape != latitudes.shape:
            raise UserError(
                f"The land-sea mask has shape {land_sea_mask.shape}, and the forecasts' (latitude, longitude) grid "
                f"has {latitudes.shape}. Give the mask on that grid."
            )
        inside |= {"land": land_sea_mask >= 0.5, "sea": land_sea_mask < 0.5}
    return {name: grid.areas() * points for name, points in inside.items() if points.any()}
