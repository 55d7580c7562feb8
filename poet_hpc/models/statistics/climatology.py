"""Climatologies as sums of functions of the start date, each kept only as far as the years agree on it.

The calendar's terms are first made into *modes*, which are orthonormal over the training starts, so that each has a
coefficient of its own: c = sum over starts of mode x value. Modes form *groups*: the constant, each annual harmonic,
the trend, and slow wanderings about it. For each group and each band of the maps,

    F = (size of the coefficients)^2 / (their variance between years)
    weight = (1 - 1 / F) x confidence that F exceeds 1

The first factor is the shrinkage of James and Stein (1961), and the second guards a short record.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from poet_hpc.models.statistics.calendar import Calendar
from poet_hpc.models.statistics.evidence import PRIOR_BLOCKS, blocks_of, confidence

COLLINEAR = 1e-3
# Neighbouring years share a wandering bias, but the years to come do not, so its evidence counts for less.
WANDERING_TRUST = 0.2
# A cell whose coefficient stands this many squared standard errors from its shrunk value is an exception to the rule.
EXCEPTIONAL = 20.0


@dataclass(frozen=True)
class Modes:
    init_times: np.ndarray
    of_terms: np.ndarray  # (term, mode): each mode as a sum of the calendar's terms
    values: np.ndarray  # (start, mode)
    groups: np.ndarray  # (mode): the number of its group
    names: list[str]  # of the groups
    expected_size: np.ndarray  # (mode): of its squared coefficient, beside the others of its group

    @classmethod
    def of(cls, calendar: Calendar, init_times: np.ndarray, with_wandering: bool) -> Self:
        """Group by group, dropping what the starts cannot tell apart, and leaving half of them to judge by."""
        terms = calendar.terms(init_times)
        each, first_wave = np.eye(terms.shape[1]), 1 + calendar.trend
        candidates = [("bias", each[:, :1])]
        candidates += [("season", each[:, wave : wave + 2]) for wave in range(first_wave, calendar.size, 2)]
        candidates += [("trend", each[:, 1:2])] * calendar.trend
        candidates += [("trend", each[:, calendar.size :])] * (with_wandering and calendar.ramps > 0)

        of_terms, groups, expected = each[:, :0], list[int](), list[float]()
        for group, (name, combinations) in enumerate(candidates):
            own = combinations - of_terms @ ((terms @ of_terms).T @ (terms @ combinations))
            _, sizes, directions = np.linalg.svd(terms @ own, full_matrices=False)
            count = min(np.sum(sizes**2 > COLLINEAR * len(terms)), max(1, len(terms) // 2) - len(groups))
            of_terms = np.hstack([of_terms, own @ directions[:count].T / sizes[:count]])
            groups += [group] * count
            # The ramps are the steps of a random walk: what the starts barely see of it is shrunk the most.
            squares = sizes[:count] ** 2 if name == "trend" else np.ones(count)
            expected += (squares * count / max(squares.sum(), 1e-30)).tolist()
        names = [name for name, _ in candidates]
        return cls(init_times, of_terms, terms @ of_terms, np.array(groups), names, np.array(expected))

    @property
    def is_trend(self) -> np.ndarray:
        return np.array(self.names)[self.groups] == "trend"

    def cell_variance(self, residual_squares: np.ndarray, member_variance: np.ndarray) -> np.ndarray:
        """Each cell's variance about its climatology, taken as no less than that between its members."""
        freedom = max(len(self.values) - len(self.groups), 1)
        return np.maximum(residual_squares / freedom, member_variance) + 1e-24


@dataclass(frozen=True)
class Chance:
    """What the differences between members say of chance, in each band: they hold weather, but no bias."""

    variance: np.ndarray  # (band, cell)
    cells: np.ndarray  # (band): independent ones


