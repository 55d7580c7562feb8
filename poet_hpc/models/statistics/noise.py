"""Random fields at several scales. Each member's are drawn from a key of its own, so members stay independent."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.fields.contract import Schema
from poet_hpc.models.statistics.bands import gaussian_weights

SCALE_RATIO = 2.5
FIRST_SPACING = 2.0  # in grid points
TIE_SPACING = 4.0


def draw_white(seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Standard normal numbers (unit, member, *shape) that depend only on the seed, the start and the member's id."""
    white = np.empty((*member_ids.shape, *shape), np.float32)
    if white.size:
        for unit, second in enumerate(init_times.astype("datetime64[s]").astype(np.int64).tolist()):
            for position, member in enumerate(member_ids[unit].tolist()):
                random = np.random.default_rng([second % 2**64, member % 2**64, *seed])
                random.standard_normal(dtype=np.float32, out=white[unit, position])
    return white


def _from_knots(length: int, spacing: float, wraps: bool) -> Tensor:
    """(point, knot) weights that turn white noise on knots into smooth noise of unit variance."""
    count = max(1, round(length / spacing))
    knots = (np.arange(count) + 0.5) * length / count - 0.5
    weights = torch.tensor(gaussian_weights(np.arange(length), knots, length / count, length if wraps else None))
    return (weights / weights.norm(dim=1, keepdim=True)).float()


class SmoothField(nn.Module):
    """Turns (..., knots) of white noise into (..., latitude, longitude) with unit variance; white if `spacing` is 1."""

    rows: Tensor
    columns: Tensor

    def __init__(self, schema: Schema, spacing: float) -> None:
        super().__init__()
        self._is_white = spacing == 1
        self._shape = schema.grid
        if not self._is_white:
            self.register_buffer("rows", _from_knots(schema.grid[0], spacing, False), persistent=False)
            self.register_buffer("columns", _from_knots(schema.grid[1], spacing, schema.is_global), persistent=False)
            self._shape = self.rows.shape[1], self.columns.shape[1]
        self.knots = self._shape[0] * self._shape[1]

    def forward(self, white: Tensor) -> Tensor:
        white = white.unflatten(-1, self._shape)
        return white if self._is_white else self.rows @ (white @ self.columns.T)


def over_leads(correlation: Tensor, leads: int) -> Tensor:
    """The (..., lead, lead) matrices that give white noise the correlation c^|i - j| between leads i and j."""
    steps = torch.arange(leads, device=correlation.device)
    lag, correlation = steps[:, None] - steps, correlation[..., None, None]
    fresh = torch.where(steps > 0, (1 - correlation**2).clamp(min=1e-6).sqrt(), 1.0)
    return torch.where(lag >= 0, correlation ** lag.clamp(min=0), 0.0) * fresh


class ScaledNoise(nn.Module):
    """One random field for each scale, from single points up to the whole area."""

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self.scales, spacing = [SmoothField(schema, 1)], FIRST_SPACING
        while self.scales[-1].knots > 1:
            self.scales.append(SmoothField(schema, spacing))
            spacing *= SCALE_RATIO
        self._modules_of_scales = nn.ModuleList(self.scales)
        self.knots = sum(scale.knots for scale in self.scales)

    def forward(self, white: Tensor, correlation: Tensor, leads: Tensor) -> list[Tensor]:
        """Each scale's field (unit, member, lead, latitude, longitude) at the `leads` (unit, lead).

        `white` is (unit, member, every lead, knots), and `correlation` (scale) is that between neighbouring leads.
        """
        mixing = over_leads(correlation, white.shape[2])[:, leads[:, None]]
        parts = white.split([scale.knots for scale in self.scales], dim=-1)
        return [scale(its_mixing @ part) for scale, its_mixing, part in zip(self.scales, mixing, parts, strict=True)]
