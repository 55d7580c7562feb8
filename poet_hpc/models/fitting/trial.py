"""Anomalies of held-out years, on which each further part of a model is tried; and the moments of anomalies."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.places import Places
from poet_hpc.models.climate import AnomalyCorrector
from poet_hpc.models.fitting.climatology import nearby_leads
from poet_hpc.models.fitting.data import Starts, TrainingData
from poet_hpc.models.fitting.evidence import Evidence
from poet_hpc.models.losses import kernel_crps
from poet_hpc.models.spec import TRAINING_DRAWS
from poet_hpc.models.statistics.bounds import Range
from poet_hpc.models.statistics.calibration import Moments, missing_variance
from poet_hpc.models.statistics.noise import standard_normal
from poet_hpc.models.statistics.normal_scores import Distribution

# A cell's moments count as much as its lead's after so many starts. Held-out years choose among these.
POOLINGS = (1e6, 100.0, 20.0, 4.0)


class Sums(NamedTuple):
    """Over the starts that are observed, each (..., lead, *places)."""

    cases: Tensor
    variance: Tensor  # between the members
    observed: Tensor  # the squares of the observed anomaly
    signal: Tensor  # of the mean of an infinite ensemble
    error: Tensor  # of that mean's error

    @staticmethod
    def of_each(members: Tensor, observed: Tensor) -> Tensor:
        """From (start, member, ...), the five as (start, 5, ...)."""
        size = members.shape[1]
        mean = members.mean(1, keepdim=True)
        variance = (members - mean).square().sum(1, keepdim=True) / max(size - 1, 1)
        signal, error = (values.square() - variance / size for values in (mean, mean - observed))
        each = torch.cat([torch.ones_like(mean), variance, observed.square(), signal, error], dim=1)
        return each.masked_fill_(error.isnan(), 0.0)

    def with_borrowed_cases(self, places: Places) -> "Sums":
        """With a few average cases of all places, so that one with a short record, or none, has a size of error."""
        if not places.borrowed_cases:
            return self
        share = places.borrowed_cases / self.cases.sum((-2, -1), keepdim=True).clamp(min=1)
        return Sums(*(sums + share * sums.sum((-2, -1), keepdim=True) for sums in self))

    def with_more_error(self, more: Tensor) -> "Sums":
        return self._replace(observed=self.observed + more, error=self.error + more)

    def in_unseen_years(self, optimism: Tensor | float) -> "Sums":
        return self.with_more_error((optimism - 1) * self.error.clamp(min=0))

    def moments(self, area: Tensor, pooling: float) -> Moments:
        """Every cell keeps its own size. Its proportions are drawn toward its lead's, as by `pooling` more starts."""
        covariance = (self.observed + self.signal - self.error) / 2
        size = (self.observed + self.signal + 2 * self.variance).clamp(min=1e-30)
        proportions = torch.stack([self.observed, self.signal, self.variance, covariance]) / size
        weights = area * self.cases
        nearby = nearby_leads(size.shape[-3]).T
        of_lead = (proportions * weights).sum((-2, -1)) @ nearby / (weights.sum((-2, -1)) @ nearby).clamp(min=1e-30)
        pooled = torch.lerp(of_lead[..., None, None], proportions, self.cases / (self.cases + pooling))
        return Moments(*(pooled * size / self.cases.clamp(min=1)).float())


def observed_anomalies(model: AnomalyCorrector, block: Starts, climate: Distribution) -> Tensor:
    # Only single places are judged by these, and smooth ties would add more chance to their sums than white ones.
    ties = standard_normal(block.observed.shape[1:], block.numbers + 1000) if model.climate.ties else torch.zeros(())
    return climate.anomalies(model.climate.range.position(block.observed), ties)[0]


def sums_by_start(scores: Tensor, area: Tensor) -> np.ndarray:
    return (scores * area).flatten(1).nansum(1, dtype=torch.float64).cpu().numpy()


def crps_by_start(members: Tensor, observed: Tensor, area: Tensor) -> np.ndarray:
    errors = (members - observed).nan_to_num_().transpose(0, 1).contiguous()
    return sums_by_start(kernel_crps(errors, fairness=1.0), area)


@dataclass(frozen=True)
class Trial:
    """A sample of places. Arrays are (start, member or 1, lead, 1, place)."""

    evidence: Evidence
    area: Tensor
    members: Tensor  # anomalies
    observed: Tensor  # anomalies
    climate: Distribution  # the observed one
    truth: Tensor  # the observations, as positions
    span: Range

    def scores(self, members: Tensor) -> np.ndarray:
        """Of anomalies, in physical units."""
        values = self.span.value(self.climate.positions(members))
        return crps_by_start(values, self.span.value(self.truth), self.area)

    def sums(self, members: Tensor) -> Tensor:
        """The `Sums` of each fold, as (fold, 5, ...)."""
        in_fold = torch.tensor(np.array(self.evidence.in_fold), dtype=torch.float64)
        return torch.tensordot(in_fold, Sums.of_each(members, self.observed).double(), 1)

    def moments(self, members: Tensor, pooling: float) -> Moments:
        """Each start's, from the other folds."""
        by_fold = self.sums(members)
        others = by_fold.sum(0) - by_fold if len(by_fold) > 1 else by_fold
        moments = Sums(*others.unbind(1)).moments(self.area, pooling)
        return Moments(*(moment[self.evidence.folds, None] for moment in moments))

    @cached_property
    def _noise(self) -> Tensor:
        starts, members, *cells = self.members.shape
        return standard_normal((starts, members if members > 1 else TRAINING_DRAWS, *cells), 3)

    def with_noise(self, members: Tensor, pooling: float) -> Tensor:
        """With as much as makes them reliable."""
        return members + missing_variance(self.moments(members, pooling)).sqrt() * self._noise

    def optimism(self, fitted: Sums) -> float:
        """A fit suits its own years too well. This is the trial's squared error, over that `fitted` at its places."""
        held_out = Sums(*self.sums(self.members).sum(0))
        weights = self.area / (held_out.error.abs() + fitted.error.abs() + fitted.variance).clamp(min=1e-30)
        outside, inside = (float((sums.error * weights).sum()) for sums in (held_out, fitted))
        return max(1.0, outside / inside) if inside > 0 else 1.0

    def at_all_places(self, sums: Tensor, data: TrainingData) -> tuple[Sums, float]:
        """The `sums` over the training starts as other years would give them, and their optimism."""
        optimism = self.optimism(Sums(*data.sampler.of(sums)))
        return Sums(*sums).with_borrowed_cases(data.schema.places).in_unseen_years(optimism), optimism
