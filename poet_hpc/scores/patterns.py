"""Whether members are possible futures as whole fields: their spread at several scales, and multivariate scores.

Members come first. A grid is the last two axes, (latitude, longitude), and its `weights` are zero where a case is not
valid. Each function gives sums over the grid, so that the parts of a grid can be added up.
"""

import numpy as np

from poet_hpc.scores.pairs import Pairing

BOX_SIDE = 7  # points
VARIOGRAM_LAGS = (1, 4)  # points to the east
GRID = (-2, -1)
SPREAD_STATISTICS = ("weight", "variance", "sampling_variance", "squared_error")


def box_shape(rows: int, columns: int) -> tuple[int, int]:
    """The points along each side of a box. A small grid has smaller boxes, so that two fit across it."""
    return min(BOX_SIDE, max(1, rows // 2)), min(BOX_SIDE, max(1, columns // 2))


def spread_sums(errors: np.ndarray, weights: np.ndarray, pairing: Pairing) -> np.ndarray:
    """SPREAD_STATISTICS on a new first axis. The error and the sampling variance are those of the ensemble's mean."""
    mean, variance, sampling_variance = pairing.moments(errors)
    return np.stack([(weights * values).sum(axis=GRID) for values in (1, variance, sampling_variance, mean**2)])


def steps(errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error of the step from each point to its eastern neighbour, and its weight."""
    return np.diff(errors, axis=-1), _pair_weights(weights, 1)


def box_means(errors: np.ndarray, weights: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The error of each whole box's mean, and the box's weight. Rows and columns left over at the end are dropped."""
    (height, width) = shape
    rows = errors.shape[-2] // shape[0]
    columns = errors.shape[-1] // shape[1]

    def box_sums(values: np.ndarray) -> np.ndarray:
        whole = values[..., : rows * height, : columns * width]
        strips = whole.reshape(*whole.shape[:-2], rows, height, columns * width).sum(axis=-2)
        return sum((strips[..., offset::width] for offset in range(1, width)), strips[..., ::width])

    box_weights = box_sums(weights)
    return box_sums(errors * weights.astype(errors.dtype)) / np.where(box_weights > 0, box_weights, 1), box_weights


def variogram_sums(errors: np.ndarray, observed: np.ndarray, weights: np.ndarray, pairing: Pairing) -> np.ndarray:
    """The weight and the fair variogram score of all pairs of points VARIOGRAM_LAGS apart, on a new first axis.

    With g = |x_i - x_j|^0.5, a pair scores (mean of the members' g - the observation's g)^2 (Scheuerer and Hamill
    2015). Taking away the variance of that mean makes it fair. Unlike the energy score, it sees wrong correlations.
    """
    sums = np.zeros((2, *observed.shape[:-2]))
    for lag in (lag for lag in VARIOGRAM_LAGS if lag < observed.shape[-1]):
        observed_step = observed[..., lag:] - observed[..., :-lag]
        roots = errors[..., lag:] - errors[..., :-lag]
        roots += observed_step
        mean, _, sampling_variance = pairing.moments(np.sqrt(np.abs(roots, out=roots), out=roots))
        score = (mean - np.sqrt(np.abs(observed_step))) ** 2 - sampling_variance
        pair_weights = _pair_weights(weights, lag)
        sums += pair_weights.sum(axis=GRID), (pair_weights * score).sum(axis=GRID)
    return sums


def squared_distances(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted sums of squared differences between all members and, last, the observation: (..., N + 1, N + 1)."""
    size = len(errors)
    cases = errors.shape[1:-2]
    # About the members' mean, where a large bias cannot swamp the distances between members in float32.
    fields = np.empty((size + 1, *errors.shape[1:]), errors.dtype)
    np.negative(errors.mean(axis=0), out=fields[-1])
    np.add(errors, fields[-1], out=fields[:-1])
    fields *= np.sqrt(weights).astype(errors.dtype)
    vectors = np.moveaxis(fields.reshape(size + 1, *cases, -1), 0, -2)
    products = (vectors @ vectors.swapaxes(-1, -2)).astype(float)
    squares = products.diagonal(0, -2, -1)
    distances = squares[..., :, None] + squares[..., None, :]
    products *= 2
    return np.subtract(distances, products, out=distances)


def fair_energy(mean_squared_distances: np.ndarray, pairing: Pairing) -> np.ndarray:
    """mean ||x_k - y|| - mean ||x_k - x_l|| / 2 over the fair pairs (Gneiting and Raftery 2007, made fair as aCRPS is).

    Give it the `squared_distances` of the whole grid over their weight. The norm is then a root mean square, so the
    score is in the field's units, and on a grid of one point it is aCRPS.
    """
    distances = np.maximum(mean_squared_distances, 0)
    np.sqrt(distances, out=distances)
    of_all = distances[..., :-1, :-1].mean(axis=GRID)
    shortfall = pairing.shortfall(of_all, lambda family: distances[..., family[:, None], family].mean(axis=GRID))
    return distances[..., -1, :-1].mean(axis=-1) - (of_all + shortfall) / 2


def _pair_weights(weights: np.ndarray, lag: int) -> np.ndarray:
    return np.minimum(weights[..., lag:], weights[..., :-lag])
