"""Each cell's own curve of quantile mapping."""

from collections.abc import Iterable

import torch
from torch import Tensor

from poet_hpc.models.baselines import MAPPING_KNOTS, QuantileMapping
from poet_hpc.models.fitting.data import TrainingData
from poet_hpc.models.statistics.bands import nearby_leads

POOLING_STARTS = 100  # a cell's own distribution counts as much as its lead's after so many
NORMAL_CASES = 20  # and the lead's as much as a normal one


def _below(anomalies: Tensor, size: Tensor) -> Tensor:
    """How many of (member, lead, ...) lie below each knot, as (knot, lead, ...)."""
    standardised = anomalies / size
    return torch.stack([(standardised < knot).sum(0) for knot in MAPPING_KNOTS.tolist()])


def _normal_scores(below: Tensor, count: Tensor) -> Tensor:
    """Of the knots (knot, lead, ...), in a distribution that is pooled as far as the record is short."""
    nearby, knots = torch.from_numpy(nearby_leads(len(count))).float(), MAPPING_KNOTS[:, None]
    cases = nearby @ count.sum((1, 2))
    of_lead = (below.sum((2, 3)) @ nearby.T + NORMAL_CASES * torch.special.ndtr(knots)) / (cases + NORMAL_CASES)
    share = (below + POOLING_STARTS * of_lead[..., None, None]) / (count + POOLING_STARTS)
    return torch.special.ndtri(share.clamp(1e-6, 1 - 1e-6)) + 1e-3 * knots[..., None, None]


def fit_mapping(
    model: QuantileMapping,
    anomalies: Iterable[tuple[Iterable[Tensor], Tensor]],
    observed_size: Tensor,
    data: TrainingData,
) -> None:
    """From each start's blocks of members and observed `anomalies`: the observed quantile of each knot's rank."""
    sums = torch.zeros(2 * len(MAPPING_KNOTS) + 1, *observed_size.shape)
    count, (forecast, observed) = sums[0], sums[1:].chunk(2)
    for blocks, truth in anomalies:
        count += ~truth.isnan()
        observed += _below(truth[None], observed_size.clamp(min=1e-30))
        for block in blocks:
            forecast += _below(block, model.anomaly_size) * ~truth.isnan()
    data.total(sums)
    ours, theirs = (
        _normal_scores(its, count).movedim(0, -1).contiguous() for its in (forecast / data.members, observed)
    )
    upper = torch.searchsorted(theirs, ours).clamp_(1, len(MAPPING_KNOTS) - 1)
    below, above = theirs.gather(-1, upper - 1), theirs.gather(-1, upper)
    share = ((ours - below) / (above - below)).clamp(-1, 2)
    mapped = torch.lerp(MAPPING_KNOTS[upper - 1], MAPPING_KNOTS[upper], share) * observed_size[..., None]
    corrections = mapped - MAPPING_KNOTS * model.anomaly_size[..., None]
    model.corrections.copy_((corrections * (observed_size > 0)[..., None]).movedim(-1, 1))
