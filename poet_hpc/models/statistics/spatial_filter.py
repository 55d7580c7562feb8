"""A linear filter that moves, sharpens or smooths each member's maps, before anything is corrected point by point."""

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from poet_hpc.fields.contract import Schema
from poet_hpc.models.statistics.bounds import within_bounds

REACH = 3  # grid points to each side
SIDE = 2 * REACH + 1
CURVE_LEVELS = special.ndtr(np.linspace(-3.2, 3.2, 33))  # of the quantiles that are the curve's knots


def padded_positions(length: int, wraps: bool) -> Tensor:
    """An axis with REACH more points at each end: from its other end if it `wraps`, or else its edge again."""
    positions = torch.arange(-REACH, length + REACH)
    return positions % length if wraps else positions.clamp(0, length - 1)


class SpatialFilter(nn.Module):
    """x -> curve(x + sum over neighbours of weight x (neighbour - x)), which is x itself until it is fitted.

    The curve is a quantile mapping that all points and leads share. It serves bounded variables, where it gives
    drizzly or filtered maps their dry points back.
    """

    weights: Tensor  # (SIDE, SIDE)
    usual: Tensor  # (lead, latitude, longitude): the forecast's mean, which says what a missing neighbour might hold
    curve: Tensor  # (2, knot): the quantiles of filtered values, and the observed ones
    rows: Tensor
    columns: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self._field = schema.target_field
        self.register_buffer("weights", torch.zeros(SIDE, SIDE))
        self.register_buffer("usual", torch.zeros(len(schema.leads), *schema.grid))
        self.register_buffer("curve", torch.zeros(2, len(CURVE_LEVELS)))
        self.register_buffer("rows", padded_positions(schema.grid[0], False), persistent=False)
        self.register_buffer("columns", padded_positions(schema.grid[1], schema.is_global), persistent=False)
        self.filters = False
        self.bends = False
        self.register_load_state_dict_post_hook(SpatialFilter.take_note)

    def take_note(self, *_: object) -> None:
        """Keep on the host which parts are in use, so that a step need not ask the device."""
        self.filters = bool(self.weights.any())
        self.bends = bool(self.curve.any())

    def _weighted_sums(self, maps: Tensor) -> Tensor:
        padded = maps.index_select(-2, self.rows)[..., self.columns]
        # Tap by tap: a convolution of one channel is slower, and a GPU would round it to TF32. With all rows laid end
        # to end, a tap's neighbours are one stretch of memory.
        flat = padded.flatten()
        width = padded.shape[-1]
        sums = torch.zeros_like(flat)
        reached = sums[: len(flat) - (SIDE - 1) * (width + 1)]
        for tap, weight in enumerate(self.weights.flatten()):
            reached.addcmul_(flat.narrow(0, tap // SIDE * width + tap % SIDE, len(reached)), weight)
        return sums.view(padded.shape)[..., : maps.shape[-2], : maps.shape[-1]]

    def _change(self, maps: Tensor) -> Tensor:
        """The sum of weight x (neighbour - x) over the neighbours that are not missing."""
        of_values, of_weights = self._weighted_sums(torch.stack([maps.nan_to_num(), ~maps.isnan()]))
        return (of_values - of_weights * maps).nan_to_num_()

    def filtered(self, values: Tensor, usual: Tensor) -> Tensor:
        return values + self._change(values - usual) + self._change(usual) if self.filters else values

    def _bent(self, values: Tensor) -> Tensor:
        """Above the last knot, the last correction goes on as a constant."""
        forecast, observed = self.curve
        below = torch.searchsorted(forecast[1:-1], values.contiguous())
        share = (values - forecast.take(below)) / forecast.diff().clamp(min=1e-30).take(below)
        between = torch.lerp(observed.take(below), observed[1:].take(below), share.clamp_(0, 1))
        return between + (values - forecast[-1]).clamp_(min=0)

    def forward(self, values: Tensor, usual: Tensor) -> Tensor:
        """`values` (..., lead, latitude, longitude) are in physical units, and `usual` is at the same leads."""
        if not (self.filters or self.bends):
            return values
        values = self.filtered(values, usual)
        return within_bounds(self._bent(values) if self.bends else values, self._field)
