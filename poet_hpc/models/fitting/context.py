"""The calibration of a whole ensemble: that of `mbm`, and that which follows a `context` model's network."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.context import ContextTransformer
from poet_hpc.models.fitting.data import Sampler, Starts, Summary, TrainingData
from poet_hpc.models.fitting.evidence import Evidence
from poet_hpc.models.fitting.trial import POOLINGS, Sums, Trial, observed_anomalies, sums_by_start
from poet_hpc.models.losses import normal_crps
from poet_hpc.models.statistics.calibration import BENDS, Moments, bends, exchangeable

LARGE_ENSEMBLE = 100
# Where the members would keep less than this share of their variance without noise, stretching cannot replace it.
LEAST_OWN_SHARE = 0.1


@dataclass(frozen=True)
class Calibration:
    pooling: float
    spread: bool = False
    signal: bool = False

    def kept(self) -> dict[str, bool]:
        return {"spread": self.spread, "signal": self.signal}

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
        moments = self.solve(trial.moments(trial.members, self.pooling))
        size = trial.members.shape[1]
        a, _ = exchangeable(moments, size)
        scale = (moments.error(a) + a**2 * moments.variance / size).sqrt().clamp(min=1e-12)
        return sums_by_start(normal_crps(a * trial.members.mean(1, keepdim=True), scale, trial.observed), trial.area)

    def large_ensemble_errors(self, trial: Trial) -> np.ndarray:
        """The squared error that the mean of a large ensemble would have, from the few members at hand.

        A weak signal is drowned in a small ensemble's mean, so the gain from amplifying it does not show in its score.
        """
        a, _ = exchangeable(self.solve(trial.moments(trial.members, self.pooling)), LARGE_ENSEMBLE)
        sampling = trial.members.var(1, keepdim=True) * (1 / trial.members.shape[1] - 1 / LARGE_ENSEMBLE)
        error = a * trial.members.mean(1, keepdim=True) - trial.observed
        return sums_by_start(error**2 - a**2 * sampling, trial.area)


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
        return sums_by_start((terms @ (line + tried) - trial.observed).square(), trial.area)

    curve = trial.evidence.choose("curve", 0 * curve, [curve], scores)
    return curve, terms @ curve


def _summarise(model: ContextTransformer, sampler: Sampler, is_training: np.ndarray, block: Starts) -> Summary:
    """What the trained network gives at the sampled places, and its sums over the training starts at all."""
    chunks = [model.members(batch, widened=False) for batch in block.batches(model)]
    parts = [(chunk.location, chunk.noise, chunk.raw.values) for chunk in chunks]
    location, noise, raw = (torch.cat(of_chunks, dim=1) for of_chunks in zip(*parts, strict=True))
    climate = chunks[0].raw.observed
    observed = observed_anomalies(model, block, climate)
    rows = [sampler.some_members(block, sampler.of(members)) for members in (location, noise, raw)]
    rows += map(sampler.of, (observed, model.climate.range.position(block.observed), climate.mean))
    observed[~is_training[block.numbers]] = torch.nan
    noise_variance = (noise.square() * ~observed.isnan()).mean(1)
    sums = Sums.of_each(location, observed), noise_variance, Sums(*Sums.of_each(raw, observed).unbind(1)).variance
    return Summary(rows, [each.sum(0) for each in sums])


@torch.no_grad()
def fit_context(
    model: ContextTransformer, data: TrainingData, is_training: np.ndarray
) -> tuple[dict[str, Tensor], dict[str, bool]]:
    """The tensors of the calibration, and what it keeps. `data` are the training and the validation starts."""
    sampler, places = data.sampler, data.schema.places
    rows, (of_locations, *variances) = data.stream(partial(_summarise, model, sampler, is_training))
    location, noise, raw, observed, truth, observed_mean = rows
    noise_variance, raw_variance = (
        Sums(*of_locations)._replace(variance=variance).with_borrowed_cases(places).variance for variance in variances
    )
    sums = Sums(*of_locations).with_borrowed_cases(places)
    # A network has seen the training years too well for them to judge what follows it.
    judges = ~is_training if model.spec.kept.get("network") else True
    evidence = Evidence(data.init_times, judges * sampler.evidence.weights)
    climate = model.climate.observed(observed_mean)
    trial = Trial(evidence, sampler.area, location, observed, climate, truth, model.climate.range)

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
    moments = sums.moments(sampler.whole_area, calibration.pooling)
    noise_share = (kept**2 * noise_variance / sums.variance).nan_to_num()
    state = {
        "moments": torch.stack(calibration.solve(moments), dim=1),
        "noise_variance": noise_share * moments.variance * (not model.keeps_noise_in_mean),
        "noise_kept": kept,
        "raw_stretch": stretch * (deviations == "raw"),
        "mean_curve": curve,
    }
    return state, calibration.kept() | {"curve": bool(curve.any())}