@dataclass(frozen=True)
class Shrinkage:
    weights: np.ndarray  # (band, mode)
    dependence: np.ndarray  # (mode): how much the likeness of a year's starts adds to a coefficient's variance
    lasting: np.ndarray  # (mode): the share of it that holds beyond the record

    def apply(self, bands: np.ndarray, mode: int, variance: np.ndarray) -> np.ndarray:
        """One mode's shrunk coefficients, from their (band, ...) and each cell's variance.

        A cell that clearly differs from the rest, such as a mountain, keeps its own value (Efron and Morris, 1971).
        """
        shrunk = np.tensordot(self.weights[:, mode], bands, 1)
        removed = bands.sum(0) - shrunk
        # The more that cells differ as a rule, the less it takes to believe it of one.
        allowed = EXCEPTIONAL * (1 - self.weights[-1, mode]) ** 2 * self.dependence[mode] * variance + 1e-30
        return self.lasting[mode] * (shrunk + removed * (1 - allowed / np.maximum(removed**2, allowed)))


def _capped_mean(values: np.ndarray) -> np.ndarray:
    """The mean over the last axis, in which no few cells can outweigh all the others."""
    return np.minimum(values, 10 * np.quantile(values, 0.8, axis=-1, keepdims=True)).mean(-1)


def fit_sample(
    modes: Modes, bands: np.ndarray, member_variance: np.ndarray, chance: Chance | None, trend_share: float = 1.0
) -> tuple[Shrinkage, np.ndarray]:
    """The shrinkage that sampled series (band, start, cell) support, and their shrunk coefficients (mode, cell).

    Without `chance` the climatology is no departure from the raw forecast, and needs no test of confidence.
    """
    starts, blocks = len(modes.values), blocks_of(modes.init_times)
    coefficients = modes.values.T @ bands
    residuals = bands - modes.values @ coefficients
    variance = modes.cell_variance(np.square(residuals.sum(0)).sum(0), member_variance)

    # What each block adds to each coefficient, and what white noise of unit variance would make of its square.
    in_block = (blocks == np.arange(blocks.max() + 1)[:, None])[:, None] * modes.values.T
    squares = np.square(in_block.reshape(-1, starts) @ residuals).reshape(len(bands), *in_block.shape[:2], -1).sum(1)
    of_white = 1 - np.square(in_block @ modes.values).sum((0, 2))
    unexplained = np.square(residuals / np.sqrt(variance)).sum((1, 2)) / max(starts - len(modes.groups), 1)

    weights, dependence = np.ones((len(bands), len(modes.groups))), np.ones(len(modes.groups))
    for group in (modes.groups == number for number in np.unique(modes.groups)):
        size = _capped_mean(np.square(coefficients[:, group]).mean(1) / variance)
        noise = (squares[:, group].sum(1) / variance).mean(-1) / max(of_white[group].sum(), 1e-9)
        dependence[group] = max(1, noise.sum() * len(variance) / max(unexplained.sum(), 1e-30))
        freedom = max(blocks.max() * of_white[group].mean(), 0)
        if chance:
            prior = (chance.variance / variance).mean(-1)
            prior *= dependence[group][0] * max(1, unexplained.sum() / len(variance) / max(prior.sum(), 1e-30))
            noise, freedom = (freedom * noise + PRIOR_BLOCKS * prior) / (freedom + PRIOR_BLOCKS), freedom + PRIOR_BLOCKS
        ratio = np.maximum(size / np.maximum(noise, 1e-30), 1)
        trust = WANDERING_TRUST if group.sum() > 2 else 1  # the other groups have one mode or two
        signal = trust * (ratio[:, None] - 1) * modes.expected_size[group]
        weights[:, group] = signal / (signal + 1)
        if chance:
            independent = chance.cells * group.sum()
            weights[:, group] *= confidence(special.fdtrc(independent, independent * freedom, ratio), starts)[:, None]
    if not chance:  # what is left of a trend would be damped as if it were weather
        weights[:, modes.is_trend] = 1
    shrinkage = Shrinkage(weights, dependence, np.where(modes.is_trend, trend_share, 1))
    return shrinkage, np.stack(
        [shrinkage.apply(coefficients[:, mode], mode, variance) for mode in range(len(dependence))]
    )
