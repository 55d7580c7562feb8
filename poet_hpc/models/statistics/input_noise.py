"""Random input fields for the paper's form of the network: smooth over a fixed distance, with unit variance."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.fields.contract import Schema
from poet_hpc.models.statistics.bands import gaussian_weights
from poet_hpc.models.statistics.noise import draw_white

SPACING_DEGREES = 10.0
LEAD_CORRELATION = 0.6


def _smoother(points: list[float], wraps: bool) -> Tensor:
    """(point, knot) weights that turn white noise on coarse knots into smooth noise of unit variance."""
    first, last = (0.0, 360.0) if wraps else (min(points), max(points) + SPACING_DEGREES)
    knots = np.arange(first, last, SPACING_DEGREES)
    weights = torch.tensor(gaussian_weights(np.array(points), knots, SPACING_DEGREES, 360 if wraps else None)).float()
    return weights / weights.norm(dim=1, keepdim=True)


class InputNoise(nn.Module):
    rows: Tensor
    columns: Tensor

    def __init__(self, schema: Schema, channels: int) -> None:
        super().__init__()
        self.register_buffer("rows", _smoother(schema.latitude, False), persistent=False)
        self.register_buffer("columns", _smoother(schema.longitude, schema.is_global), persistent=False)
        leads = np.arange(len(schema.leads))
        self._over_leads = np.linalg.cholesky(LEAD_CORRELATION ** np.abs(leads[:, None] - leads)).astype(np.float32)
        self._shape = (len(leads), channels, self.rows.shape[1], self.columns.shape[1])

    def draw(self, seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray) -> np.ndarray:
        """Knot values (unit, member, lead, channel, row, column) that depend only on seed, start and member id."""
        white = draw_white(seed, init_times, member_ids, self._shape)
        if white.size == 0:
            return white
        return (self._over_leads @ white.reshape(*white.shape[:3], -1)).reshape(white.shape)

    def forward(self, knots: Tensor) -> Tensor:
        return self.rows @ (knots @ self.columns.T)
