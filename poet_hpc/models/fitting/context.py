"""The calibration of a whole ensemble: that of `mbm`, and that which follows a `context` model's network."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.context import ContextTransformer
from poet_hpc.models.corrector import Batch
from poet_hpc.models.fitting.data import Collection, Sampler, TrainingData
from poet_hpc.models.fitting.evidence import Evidence
from poet_hpc.models.fitting.statistical import observed_anomalies
from poet_hpc.models.fitting.trial import POOLINGS, Sums, Trial
from poet_hpc.models.losses import normal_crps
from poet_hpc.models.statistics.calibration import BENDS, Moments, bends, exchangeable

# Gives the location, the noise and the raw anomalies of a batch's members, from wherever the network runs.
Run = Callable[[Batch], list[Tensor]]

LARGE_ENSEMBLE = 100
# Where the members would keep less than this share of their variance without noise, stretching cannot replace it.
LEAST_OWN_SHARE = 0.1


@dataclass(frozen=True)
class Calibration:
    pooling: float
    spread: bool = False
    signal: bool = False

    def solve(self, moments: Moments) -> Moments:
        """Without either part these are the moments of a reliable ensemble, which calibration leaves alone."""
        return (
            moments if self.signal else moments.with_right_signal(moments.error() if self.spread else moments.variance)
        )

    def scores(self, trial: Trial) -> np.ndarray:
        a, b = exchangeable(self.solve(trial.moments(trial.members, self.pooling)), trial.members.shape[1])
        mean = trial.members.mean(1, keepdim=True)
        return trial.scores(a * mean + b * (trial.members - mean))

    def gaussian_scores(self, trial: Trial) -> np.ndarray:
        """The CRPS of the normal distribution that the moments imply. Stretched members would game the aCRPS."""
        moments, size = self.solve(trial.moments(trial.members, self.pooling)), trial.members.shape[1]
        a, _ = exchangeable(moments, size)
        scale = (moments.error(a) + a**2 * moments.variance / size).sqrt().clamp(min=1e-12)
        return _by_start(trial, normal_crps(a * trial.members.mean(1, keepdim=True), scale, trial.observed))

    def large_ensemble_errors(self, trial: Trial) -> np.ndarray:
        """The squared error that the mean of a large ensemble would have, from the few members at hand.

        A weak signal is drowned in a small ensemble's mean, so the gain from amplifying it does not show in its score.
        """
        a, _ = exchangeable(self.solve(trial.moments(trial.members, self.pooling)), LARGE_ENSEMBLE)
        sampling = trial.members.var(1, keepdim=True) * (1 / trial.members.shape[1] - 1 / LARGE_ENSEMBLE)
        return _by_start(trial, (a * trial.members.mean(1, keepdim=True) - trial.observed) ** 2 - a**2 * sampling)


def _by_start(trial: Trial, scores: Tensor) -> np.ndarray:
    return (scores * trial.area).flatten(1).nansum(1, dtype=torch.float64).cpu().numpy()


def choose_calibration(trial: Trial) -> Calibration:
    scores = partial(Calibration.gaussian_scores, trial=trial)
    whole = min((Calibration(pooling, True, True) for pooling in POOLINGS), key=lambda tried: scores(tried).sum())
    chosen = trial.evidence.choose("spread", Calibration(whole.pooling), [replace(whole, signal=False)], scores)
    return trial.evidence.choose("signal", chosen, [whole], partial(Calibration.large_ensemble_errors, trial=trial))


def _noise_kept(own: Tensor, noise: Tensor, is_stretched: bool) -> Tensor:
    """The factor on the noise, given its variance and the members' `own`."""
    least = (LEAST_OWN_SHARE * (own + noise) - own) / noise.clamp(min=1e-30)
    return least.clamp(min=0 if is_stretched else 1, max=1).sqrt().float()


def _choose_curve(trial: Trial, is_training: np.ndarray) -> tuple[Tensor, Tensor]:
    """What a curve of the ensemble mean adds to a straight line: its coefficients, and its values."""
    mean = trial.members.mean(1, keepdim=True)
    terms = bends(mean, mean.square().mean(0))
    usual = (mean.square().mean(0) + trial.observed.square().nanmean(0)).sqrt()
    known = (~trial.observed.isnan() & (usual > 0))[is_training]
    predictors = (terms / usual[..., None])[is_training][known].double()
    covariances = predictors.T @ (trial.observed / usual)[is_training][known].double()
    products = predictors.T @ predictors
    products += (1e-6 * products.trace() + 1e-30) * torch.eye(BENDS)
    line = torch.zeros(BENDS)
    line[:2] = torch.linalg.solve(products[:2, :2], covariances[:2])
    curve = torch.linalg.solve(products, covariances).float() - line

    def scores(tried: Tensor) -> np.ndarray:
        return _by_start(trial, (terms @ (line + tried) - trial.observed).square())

    curve = trial.evidence.choose("curve", 0 * curve, [curve], scores)
    return curve, terms @ curve


