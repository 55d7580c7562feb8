"""The statistical model's noise: as much as its members lack of spread, at the scales that lack it."""

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from poet_hpc.fields.places import Places
from poet_hpc.models.fitting.data import Starts, Summary, TrainingData
from poet_hpc.models.fitting.trial import Sums, Trial, observed_anomalies
from poet_hpc.models.losses import Boxes
from poet_hpc.models.statistical import StatisticalModel
from poet_hpc.models.statistics.calibration import missing_variance
from poet_hpc.models.statistics.noise import CorrelatedNoise, over_leads, standard_normal

SPECTRUM_STARTS = 100
SIMULATED_CELLS = 1 << 17


class Spectrum:
    """The variance of maps in each octave of scales, then that of the area's mean, and last that of the leads' mean."""

    def __init__(self, places: Places, known: Tensor) -> None:
        """Only the cells that are `known` (lead, *places) count."""
        self._known = known.flatten(1)
        self._boxes = [Boxes(places, 1)]
        while self._boxes[-1].count > 1:
            self._boxes.append(Boxes(places, 2 ** len(self._boxes)))
        self._counts = [boxes(self._known.float()).clamp(min=1) for boxes in self._boxes]

    def __call__(self, maps: Tensor) -> Tensor:
        """Of (..., lead, *places), as sums over the first axes."""
        maps = maps.flatten(-2).nan_to_num() * self._known
        squares = [boxes(maps).square() / count for boxes, count in zip(self._boxes, self._counts, strict=True)]
        of_boxes = torch.stack([values.sum(dtype=torch.float64) for values in squares])
        of_leads = (maps.sum(-2).square() / self._known.sum(0).clamp(min=1)).sum(dtype=torch.float64)
        return torch.cat([-of_boxes.diff(), of_boxes[-1:], of_leads[None]]) / self._known.sum().clamp(min=1)

    def of_ensembles(self, errors: Tensor) -> Tensor:
        """Those of a large ensemble's error and of its spread, from (start, member, lead, *places)."""
        size = errors.shape[1]
        mean = errors.mean(1, keepdim=True)
        spread = self(errors - mean) / max(size - 1, 1)
        return torch.stack([self(mean) - spread / size, spread])

    def fit_noise(self, noise: CorrelatedNoise, error: Tensor, spread: Tensor) -> dict[str, Tensor]:
        """The non-negative least squares fit of what is missing in each octave, relative to the error there."""
        leads = len(self._known)
        error = error.clamp(min=0)
        # Where there is no noise yet, the shares serve what is added later, which is like the error.
        missing = (error - spread).clamp(min=0) + 1e-3 * error
        count = int(np.clip(SIMULATED_CELLS // self._known.numel(), 2, 64))
        of_scales = torch.stack(
            [
                self(scale(standard_normal((count, leads, knots), 4)))
                for scale, knots in zip(noise.scales, noise.knots_by_scale, strict=True)
            ]
        )
        relative = 1 / (error + spread + 1e-3 * error.mean() + 1e-30)[:-1]
        variances = optimize.nnls((of_scales[:, :-1] * relative).T.cpu(), (missing[:-1] * relative).cpu())[0] + 1e-12
        correlations = torch.linspace(0, 0.95, 20)
        of_totals = over_leads(correlations, leads).sum(1).square().sum(1) / leads**2
        wanted = missing[-1] / missing[:-1].sum().clamp(min=1e-30)
        return {
            "noise.shares": torch.tensor(np.sqrt(variances / variances.sum())),
            "noise.lead_correlation": correlations[(of_totals - wanted).abs().argmin()],
        }


def fit_noise(
    model: StatisticalModel, noise: CorrelatedNoise, data: TrainingData, trial: Trial, pooling: float
) -> dict[str, Tensor]:
    """The trial's members are the model's location."""
    size = model.error_size.clamp(min=1e-30)
    spectrum = Spectrum(data.schema.places, model.error_size > 0)

    def summarise(block: Starts) -> Summary:
        members = []
        for batch in block.batches(model):
            raw = model.anomalies(batch, model.white_noise(batch))
            predictors = model.predictors(batch, raw.values, model.standardised(batch))
            members.append(model.location(batch, raw.values, predictors))
        location = torch.cat(members, dim=1)
        observed = observed_anomalies(model, block, raw.observed)
        some = block.numbers % -(-len(data.init_times) // SPECTRUM_STARTS) == 0
        spectra = spectrum.of_ensembles((location - observed)[some] / size)
        return Summary(sums=[Sums.of_each(location, observed).sum(0), *spectra])

    sums, error, spread = data.stream(summarise).sums
    fitted, optimism = trial.at_all_places(sums, data)
    noise_size = missing_variance(fitted.moments(data.sampler.whole_area, pooling)).sqrt() / size * (fitted.cases > 0)
    state = {"noise_size": noise_size, "optimism": torch.tensor(optimism)}
    return state | spectrum.fit_noise(noise, optimism * error, spread)
