"""Scores of an ensemble, in float32, and the views of it that training scores. Members lie along the first axis."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from poet_hpc.fields.places import Places
from poet_hpc.models.spec import ModelSpec

ALMOST_FAIR = 0.95  # Lang et al. (2024), AIFS-CRPS
FEW_MEMBERS = 16  # up to so many, a CPU compares all pairs more quickly than it sorts
BOX_SIDES = (4, 16)  # in places; the whole area is one more box
# The weights of the other views, beside 1 for single points.
STEP_WEIGHT = 2.0
FORMER_STEP_WEIGHT = 0.5  # a resumed run of format version 2 keeps it
BOX_WEIGHT = 0.5
TOTAL_WEIGHT = 0.5
ROOT_WEIGHT = 1.0


@torch.no_grad()
def _rank_weights(errors: Tensor) -> Tensor:
    """For each member, the number of members below it less the number above it."""
    size = len(errors)
    if size > FEW_MEMBERS or not errors.is_cpu:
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
    if size == 1:  # a certain forecast
        return errors[0].abs()
    share = fairness / (size * (size - 1)) + (1 - fairness) / size**2
    gradients = (errors.detach().sign() / size).sub_(_rank_weights(errors), alpha=share)
    return (errors * gradients).sum(0)


def normal_crps(
    mean: Tensor, scale: Tensor, observed: Tensor | float, lower: float = -math.inf, upper: float = math.inf
) -> Tensor:
    """The CRPS of a normal distribution whose mass beyond a bound lies at that bound (Jordan et al., 2019)."""

    def beneath(z: Tensor) -> Tensor:
        """The integral up to z of the square of the standard normal distribution function."""
        share, density = torch.special.ndtr(z), torch.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        return z * share**2 + 2 * share * density - torch.special.ndtr(math.sqrt(2) * z) / math.sqrt(math.pi)

    z = (observed - mean) / scale
    crps = beneath(z) + beneath(-z)
    if math.isfinite(lower):
        crps = crps - beneath((lower - mean) / scale)
    if math.isfinite(upper):
        crps = crps - beneath((mean - upper) / scale)
    return scale * crps


def gaussian_crps(errors: Tensor) -> Tensor:
    """CRPS of a normal distribution with the ensemble's mean and unbiased variance (Gneiting et al., 2005)."""
    spread = (errors.var(0) + 1e-12).sqrt()  # a finite gradient when all members agree
    return normal_crps(errors.mean(0), spread, 0.0)


LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "acrps": partial(kernel_crps, fairness=1.0),
    "crps": partial(kernel_crps, fairness=0.0),
    "almost_fair": partial(kernel_crps, fairness=ALMOST_FAIR),
    "gaussian": gaussian_crps,
}


def masked_errors(members: Tensor, observed: Tensor, area: Tensor) -> tuple[Tensor, Tensor]:
    """Errors with members first, and weights. Both are zero where there is no observation, and so is the gradient.

    `members` is (case, member, lead, place); `observed` lacks the member.
    """
    present = ~observed.isnan()
    errors = torch.where(present, members.float().transpose(0, 1) - observed, 0.0)
    return errors.contiguous(), present * area


class Boxes(nn.Module):
    numbers: Tensor

    def __init__(self, places: Places, side: int) -> None:
        super().__init__()
        numbers = places.boxes(side)
        self.count = int(numbers.max()) + 1
        self.register_buffer("numbers", torch.tensor(numbers))

    def forward(self, values: Tensor) -> Tensor:
        """The sums of (..., place), as (..., box)."""
        return values.new_zeros(*values.shape[:-1], self.count).scatter_add(-1, self.numbers.expand_as(values), values)


class Loss(nn.Module):
    """A score of single places, and for the default form also of the features that make a member a possible future.

    Those are the steps between neighbouring places, the means of boxes and of the whole area, the mean over the
    leads, and for an amount such as rain its square root, which tells dry from drizzle. Each is a function of one
    member, so its score is as fair as that of a place, and so is their sum.
    """

    area: Tensor  # (place)
    neighbours: Tensor  # (2, pair)

    def __init__(self, name: str, spec: ModelSpec) -> None:
        super().__init__()
        places, target = spec.data.places, spec.data.target_field
        self._score = LOSSES[name]
        self._all_scales = spec.model.anomaly and spec.design > 1
        self._step_weight = STEP_WEIGHT if spec.design > 2 else FORMER_STEP_WEIGHT
        self._usual_amount = target.mean if target.nonnegative and target.mean > 0 else None
        self.register_buffer("area", torch.tensor(places.weights()).flatten())
        self.register_buffer("neighbours", torch.tensor(places.neighbours()))
        smaller = [boxes for side in BOX_SIDES if (boxes := Boxes(places, side)).count > 1]
        self.boxes = nn.ModuleList([*smaller, Boxes(places, places.count)])

    def _views(self, members: Tensor, observed: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The errors (member, case, ...) and the weights (case, ...) of each view of single leads."""
        errors, weights = masked_errors(members, observed, self.area)
        yield errors, weights
        if not self._all_scales:
            return

        def at_both_ends(values: Tensor) -> list[Tensor]:
            return [values.gather(-1, ends.expand(*values.shape[:-1], -1)) for ends in self.neighbours]

        yield torch.sub(*at_both_ends(errors)), self._step_weight / 2 * torch.minimum(*at_both_ends(weights))
        weighted = errors * weights
        for boxes in self.boxes:
            totals = boxes(weights)
            yield boxes(weighted) / totals.clamp(min=1e-12), BOX_WEIGHT * totals
        if usual := self._usual_amount:
            # In the variable's units. The offset keeps the gradient finite at zero.
            def root(values: Tensor) -> Tensor:
                return (usual * (values.clamp(min=0) + 1e-3 * usual)).sqrt()

            yield masked_errors(root(members.nan_to_num()), root(observed), self.area)[0], ROOT_WEIGHT * weights

    def of_leads(self, members: Tensor, observed: Tensor) -> Tensor:
        """Each case's weighted sum, from (case, member, lead, place). Any leads can be scored apart."""
        errors, weights = (torch.cat(views, dim=-1) for views in zip(*self._views(members, observed), strict=True))
        return (self._score(errors) * weights).flatten(1).sum(1)

    def sees_totals(self, leads: int) -> bool:
        return self._all_scales and leads > 1

    def of_totals(self, totals: Tensor, observed: Tensor) -> Tensor:
        """Likewise for `totals` (case, member, 1, place), the members' sums over all the leads of `observed`."""
        errors, weights = masked_errors(totals, observed.sum(1, keepdim=True), self.area)
        return TOTAL_WEIGHT * (self._score(errors) * weights).flatten(1).sum(1)
