"""The continuous ranked probability score of an ensemble."""

import numpy as np
from numpy.typing import ArrayLike

# A block of this many float32 values stays in a core's cache from the subtraction to the last sum.
BLOCK_VALUES = 1 << 16


def ensemble_crps(members: np.ndarray, observation: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """aCRPS and CRPS at each point, for members along the first axis.

    aCRPS = mean |x - y| - S / (N (N - 1)) and CRPS = mean |x - y| - S / N^2, where S, the sum of |x_k - x_l| over
    pairs, is the sum of (2 i - N - 1) x_(i) over the sorted members. Both are NaN where a member or the observation
    is, and the aCRPS of one member is NaN.
    """
    size, shape = len(members), members.shape[1:]
    flat = members.reshape(size, -1)
    observed = np.broadcast_to(observation, shape).reshape(-1)
    points = observed.size
    order_weights = np.arange(1 - size, size, 2, dtype=np.float32)
    ones = np.ones(size, np.float32)
    absolute, pairs = np.empty((2, points), np.float32)
    step = max(1, BLOCK_VALUES // size)
    by_member, by_point = np.empty((size, step), np.float32), np.empty((step, size), np.float32)
    for first in range(0, points, step):
        part = slice(first, min(first + step, points))
        errors, ordered = by_member[:, : part.stop - first], by_point[: part.stop - first]
        # Errors, not values: sums of temperatures near 280 K would lose the spread's digits in float32.
        np.subtract(flat[:, part], observed[part], out=errors, casting="same_kind")
        ordered[...] = errors.T
        ordered.sort(axis=1)
        np.matmul(ordered, order_weights, out=pairs[part])
        np.matmul(np.abs(ordered, out=ordered), ones, out=absolute[part])
    absolute /= size
    adjusted = absolute - pairs / (size * (size - 1) or np.nan)
    return adjusted.reshape(shape), (absolute - pairs / size**2).reshape(shape)
