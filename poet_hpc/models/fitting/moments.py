"""Second moments of anomalies: summing them over starts, and pooling what single cells cannot show."""

from collections.abc import Iterable

import torch
from torch import Tensor

from poet_hpc.models.statistics.bands import nearby_leads
from poet_hpc.models.statistics.calibration import Moments

# A cell's moments count as much as its lead's after so many starts. Held-out years choose among these.
POOLINGS = (1e6, 100.0, 20.0, 4.0)


def statistics_of(mean: Tensor, variance: Tensor, observed: Tensor) -> Tensor:
    """A count, the variance between members, and the squares of the observation, the mean and the mean's error."""
    each = torch.stack([torch.ones_like(mean), variance, observed**2, mean**2, (observed - mean) ** 2])
    return each.masked_fill_((observed - mean).isnan(), 0.0)


def mean_and_variance(blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """Over the members of all (member, ...) blocks, which need not be in memory together."""
    count, total, squares = 0, torch.zeros(()), torch.zeros(())
    for block in blocks:
        count, total, squares = count + len(block), total + block.sum(0), squares + block.square().sum(0)
    mean = total / count
    return mean, (squares - count * mean**2).clamp_(min=0) / (count - 1)


def inflated(sums: Tensor, inflation: Tensor) -> Tensor:
    """A climatology fits its own years too well. `inflation` says how much larger the squares are in others."""
    return torch.cat([sums[:2], sums[2:] * inflation[:, None, None, None]])


def pooled_moments(sums: Tensor, members: int, area: Tensor, pooling: float, cells: float) -> Moments:
    """Moments from summed `statistics_of`, each (lead, latitude, longitude).

    Every cell keeps its own size. Its proportions are drawn toward its lead's, with the weight of `pooling` starts.
    """
    count = sums[0]
    variance, observed, mean_square, error = sums[1:] / count.clamp(min=1)
    own = torch.stack([observed, mean_square - variance / members, variance, (observed + mean_square - error) / 2])
    size = observed + mean_square + variance
    usual = size[size > 0].median().nan_to_num(1.0)
    weight, nearby = area * count / (size + usual), torch.from_numpy(nearby_leads(len(count))).to(own.dtype)
    of_lead = (own * weight).sum((-2, -1)) @ nearby.T / (nearby @ (size * weight).sum((-2, -1))).clamp(min=1e-30)
    own_share = count / (count + pooling)
    total, signal, variance, covariance = torch.lerp(of_lead[..., None, None] * size, own, own_share)

    # A signal that is no larger than its sampling error is taken to be a true one, and so is not amplified.
    cases = count / (own_share**2 + (1 - own_share) ** 2 * min(1, len(count) / cells))
    doubt = variance / (members * cases.clamp(min=1)).sqrt()
    doubt = doubt**2 / (doubt + signal.clamp(min=0)).clamp(min=1e-30)
    return Moments(total.float(), (signal.clamp(min=0) + doubt).float(), variance.float(), (covariance + doubt).float())
