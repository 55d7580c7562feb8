"""Calibrating an ensemble's mean and spread from the second moments of its anomalies."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

_TINY = 1e-18
# How strongly the slope on the signal is held to its prior, as a share of the variance between members.
SLOPE_PRIOR = 0.1
GOLDEN_RATIO = (5**0.5 - 1) / 2
BENDS = 4
LARGEST_BEND = 3.0  # standard deviations; beyond this a curve goes on straight


class Moments(NamedTuple):
    """Of anomalies, by lead and point. None depends on the size of the ensemble that they were fitted on."""

    observed: Tensor  # T = E[observation^2]
    signal: Tensor  # S = E[mean^2] of an infinite ensemble
    variance: Tensor  # V = the unbiased variance between members
    covariance: Tensor  # C = E[mean x observation]

    def error(self, slope: Tensor | float = 1.0) -> Tensor:
        """The mean squared error of slope x the mean of an infinite ensemble."""
        return (self.observed - 2 * slope * self.covariance + slope**2 * self.signal).clamp(min=0)

    def with_right_signal(self, error: Tensor) -> Self:
        """The moments that the same members would have if their signal were the true one, with this squared error."""
        signal = self.signal.clamp(min=0)
        return type(self)(signal + error, signal, self.variance, signal)

    def widened(self, share: Tensor) -> Self:
        """With `share` more of the variance that the signal cannot explain."""
        explained = torch.where(self.signal > 0, self.covariance**2 / self.signal, 0.0)
        return self._replace(observed=self.observed + share * (self.observed - explained).clamp(min=0))


def exchangeable(moments: Moments, size: Tensor | int, surplus: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """The a and b of member = a <z> + b (z - <z>) that make `size` members and the observation exchangeable.

    That is, a member has the observed variance, and it covaries with another member as it does with the observation;
    spread/error is then 1. For K members, with M = S + V / K, R = (K + 1) / (K - 1) and r = C / sqrt(M T):

        a = sqrt(T / M) (r + sqrt(r^2 + R^2 - 1)) / (R + 1)
        b^2 = (T - a^2 M) / (V (K - 1) / K)

    If a `surplus` of V never reaches the mean, b allows for the mean's smaller error.
    One member alone, and a cell without observations, are left as they are.
    """
    size = torch.as_tensor(size, dtype=moments.observed.dtype, device=moments.observed.device)
    others = (size - 1).clamp(min=1)
    total = moments.observed.clamp(min=_TINY)
    mean_square = (moments.signal.clamp(min=0) + moments.variance / size).clamp(min=_TINY)
    deviation_square = (moments.variance * others / size).clamp(min=_TINY)
    ratio = (size + 1) / others
    correlation = (moments.covariance / mean_square.sqrt() / total.sqrt()).clamp(-1, 1)
    a = (total / mean_square).sqrt() * (correlation + (correlation**2 + ratio**2 - 1).sqrt()) / (ratio + 1)
    spared = a**2 * surplus * others / (size * (size + 1))
    b = ((total - a**2 * mean_square - spared).clamp(min=0) / deviation_square).sqrt()
    known = (moments.observed > 0) & (size > 1)
    return torch.where(known & (mean_square > _TINY), a, 1.0), torch.where(known & (moments.variance > 0), b, 1.0)


def normal_quantiles(order: Tensor, size: Tensor) -> Tensor:
    """For each member along axis 1, the quantile at (rank + 1/2) / size. `order` lists the members from the lowest."""
    ranks = torch.arange(order.shape[1], device=order.device).view(-1, *[1] * (order.dim() - 2))
    quantiles = torch.special.ndtri((ranks + 0.5) / size).expand_as(order)
    return torch.empty_like(quantiles).scatter_(1, order, quantiles)


def with_even_noise(locations: Tensor, scales: Tensor, noisy: Tensor) -> Tensor:
    """Members along axis 1 that are about the quantiles of location + scale x noise, in the order of the `noisy` ones.

    Random noise leaves gaps and clusters. Here each member takes a normal quantile and its opposite, dealt out along
    the sorted members by the golden ratio. Neighbours then merge. Missing members sort last.
    """
    size = locations.shape[1]
    dealt = (torch.arange(size, device=locations.device) * GOLDEN_RATIO % 1).argsort().argsort()
    quantiles = torch.special.ndtri(0.5 + (dealt + 0.5) / (2 * size)).view(-1, *[1] * (locations.dim() - 2))
    ordered, order = locations.sort(dim=1, stable=True)
    noise = scales.gather(1, order) * quantiles
    values = torch.cat([ordered - noise, ordered + noise], dim=1).sort(dim=1).values.unflatten(1, (size, 2)).mean(2)
    return torch.empty_like(values).scatter_(1, noisy.argsort(dim=1, stable=True), values)


def bends(mean: Tensor, mean_square: Tensor) -> Tensor:
    """(..., BENDS) functions of the ensemble mean x, whose usual size is s: s, x, s u and x u, with u = |x| / s.

    Their sum is a curve that can tell warm from cold, and extremes from ordinary cases.
    """
    usual = mean_square.clamp(min=_TINY).sqrt().expand_as(mean)
    extremity = (mean.abs() / usual).clamp_(max=LARGEST_BEND)
    return torch.stack([usual, mean, usual * extremity, mean * extremity], dim=-1)


def best_damping(moments: Moments) -> Tensor:
    """The factor a on a member's anomaly that gives the best ensemble mean without giving too much spread.

    Least squares would take a = C / S. Where there is hardly a signal to regress on, a tends instead to the factor
    that gives members the observed variance. Noise can add spread but nothing takes it away, so a is at most the root
    of a^2 V = error(a).
    """
    total, signal, variance, covariance = moments
    signal = signal.clamp(min=0)
    matching = (total / (signal + variance).clamp(min=_TINY)).sqrt()
    prior = SLOPE_PRIOR * variance
    slope = ((covariance + prior * matching) / (signal + prior).clamp(min=_TINY)).clamp(min=0)
    discriminant = covariance**2 + total * (variance - signal)
    largest = total / (covariance + discriminant.clamp(min=0).sqrt()).clamp(min=_TINY)
    damping = torch.where(discriminant > 0, slope.minimum(largest), slope)
    return torch.where((total > 0) & (signal + variance > 0), damping, 1.0)


def missing_variance(moments: Moments) -> Tensor:
    """The variance of the noise that makes the members reliable."""
    return (moments.error() - moments.variance).clamp(min=0)
