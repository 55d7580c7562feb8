"""The departures from the raw forecast that follow the bias: the distribution's shape, noise, damping and calibration.

Each is chosen on a `Trial` of held-out years. The result is a recipe of a few weights, which is then applied to the
moments of every cell.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.climate import Climate
from poet_hpc.models.fitting.data import standard_normal
from poet_hpc.models.fitting.held_out import Trial
from poet_hpc.models.fitting.moments import POOLINGS
from poet_hpc.models.fitting.normals import Sample
from poet_hpc.models.statistics.calibration import Moments, best_damping, exchangeable, missing_variance
from poet_hpc.models.statistics.normal_scores import fit_tables

LARGE_ENSEMBLE = 100
TABLE_FOLDS = 3
TABLE_MEMBERS = 4


def trial_of(sample: Sample) -> Trial:
    judged = np.ones(len(sample.folds), bool)
    return Trial(
        sample.init_times, sample.folds, sample.members, sample.observed, sample.points.area, sample.cells, judged
    )


def sampled_anomalies(climate: Climate, sample: Sample) -> tuple[Tensor, Tensor]:
    """The anomalies of the sample's members and observations, from the sample's own normals."""
    draws = standard_normal(torch.cat([sample.members, sample.observed], 1).shape, 1) if climate.ties else None
    ours, theirs = (None, None) if draws is None else (draws[:, :-1], draws[:, -1:])
    members = climate.anomalies(climate.position(sample.members), sample.normal, sample.observed_normal, ours)
    return members.values, climate.observed_anomalies(climate.position(sample.observed), sample.observed_normal, theirs)


def _set_tables(climate: Climate, sample: Sample, starts: np.ndarray, weight: float = 1.0) -> None:
    assert climate.span
    known = ~sample.observed[:, 0].isnan() & torch.tensor(starts)[:, None, None, None]
    known = known if known.any() else ~sample.observed[:, 0].isnan()
    members, observed = sample.members[:, :TABLE_MEMBERS].movedim(1, -1)[known], sample.observed[:, 0][known]
    normal, observed_normal = (its[:, 0][known] for its in (sample.normal, sample.observed_normal))
    means, forecast, truth = fit_tables(
        climate.span, climate.position(members), normal, climate.position(observed), observed_normal
    )
    climate.class_means, climate.forecast_table = means, forecast
    climate.observed_table = torch.lerp(forecast, truth, weight)


def fit_shape(climate: Climate, sample: Sample, always: bool) -> float:
    """Fit a bounded variable's tables. Returns how much of their difference is kept, which is all of it if `always`."""
    weight = 1.0
    if not always:
        mapped = {share: torch.empty_like(sample.members) for share in (0.0, 0.5, 1.0)}
        for fold in (sample.folds % TABLE_FOLDS == number for number in np.unique(sample.folds % TABLE_FOLDS)):
            _set_tables(climate, sample, ~fold)
            positions, truth = climate.position(sample.members[fold]), climate.observed_table
            draws = standard_normal(positions.shape, 2)
            anomalies = climate.anomalies(positions, sample.normal[fold], sample.observed_normal[fold], draws)
            for share, values in mapped.items():
                climate.observed_table = torch.lerp(climate.forecast_table, truth, share)
                values[fold] = climate.position(climate.decode(anomalies.values, anomalies))
        # Scored as positions, since the square root of rain tells dry from drizzle.
        trial = replace(
            trial_of(sample), members=climate.position(sample.members), observed=climate.position(sample.observed)
        )
        scores = {share: trial.crps(values) for share, values in mapped.items()}
        # If all of it gains, all is kept: the score can hardly tell that from half, but the dry share and mean can.
        weight = max(trial.weight_of(scores.__getitem__), trial.weight_of(scores.__getitem__, shares=[1.0]))
    _set_tables(climate, sample, np.ones(len(sample.folds), bool), weight)
    return weight


@dataclass(frozen=True)
class Independent:
    """member -> damping x member + noise: how much is kept of noise alone, and then of damping with its noise."""

    with_noise: bool
    pooling: float = POOLINGS[0]
    noise: float = 0.0
    damping: float = 0.0

    def solve(self, moments: Moments) -> tuple[Tensor, Tensor]:
        """The damping, and the variance of the noise."""
        best = best_damping(moments)
        damping = 1 + self.damping * (best - 1)
        alone, damped = self.noise * missing_variance(moments, 1.0), missing_variance(moments, damping)
        return damping, self.with_noise * torch.lerp(alone, damped, min(1.0, 4 * self.damping))


def choose_independent(trial: Trial, with_noise: bool) -> tuple[Independent, Tensor]:
    """The recipe, and the trial's members as it leaves them."""
    draws, moments = standard_normal(trial.members.shape, 3), {pooling: trial.moments(pooling) for pooling in POOLINGS}

    def members(recipe: Independent) -> Tensor:
        damping, variance = recipe.solve(moments[recipe.pooling])
        return damping * trial.members + variance.sqrt() * draws

    def scores(recipe: Independent) -> Tensor:
        return trial.crps(members(recipe))

    pooling = min(POOLINGS, key=lambda pooling: trial.mean(scores(Independent(with_noise, pooling, 1.0, 1.0))))
    recipe = Independent(with_noise, pooling)
    recipe = replace(recipe, noise=trial.weight_of(lambda share: scores(replace(recipe, noise=share))))
    recipe = replace(recipe, damping=trial.weight_of(lambda share: scores(replace(recipe, damping=share))))
    return recipe, members(recipe)


@dataclass(frozen=True)
class Coupled:
    """The calibration of a whole ensemble: how much is kept of the change to its spread, and then to its signal."""

    pooling: float = POOLINGS[0]
    spread: float = 0.0
    signal: float = 0.0

    def solve(self, moments: Moments) -> Moments:
        """With both weights zero these are the moments of a reliable ensemble, which calibration leaves alone."""
        reliable = moments.with_right_signal(moments.variance)
        return reliable.toward(moments.with_right_signal(moments.error()), self.spread).toward(moments, self.signal)


def calibrated_scores(trial: Trial, recipe: Coupled) -> Tensor:
    a, b = exchangeable(recipe.solve(trial.moments(recipe.pooling)), trial.members.shape[1])
    mean = trial.members.mean(1, keepdim=True)
    return trial.crps(a * mean + b * (trial.members - mean))


def _large_ensemble_errors(trial: Trial, recipe: Coupled) -> Tensor:
    """The squared error that the mean of a large ensemble would have, without bias, from the few members at hand.

    A weak signal is drowned in a small ensemble's mean, so the gain from amplifying it does not show in its score.
    """
    a, _ = exchangeable(recipe.solve(trial.moments(recipe.pooling)), LARGE_ENSEMBLE)
    sampling = trial.members.var(1, keepdim=True) * (1 / trial.members.shape[1] - 1 / LARGE_ENSEMBLE)
    error = (a * trial.members.mean(1, keepdim=True) - trial.observed) ** 2 - a**2 * sampling
    return error[:, 0].nan_to_num_()


def choose_coupled(trial: Trial) -> Coupled:
    errors, scores = partial(_large_ensemble_errors, trial), partial(calibrated_scores, trial)
    recipe = Coupled(min(POOLINGS, key=lambda pooling: trial.mean(scores(Coupled(pooling, 1.0, 1.0)))))
    recipe = replace(recipe, spread=trial.weight_of(lambda share: scores(replace(recipe, spread=share))))
    return replace(recipe, signal=trial.weight_of(lambda share: errors(replace(recipe, signal=share))))
