"""A few weights that are learned beside the network, for what it is slow to learn or cannot."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.models.statistics.bands import gaussian_weights, local_mean
from poet_hpc.models.statistics.calibration import LARGEST_BEND

PREDICTORS = 6
NEIGHBOURHOOD_POINTS = 4.0
REGRESSION_SPACING = 4
MEAN_SIZE = math.sqrt(2 / math.pi)  # E|z| of a standard normal z; E|z|^3 is twice that
# Adam moves every weight at about the same pace. These factors let a few weights outrun the network's many.
REGRESSION_PACE = 3.0
CURVE_PACE = 10.0


def _spreader(length: int, wraps: bool) -> Tensor:
    """The (point, knot) weights that spread a few values smoothly along an axis."""
    count = -(-length // REGRESSION_SPACING)
    knots = (np.arange(count) + 0.5) * length / count - 0.5
    weights = gaussian_weights(np.arange(length), knots, 0.8 * length / count, length if wraps else None)
    return torch.tensor(weights / weights.sum(1, keepdims=True)).float()


class Regression(nn.Module):
    """Weights that differ between places, and a curve for a bias that depends on the anomaly itself."""

    nearby_rows: Tensor
    nearby_columns: Tensor
    spread_rows: Tensor
    spread_columns: Tensor

    def __init__(self, grid: tuple[int, int], is_global: bool) -> None:
        super().__init__()
        for axis, length, wraps in (("rows", grid[0], False), ("columns", grid[1], is_global)):
            nearby = torch.tensor(local_mean(length, NEIGHBOURHOOD_POINTS, wraps)).float()
            self.register_buffer(f"nearby_{axis}", nearby, persistent=False)
            self.register_buffer(f"spread_{axis}", _spreader(length, wraps), persistent=False)
        self.regression = nn.Parameter(torch.zeros(PREDICTORS, self.spread_rows.shape[1], self.spread_columns.shape[1]))
        self.curve = nn.Parameter(torch.zeros(2))

    def _bend(self, anomalies: Tensor) -> Tensor:
        """An even and an odd function of z, both uncorrelated with 1 and z, so that each is learned on its own."""
        size, (even, odd) = anomalies.abs().clamp_(max=LARGEST_BEND), CURVE_PACE * self.curve
        return even * (size - MEAN_SIZE) + odd * (anomalies * (size - 2 * MEAN_SIZE))

    def forward(self, anomalies: Tensor) -> Tensor:
        """From standardised anomalies (..., lead, latitude, longitude): the member's own and its neighbourhood's.

        Each is a predictor three times: at this lead, at the first, and as its mean over the leads.
        """
        nearby = self.nearby_rows @ (anomalies @ self.nearby_columns.T)
        predictors = [view for z in (anomalies, nearby) for view in (z, z[:, :, :1], z.mean(dim=2, keepdim=True))]
        maps = self.spread_rows @ (REGRESSION_PACE * self.regression) @ self.spread_columns.T
        return sum((weights * z for weights, z in zip(maps, predictors, strict=True)), self._bend(anomalies))
