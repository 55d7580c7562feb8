"""The ridge regression of what damping leaves on all predictors.

Its weights have three levels, each of which corrects those before it: shared by all cells, a lead's own, and a place's
own. Held-out years choose each level's penalty, or leave the level out.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

PENALTIES = (0.01, 0.1, 1.0)  # as shares of a predictor's sum of squares


class Penalties(NamedTuple):
    shared: float | None = None
    lead: float | None = None
    place: float | None = None


@dataclass(frozen=True)
class Products:
    """Sums over starts of the products of the ensemble's mean predictors with each other, and with two more things."""

    by_lead: Tensor  # (lead, predictor, predictor)
    by_place: Tensor  # (*places, predictor, predictor)
    with_observed: Tensor  # (lead, predictor, *places)
    with_signal: Tensor  # likewise, with the mean anomaly of an infinite ensemble

    @classmethod
    def of(cls, predictors: Tensor, with_signal: Tensor, observed: Tensor, area: Tensor) -> Self:
        """The first two are (start, lead, predictor, *places), and `observed` is (start, 1, lead, *places)."""
        observed = observed[:, 0, :, None]
        weights = (area * ~observed.isnan()).double()
        weighted, predictors = weights * predictors, predictors.double()
        return cls(
            torch.einsum("slpij,slqij->lpq", weighted, predictors),
            torch.einsum("slpij,slqij->ijpq", weighted, predictors),
            (weighted * observed.nan_to_num()).sum(0),
            (weights * with_signal).sum(0),
        )

    def plus(self, other: Self, factor: float = 1.0) -> Self:
        return type(self)(*(vars(self)[name] + factor * sums for name, sums in vars(other).items()))

    def weights(self, damping: Tensor, error_size: Tensor, penalties: Penalties) -> tuple[Tensor, Tensor]:
        """The model's `lead_weights` and `place_weights`."""
        residual = self.with_observed - damping[:, None] * self.with_signal
        residual = (residual / error_size[:, None]).nan_to_num(0, 0, 0)
        by_lead, by_place = residual.sum((-2, -1)), residual.sum(0).movedim(0, -1)
        shared = _ridge(self.by_lead.sum(0), by_lead.sum(0), penalties.shared)
        of_leads = shared + _ridge(self.by_lead, by_lead - self.by_lead @ shared, penalties.lead)
        of_places = _ridge(self.by_place, by_place - self.by_place @ of_leads.mean(0), penalties.place)
        return of_leads.float(), of_places.movedim(-1, 0).float()


def _ridge(products: Tensor, covariances: Tensor, penalty: float | None) -> Tensor:
    """The penalty is the same for all, so a place with a short record keeps less of its own."""
    squares = products.diagonal(dim1=-2, dim2=-1)
    if penalty is None or not squares.any():
        return torch.zeros_like(covariances)
    ridge = penalty * squares[squares > 0].mean() * torch.eye(products.shape[-1])
    return torch.linalg.solve(products + ridge, covariances[..., None])[..., 0]


def ensemble_predictors(of_mean: Tensor, of_products: Tensor, anomalies: Tensor) -> tuple[Tensor, Tensor]:
    """The mean predictors, and their product with the signal, from sums over members of each and of it x the anomaly.

    A member is paired with the others only, or its own noise would pass for signal.
    """
    size = anomalies.shape[1]
    of_pairs = (of_mean * anomalies.sum(1)[:, :, None] - of_products) / (size * (size - 1)) if size > 1 else of_products
    return of_mean / size, of_pairs


class HeldOutRegression:
    """The regression at the sampled places, for each start from the other folds."""

    def __init__(self, folds: np.ndarray, predictors: Tensor, by_fold: list[Products], damping: Tensor, size: Tensor):
        self._folds, self._predictors, self._damping, self._size = folds, predictors, damping, size
        total = by_fold[0]
        for products in by_fold[1:]:
            total = total.plus(products)
        self._others = [total.plus(products, -1.0) for products in by_fold]

    def __call__(self, penalties: Penalties) -> Tensor:
        """What it adds to each member."""
        by_fold = [products.weights(self._damping, self._size, penalties) for products in self._others]
        weights = torch.stack([of_leads[..., None, None] + of_places for of_leads, of_places in by_fold])
        return self._size * torch.einsum("smlpij,slpij->smlij", self._predictors, weights[self._folds])
