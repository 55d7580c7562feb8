"""How far the record supports a departure from the raw forecast.

Starts of one year share their weather, and neighbouring points do too, so neither count as independent cases. The
standard error of a gain therefore comes from how much it varies between *blocks* of starts, which are whole years
where the record has enough of them. A few blocks tell little about that variation, so it is drawn toward what the
number of independent cells in a map would give (the moderated t-test of Smyth, 2004).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

MOST_BLOCKS = 24
PRIOR_BLOCKS = 4  # what the estimate from independent cells is worth


def blocks_of(init_times: np.ndarray) -> np.ndarray:
    """Each start's block, from 0: its year; or with under three years its month, or failing that the start itself."""
    for unit in ("Y", "M", "s"):
        labels, blocks = np.unique(init_times.astype(f"datetime64[{unit}]"), return_inverse=True)
        if len(labels) >= 3:
            break
    return blocks % MOST_BLOCKS


def independent_cells(maps: np.ndarray) -> float:
    """How many independent values a map holds, from unrelated `maps` (map, cell) that have a mean of zero.

    It is (trace C)^2 / trace(C^2) for the covariance C between cells (Bretherton et al., 1999). The products of
    different maps estimate trace(C^2) without bias, even from fewer maps than cells.
    """
    products = maps @ maps.T
    across = products[~np.eye(len(maps), dtype=bool)]
    if not across.any():
        return 1.0
    return float(np.clip(products.diagonal().mean() ** 2 / np.mean(across**2), 1, maps.shape[1]))


def confidence(p_value: np.ndarray | float, training_starts: int) -> np.ndarray:
    """From 0, for an effect that chance would often give, to 1 for one that it would not.

    What is fitted by chance does harm in proportion to 1 / starts, so a short record must show more.
    """
    even_odds = np.clip(training_starts / 400, 0.005, 0.05)
    return 1 / (1 + (np.asarray(p_value) / even_odds) ** 3)


@dataclass(frozen=True)
class Gains:
    """By how much a score improved, as sums over the cells of each start: each array is (start)."""

    weight: np.ndarray
    total: np.ndarray  # of weight x gain
    squares: np.ndarray  # of weight x gain^2

    def support(self, init_times: np.ndarray, cells: float, training_starts: int) -> float:
        """The confidence, from 0 to 1, that the mean gain is real, if a start has so many independent `cells`."""
        scored = self.weight > 0
        if not self.total.sum() > 0:
            return 0.0
        mean = self.total.sum() / self.weight.sum()
        by_block = np.bincount(blocks_of(init_times[scored]), (self.total - mean * self.weight)[scored])
        blocks = len(by_block)
        from_blocks = blocks * np.sum((by_block / self.weight.sum()) ** 2)  # (blocks - 1) x the variance of the mean
        from_cells = max(self.squares.sum() / self.weight.sum() - mean**2, 0) / (cells * scored.sum())
        freedom = blocks - 1 + PRIOR_BLOCKS
        standard_error = np.sqrt((from_blocks + PRIOR_BLOCKS * from_cells) / freedom)
        return float(confidence(special.stdtr(freedom, -mean / max(standard_error, 1e-30)), training_starts))
