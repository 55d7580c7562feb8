"""The paired block bootstrap: every forecast is resampled with the same draws of calendar months."""

from dataclasses import dataclass
from typing import Self

import numpy as np

RESAMPLES = 500
BOUNDS = {"lower": 0.025, "upper": 0.975}
MIN_BLOCKS = 5
# Below this, percentile intervals cover the truth noticeably less often than they claim.
FEW_BLOCKS = 20


@dataclass(frozen=True)
class Bootstrap:
    block_of_start: np.ndarray
    draws: np.ndarray  # (resample, block): how often each block is drawn

    @classmethod
    def of(cls, starts: np.ndarray, seed: int) -> Self:
        months, block_of_start = np.unique(starts.astype("datetime64[M]"), return_inverse=True)
        count = len(months)
        draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), RESAMPLES)
        return cls(block_of_start, draws.astype(np.float32))

    @property
    def blocks(self) -> int:
        return self.draws.shape[1]

    @property
    def gives_intervals(self) -> bool:
        return self.blocks >= MIN_BLOCKS

    def resample(self, block_sums: np.ndarray, first: int = 0, count: int = RESAMPLES) -> np.ndarray:
        """Sums (block, ...) to sums (resample, ...), for `count` resamples from the `first`."""
        return np.tensordot(self.draws[first : first + count], block_sums, 1)


def interval(resampled: np.ndarray, block_weights: np.ndarray) -> np.ndarray:
    """The 2.5 and 97.5 percentiles over the first axis, on a new last axis.

    Resamples with no valid case are left out. NaN where fewer than MIN_BLOCKS of `block_weights` (block, ...) count.
    """
    # numpy's nanquantile loops in Python over the points of a map.
    ordered = np.moveaxis(resampled, 0, -1).copy()
    ordered.sort(axis=-1)
    position = np.maximum(np.isfinite(ordered).sum(axis=-1, keepdims=True) - 1, 0) * np.array([*BOUNDS.values()])
    low, high = (np.take_along_axis(ordered, side(position).astype(int), -1) for side in (np.floor, np.ceil))
    enough = (block_weights > 0).sum(axis=0) >= MIN_BLOCKS
    return np.where(enough[..., None], low + (high - low) * (position % 1), np.nan)
