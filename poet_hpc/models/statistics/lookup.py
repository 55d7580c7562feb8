"""Looking up whole maps in short tables. On a CPU, torch's `take` and `searchsorted` take two to four times as long."""

import torch
from torch import Tensor


def looked_up(table: Tensor, places: Tensor) -> Tensor:
    return table.index_select(0, places.flatten()).view(places.shape)


def interval(knots: Tensor, values: Tensor) -> Tensor:
    """For each value the last of the rising `knots` below it, but at least the first and at most the last but one."""
    powers = (len(knots) - 2).bit_length()
    padded = torch.cat([knots[:-1], knots.new_full((2**powers + 1 - len(knots),), torch.inf)])
    place, is_below = (torch.zeros(values.shape, dtype=torch.int32, device=values.device) for _ in range(2))
    for step in (2**power for power in reversed(range(powers))):
        place.add_(torch.lt(looked_up(padded[step:], place), values, out=is_below), alpha=step)
    return place
