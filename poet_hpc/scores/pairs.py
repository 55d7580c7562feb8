"""Which pairs of an ensemble's members are independent, and so may be compared by a fair score."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Pairing:
    """Two members are a fair pair if they come from different raw members.

    Every score here has a term that is a mean over all N^2 pairs of members, such as their mean distance. Its fair
    version takes that mean over the fair pairs alone (Ferro 2014), which leaves out each member with itself, and two
    draws of one raw member.
    """

    origins: np.ndarray  # for each member, a number that it shares with those on which it depends

    @classmethod
    def of(cls, members: np.ndarray, draws: int = 1) -> Self:
        """For these member ids. All draws of a single forecast are independent, given that forecast."""
        raw_members = members // draws
        is_shared = draws > 1 and len(np.unique(raw_members)) > 1
        return cls(raw_members if is_shared else np.arange(len(members)))

    @classmethod
    def independent(cls, size: int) -> Self:
        return cls(np.arange(size))

    @cached_property
    def one_of_each(self) -> np.ndarray:
        """The positions of as many independent members as there are."""
        return np.sort(np.unique(self.origins, return_index=True)[1])

    @cached_property
    def _families(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.origins == origin) for origin in self.origins[self.one_of_each]]

    @cached_property
    def _dependent_pairs(self) -> int:
        return sum(len(family) ** 2 for family in self._families)

    def shortfall(self, of_all: np.ndarray, among: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """By how much a mean over all pairs falls short of the mean over the fair pairs.

        `of_all` is that mean, and `among` gives it for the members at some positions. With families of n_g draws, the
        result is (sum of n_g^2 (of_all - among_g)) / (N^2 - sum of n_g^2), which for independent members is
        of_all / (N - 1). One member is a certain forecast, and has no shortfall.

        The variance about the members' mean is such a mean, of half the squared differences. Its shortfall estimates
        the sampling variance of the members' mean.
        """
        fair_pairs = len(self.origins) ** 2 - self._dependent_pairs
        within = sum(len(family) ** 2 * among(family) for family in self._families if len(family) > 1)
        return (self._dependent_pairs * of_all - within) / max(fair_pairs, 1)

    def moments(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of members on the first axis: their mean, their unbiased variance, and the sampling variance of the mean.

        The variance of one member is NaN.
        """
        mean = members.mean(axis=0)
        deviations = members - mean
        scatter = np.einsum("m...,m...->...", deviations, deviations) / len(members)
        sampling_variance = self.shortfall(scatter, lambda family: deviations[family].var(axis=0))
        variance = scatter + sampling_variance if len(members) > 1 else np.full_like(scatter, np.nan)
        return mean, variance, sampling_variance
