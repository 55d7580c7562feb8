"""Smooth random fields with unit variance, each member's drawn from a key of its own."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.fields.contract import Schema

SPACING_DEGREES = 10.0
LEAD_CORRELATION = 0.6


def gaussian_weights(points: list[float], others: list[float], degrees: float, wraps: bool) -> Tensor:
    distance = np.subtract.outer(points, others)
    weights = np.exp(-((((distance + 180) % 360 - 180 if wraps else distance) / degrees) ** 2))
    return torch.tensor(weights.round(6), dtype=torch.float32)  # rounded, since denormal numbers are slow


def _smoother(points: list[float], wraps: bool) -> Tensor:
    """(point, knot) weights that turn white noise on coarse knots into smooth noise of unit variance."""
    first, last = (0.0, 360.0) if wraps else (min(points), max(points) + SPACING_DEGREES)
    weights = gaussian_weights(points, np.arange(first, last, SPACING_DEGREES).tolist(), SPACING_DEGREES, wraps)
    return weights / weights.norm(dim=1, keepdim=True)


class Noise(nn.Module):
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
        white = np.empty((*member_ids.shape, *self._shape), np.float32)
        if white.size == 0:
            return white
        for unit, second in enumerate(init_times.astype("datetime64[s]").astype(np.int64).tolist()):
            for position, member in enumerate(member_ids[unit].tolist()):
                random = np.random.default_rng([second % 2**64, member % 2**64, *seed])
                random.standard_normal(dtype=np.float32, out=white[unit, position])
        return (self._over_leads @ white.reshape(*white.shape[:3], -1)).reshape(white.shape)

    def forward(self, knots: Tensor) -> Tensor:
        return self.rows @ (knots @ self.columns.T)