class _Outputs(NamedTuple):
    """What a trained network gives: at the sampled places, and as sums over the training starts at all."""

    trial: Trial  # whose members are the locations
    noise: Tensor
    raw: Tensor
    sums: Sums  # of the locations
    noise_variance: Tensor
    raw_variance: Tensor


def _outputs(
    model: ContextTransformer, run: Run, data: TrainingData, sampler: Sampler, is_training: np.ndarray
) -> _Outputs:
    cells = (len(model.damping), *sampler.area.shape)
    collection = Collection(data, *[(sampler.members.shape[1], *cells)] * 3, *[(1, *cells)] * 3)
    sums = torch.zeros(len(Sums._fields) + 2, *model.damping.shape, dtype=torch.float64)
    for block in data.blocks(model):
        location, noise, raw, means = block.joined(lambda batch: [*run(batch), model.climate.means(batch)[1]])
        observed = observed_anomalies(model, block, model.climate.observed(means[:, :1]))
        members = (sampler.some_members(block, sampler.of(part)) for part in (location, noise, raw))
        truth = model.climate.range.position(block.observed)
        collection.add(block, *members, *map(sampler.of, (observed, truth, means[:, :1])))
        observed[~is_training[block.numbers]] = torch.nan
        variances = torch.stack([noise.square().mean(1), Sums(*Sums.of_each(raw, observed).unbind(1)).variance], dim=1)
        each = torch.cat([Sums.of_each(location, observed), variances * ~observed.isnan()], dim=1)
        sums += each.sum(0, dtype=torch.float64)
    *of_locations, noise_variance, raw_variance = data.total(sums)
    location, noise, raw, observed, truth, mean = collection.whole()
    # A network has seen the training years too well for them to judge what follows it.
    judges = ~is_training if model.spec.kept.get("network") else np.ones_like(is_training)
    evidence = Evidence(data.init_times, judges * (sampler.area * ~truth.isnan()).flatten(1).sum(1).cpu().numpy())
    trial = Trial(evidence, sampler.area, location, observed, model.climate.observed(mean), truth, model.climate.range)
    own = Sums(*of_locations)
    places = model.spec.data.places
    noise_variance, raw_variance = (
        own._replace(variance=variance).with_borrowed_cases(places).variance
        for variance in (noise_variance, raw_variance)
    )
    return _Outputs(trial, noise, raw, own.with_borrowed_cases(places), noise_variance, raw_variance)


@torch.no_grad()
def fit_context(
    model: ContextTransformer, run: Run, data: TrainingData, is_training: np.ndarray
) -> tuple[dict[str, Tensor], dict[str, bool]]:
    """The tensors of the calibration, and what it keeps. `data` are the training and the validation starts."""
    sampler = Sampler(model, data)
    trial, noise, raw, sums, noise_variance, raw_variance = _outputs(model, run, data, sampler, is_training)
    mean = trial.members.mean(1, keepdim=True)
    # Tied members bend even a faultless forecast, and their deviations are only noise.
    may_reshape = data.members > 1 and not model.climate.range.is_bounded
    curve = torch.zeros(BENDS)
    if may_reshape:
        curve, bent = _choose_curve(trial, is_training)
        trial = replace(trial, observed=trial.observed - bent, truth=trial.truth - bent)
        explained = (bent.square().sum(0) / mean.square().sum(0)).nanmedian().nan_to_num() * sums.signal
        sums = sums.with_more_error(-explained.clamp(min=0).minimum(sums.error / 2))
    calibration = Calibration(POOLINGS[0])
    if data.members > 1:
        calibration = choose_calibration(replace(trial, members=trial.members + noise))

    # A network that bends the state also bends each member's deviation, which the raw members show undistorted.
    stretch = (sums.variance / raw_variance).sqrt().nan_to_num(0, 0).float()
    stretched = {"own": trial.members, "raw": mean + sampler.of(stretch) * (raw - raw.mean(1, keepdim=True))}

    def scores(deviations: str | None) -> np.ndarray:
        kept = sampler.of(_noise_kept(sums.variance, noise_variance, is_stretched=bool(deviations)))
        members = stretched[deviations or "own"] + kept * noise
        return replace(calibration, spread=calibration.spread or bool(deviations)).scores(
            replace(trial, members=members)
        )

    deviations = trial.evidence.choose("stretch", None, stretched, scores) if may_reshape else None
    calibration = replace(calibration, spread=calibration.spread or bool(deviations))
    kept = _noise_kept(sums.variance, noise_variance, is_stretched=bool(deviations))
    sums = sums._replace(variance=sums.variance + kept**2 * noise_variance).in_unseen_years(model.optimism)
    moments = sums.moments(torch.tensor(model.spec.data.places.weights()), calibration.pooling)
    noise_share = (kept**2 * noise_variance / sums.variance).nan_to_num()
    state = {
        "moments": torch.stack(calibration.solve(moments), dim=1),
        "noise_variance": noise_share * moments.variance * (not model.keeps_noise_in_mean),
        "noise_kept": kept,
        "raw_stretch": stretch * (deviations == "raw"),
        "mean_curve": curve,
    }
    return state, {"spread": calibration.spread, "signal": calibration.signal, "curve": bool(curve.any())}
