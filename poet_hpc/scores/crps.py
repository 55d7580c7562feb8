"""The continuous ranked probability score of an ensemble."""

import numpy as np
from numpy.typing import ArrayLike

from poet_hpc.scores.pairs import Pairing

# A block of this many float32 values stays in a core's cache from the subtraction to the last sum.
BLOCK_VALUES = 1 << 16


def ensemble_crps(
    members: np.ndarray, observation: ArrayLike, pairing: Pairing | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """aCRPS and CRPS at each point, for members along the first axis. By default the members are independent.

    CRPS = mean |x - y| - mean |x_k - x_l| / 2 over all pairs, and aCRPS is the same over the fair pairs. For one
    member both are its absolute error. They are NaN where a member or the observation is.
    """
    pairing = pairing or Pairing.independent(len(members))
    absolute, half_distance = _mean_distances(members, observation)
    shortfall = pairing.shortfall(half_distance, lambda family: _mean_distances(members[family], observation)[1])
    crps = absolute - half_distance
    return crps - shortfall, crps


def _mean_distances(members: np.ndarray, observation: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """mean |x - y|, and mean |x_k - x_l| / 2, which is the sum of (2 i - N - 1) x_(i) / N^2 over the sorted members."""
    size = len(members)
    shape = members.shape[1:]
    flat = members.reshape(size, -1)
    observed = np.broadcast_to(observation, shape).reshape(-1)
    points = observed.size
    order_weights = np.arange(1 - size, size, 2, dtype=np.float32)
    ones = np.ones(size, np.float32)
    absolute, pairs = np.empty((2, points), np.float32)
    step = max(1, BLOCK_VALUES // size)
    by_member = np.empty((size, step), np.float32)
    by_point = np.empty((step, size), np.float32)
    for first in range(0, points, step):
        part = slice(first, min(first + step, points))
        errors = by_member[:, : part.stop - first]
        ordered = by_point[: part.stop - first]
        # Errors, not values: sums of temperatures near 280 K would lose the spread's digits in float32.
        np.subtract(flat[:, part], observed[part], out=errors, casting="same_kind")
        ordered[...] = errors.T
        ordered.sort(axis=1)
        np.matmul(ordered, order_weights, out=pairs[part])
        np.matmul(np.abs(ordered, out=ordered), ones, out=absolute[part])
    return (absolute / size).reshape(shape), (pairs / size**2).reshape(shape)
