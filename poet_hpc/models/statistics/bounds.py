"""Where a value of a bounded variable lies between its bounds, and how to rescale it without crossing them."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from poet_hpc.fields.contract import InputField

# As shares of the variable's usual size. Files round a bound by less than the first, and a trace of rain to 0.
AT_BOUND = 1e-4
TRACE = 2e-3
# A climate this near a bound differs from its like more in how often it leaves the bound than in how far.
CLIMATE_MARGIN = 0.2


@dataclass(frozen=True)
class Range:
    """position = ((value - origin) / unit) ^ (1/2 if `takes_root` else 1).

    A position runs from 0 at one bound to `end`, which is 1 at the other bound or infinite if there is none.
    That of an unbounded variable is its value.
    """

    origin: float = 0.0
    unit: float = 1.0  # negative for a variable that is bounded above only
    end: float = math.inf
    takes_root: bool = False
    is_bounded: bool = True

    @classmethod
    def of(cls, field: InputField, roots: bool = True) -> Self:
        """With `roots`, an amount such as rain is made less skewed by its square root."""
        lower, upper = field.bounds
        if lower is not None and upper is not None:
            return cls(lower, upper - lower, end=1.0)
        if lower is not None:
            return cls(lower, abs(field.mean - lower) or 1.0, takes_root=roots and field.nonnegative)
        return cls(is_bounded=False) if upper is None else cls(upper, -abs(field.mean - upper) or -1.0)

    def position(self, values: Tensor) -> Tensor:
        if not self.is_bounded:
            return values
        share = (values - self.origin) / self.unit
        share.masked_fill_(share < (TRACE if self.takes_root else AT_BOUND), 0.0)
        share.masked_fill_(share > self.end - AT_BOUND, self.end)
        return share.sqrt_() if self.takes_root else share

    def value(self, position: Tensor) -> Tensor:
        if not self.is_bounded:
            return position
        position = position.clamp(0, self.end)
        return self.origin + self.unit * (position.square() if self.takes_root else position)

    def inside(self, mean: Tensor, margin: float) -> Tensor:
        """A climatological mean position, kept off the bounds so that one can divide by it."""
        margin = margin if math.isinf(self.end) else margin / 4
        return mean.clamp(margin, self.end - margin)

    def rescaled(self, position: Tensor, before: Tensor | float, after: Tensor | float) -> Tensor:
        """The map that takes the position `before` to `after` and leaves the bounds where they are.

        With one bound it multiplies positions by a factor, and with two it multiplies their odds p / (1 - p).
        """
        if math.isinf(self.end):
            return position * (after / before)
        scaled = position * (after * (1 - before))
        return scaled / (scaled + (1 - position) * (before * (1 - after)))

    def relative(self, position: Tensor, mean: Tensor) -> Tensor:
        """The position in a climate whose mean is 1/2, so that wet and dry climates can be compared."""
        return self.rescaled(position, self.inside(mean, CLIMATE_MARGIN), 0.5)

    def absolute(self, relative: Tensor, mean: Tensor) -> Tensor:
        return self.rescaled(relative.clamp(0, self.end), 0.5, self.inside(mean, CLIMATE_MARGIN))


def within_bounds(values: Tensor, field: InputField) -> Tensor:
    return values if field.bounds == (None, None) else torch.clamp(values, *field.bounds)
