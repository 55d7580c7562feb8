"""Scores of an ensemble, in float32, and the views of it that training scores. Members lie along the first axis."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

ALMOST_FAIR = 0.95  # Lang et al. (2024), AIFS-CRPS
FEW_MEMBERS = 16  # up to so many, comparing all pairs is quicker than sorting
BOX_SIDES = (4, 16)  # in grid points; the whole area is one more box
# The weights of the other views, beside 1 for single points.
STEP_WEIGHT = 0.5
BOX_WEIGHT = 0.5
TOTAL_WEIGHT = 0.5
ROOT_WEIGHT = 1.0


@torch.no_grad()
def _rank_weights(errors: Tensor) -> Tensor:
    """For each member, the number of members below it less the number above it."""
    size = len(errors)
    if size > FEW_MEMBERS:
        weights = torch.arange(1 - size, size, 2, dtype=errors.dtype, device=errors.device)
        weights = weights.view(-1, *[1] * (errors.dim() - 1)).expand_as(errors)
        return torch.empty_like(errors).scatter_(0, errors.argsort(dim=0, stable=True), weights)
    weights = torch.zeros_like(errors)
    for apart in range(1, size):
        sign = (errors[apart:] - errors[:-apart]).sign_()
        weights[apart:] += sign
        weights[:-apart] -= sign
    return weights


def kernel_crps(errors: Tensor, fairness: float) -> Tensor:
    """fairness x aCRPS + (1 - fairness) x CRPS, from member-minus-observation `errors` (member, ...).

    CRPS = mean |x - y| - sum over pairs |x_k - x_l| / N^2, and aCRPS has N (N - 1) in place of N^2 (Ferro, 2014).
    The sum over pairs is the sum of each member times its rank weight.
    """
    size = len(errors)
    share = fairness / (size * (size - 1)) + (1 - fairness) / size**2
    slopes = (errors.detach().sign() / size).sub_(_rank_weights(errors), alpha=share)
    return (errors * slopes).sum(0)


def gaussian_crps(errors: Tensor) -> Tensor:
    """CRPS of a normal distribution with the ensemble's mean and unbiased variance (Gneiting et al., 2005)."""
    spread = (errors.var(0) + 1e-12).sqrt()  # a finite gradient when all members agree
    z = errors.mean(0) / spread
    twice_density = math.sqrt(2 / math.pi) * torch.exp(-z * z / 2)
    return spread * (z * torch.erf(z / math.sqrt(2)) + twice_density - 1 / math.sqrt(math.pi))


LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "acrps": partial(kernel_crps, fairness=1.0),
    "crps": partial(kernel_crps, fairness=0.0),
    "almost_fair": partial(kernel_crps, fairness=ALMOST_FAIR),
    "gaussian": gaussian_crps,
}


def masked_errors(members: Tensor, observed: Tensor, area: Tensor) -> tuple[Tensor, Tensor]:
    """Errors with members first, and weights. Both are zero where there is no observation, and so is the gradient.

    `members` is (case, member, lead, latitude, longitude); `observed` lacks the member.
    """
    present = ~observed.isnan()
    errors = torch.where(present, members.float().transpose(0, 1) - observed, 0.0)
    return errors.contiguous(), present * area


def _box_sums(maps: Tensor, side: tuple[int, int]) -> Tensor:
    sums = functional.avg_pool2d(maps.flatten(0, -3), side, ceil_mode=True, divisor_override=1)
    return sums.unflatten(0, maps.shape[:-2])


@dataclass(frozen=True)
class Loss:
    """A score of single points, and with `all_scales` also of the features that make a member a possible future.

    Those are the steps between neighbouring points, the means of boxes and of the whole area, the mean over the
    leads, and for an amount such as rain its square root, which tells dry from drizzle. Each is a function of one
    member, so its score is as fair as that of a point, and so is their sum.
    """

    name: str
    all_scales: bool = False
    usual_amount: float | None = None  # of a skewed amount; None for any other variable

    def _views(self, members: Tensor, observed: Tensor, area: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The errors (member, case, ...) and the weights (case, ...) of each view of single leads."""
        errors, weights = masked_errors(members, observed, area)
        yield errors, weights
        if not self.all_scales:
            return
        rows, columns = weights.shape[-2:]
        for axis, length in ((-2, rows), (-1, columns)):
            if length > 1:
                both = torch.minimum(weights.narrow(axis, 0, length - 1), weights.narrow(axis, 1, length - 1))
                yield errors.diff(dim=axis), STEP_WEIGHT / 2 * both
        sums, totals, side = errors * weights, weights, 1
        sides = [wider for wider in BOX_SIDES if wider < max(rows, columns)]
        for wider in [*sides, BOX_SIDES[-1] * max(rows, columns)]:
            box = min(wider // side, totals.shape[-2]), min(wider // side, totals.shape[-1])
            sums, totals, side = _box_sums(sums, box), _box_sums(totals, box), wider
            yield sums / totals.clamp(min=1e-12), BOX_WEIGHT * totals
        if self.usual_amount:
            # In the variable's units. The offset keeps the gradient finite at zero.
            ours, theirs = (
                (self.usual_amount * (values.clamp(min=0) + 1e-3 * self.usual_amount)).sqrt()
                for values in (members.nan_to_num(), observed)
            )
            yield masked_errors(ours, theirs, area)[0], ROOT_WEIGHT * weights

    def of_leads(self, members: Tensor, observed: Tensor, area: Tensor) -> Tensor:
        """Each case's weighted sum, from (case, member, lead, latitude, longitude). Any leads can be scored apart."""
        views = self._views(members, observed, area)
        return torch.stack([(LOSSES[self.name](e) * weights).flatten(1).sum(1) for e, weights in views]).sum(0)

    def sees_totals(self, leads: int) -> bool:
        return self.all_scales and leads > 1

    def of_totals(self, totals: Tensor, observed: Tensor, area: Tensor) -> Tensor:
        """Likewise for `totals` (case, member, 1, ...), the members' sums over all the leads of `observed`."""
        errors, weights = masked_errors(totals, observed.sum(1, keepdim=True), area)
        return TOTAL_WEIGHT * (LOSSES[self.name](errors) * weights).flatten(1).sum(1)
