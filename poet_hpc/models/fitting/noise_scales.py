"""The scales that the noise starts with: those at which the damped members have less spread than error."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.nn import functional

from poet_hpc.models.anomaly_transformer import AnomalyTransformer
from poet_hpc.models.fitting.data import standard_normal
from poet_hpc.models.statistics.noise import over_leads

SIMULATED_CELLS = 1 << 17
CORRELATIONS = torch.linspace(0, 0.95, 20)


def _details(maps: Tensor, known: Tensor) -> Iterator[Tensor]:
    """The mean squares of (..., lead, latitude, longitude) in each octave of scales, and last of the area's mean."""
    sums, counts = (maps * known).flatten(0, -4), known[None].float()
    cases = len(sums) * counts.sum()
    finer = (sums**2 / counts.clamp(min=1)).sum()
    while max(counts.shape[-2:]) > 1:
        box = [min(2, length) for length in counts.shape[-2:]]
        sums, counts = (functional.avg_pool2d(its, box, ceil_mode=True, divisor_override=1) for its in (sums, counts))
        broader = (sums**2 / counts.clamp(min=1)).sum()
        yield (finer - broader) / cases
        finer = broader
    yield finer / cases


def spectrum(maps: Tensor, known: Tensor) -> Tensor:
    """The variance in each octave, and then that of the mean over the leads. Only `known` cells count."""
    maps = maps.nan_to_num()
    over_all_leads = ((maps * known).sum(-3) ** 2 / known.sum(0).clamp(min=1)).flatten(0, -3).sum((1, 2)).mean()
    return torch.stack([*_details(maps, known), over_all_leads / known.sum()]).double().nan_to_num()


def fit_noise_scales(model: AnomalyTransformer, error: Tensor, spread: Tensor, known: Tensor) -> None:
    """Share the noise among its scales, given the `spectrum` of a large ensemble's error and of its spread.

    The shares are the non-negative least squares fit of what is missing in each octave, relative to the error there.
    """
    assert model.noise
    leads, scales = len(known), model.noise.scales
    # Where there is no noise yet, the shares serve the widening beyond the training years, which is like the error.
    missing = (error - spread).clamp(min=0) + 1e-3 * error.clamp(min=0)
    count = int(np.clip(SIMULATED_CELLS // known.numel(), 2, 64))
    of_scales = [spectrum(scale(standard_normal((count, leads, scale.knots), 4)), known) for scale in scales]
    relative = 1 / (error[:-1].clamp(min=0) + spread[:-1] + 1e-3 * error[:-1].mean() + 1e-30)
    variances, _ = optimize.nnls((torch.stack(of_scales)[:, :-1] * relative).T, missing[:-1] * relative)
    variances += 1e-12
    model.noise_shares.copy_(torch.from_numpy(np.sqrt(variances / variances.sum())))
    of_totals = over_leads(CORRELATIONS, leads).sum(1).square().sum(1) / leads**2
    wanted = missing[-1] / missing[:-1].sum().clamp(min=1e-30)
    model.lead_correlation.copy_(CORRELATIONS[(of_totals - wanted).abs().argmin()])
