"""The classical methods that a network has to beat."""

import math

import torch
from torch import Tensor

from poet_hpc.errors import UserError
from poet_hpc.models.climate import AnomalyCorrector
from poet_hpc.models.corrector import Batch
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import StatisticalModel
from poet_hpc.models.statistics.bounds import Range
from poet_hpc.models.statistics.calibration import Moments, exchangeable, normal_quantiles
from poet_hpc.models.statistics.noise import CorrelatedNoise

SCALING_MARGIN = 0.02  # of the mean: the factor is not fitted to a climate that is drier still
MAPPING_KNOTS = [knot / 2 for knot in range(-5, 6)]  # in standard deviations of the anomalies


def require_spread(members: int) -> None:
    if members < 2:
        raise UserError("An mbm model scales the ensemble's spread, so it needs at least 2 members.")


def scaled(span: Range, positions: Tensor, mean: Tensor, observed_mean: Tensor) -> Tensor:
    return span.rescaled(positions, span.inside(mean, SCALING_MARGIN), span.inside(observed_mean, SCALING_MARGIN))


class BiasRemoval(AnomalyCorrector):
    """Moves each member from the forecast's mean to the observed one: by a shift, or for a bounded variable by scaling.

    Scaling leaves a dry day dry, and a clear sky clear. Where the forecast rains too often, its lightest rain is
    taken away first and the rest makes up for it (local intensity scaling; Schmidli et al., 2006).
    """

    scaling: Tensor  # 0 to shift, 1 to scale
    drizzle: Tensor  # what is taken from every value, as a share of the forecast's mean
    intensity: Tensor  # the factor that then restores the mean
    largest: Tensor  # the largest position in the hindcasts; what lies beyond it is not scaled up

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.register_buffer("scaling", torch.zeros(()))
        self.register_buffer("drizzle", torch.zeros(()))
        self.register_buffer("intensity", torch.ones(()))
        self.register_buffer("largest", torch.tensor(math.inf))

    def correct(self, batch: Batch) -> Tensor:
        positions = self.positions(batch)
        span = self.climate.range
        mean, observed_mean = self.climate.means(batch)
        shifted = positions + (observed_mean - mean)
        if not span.is_bounded:
            return shifted
        known = positions.minimum(self.largest)
        wet = self.intensity * (known - self.drizzle * span.inside(mean, SCALING_MARGIN)).clamp(min=0)
        rescaled = scaled(span, wet, mean, observed_mean) + (positions - known)
        return span.value(torch.lerp(shifted, rescaled, self.scaling))


class QuantileMapping(AnomalyCorrector):
    """Replaces each value by the observed one of the same rank, at that place, lead and season.

    The climate already maps the distribution that like places share. What is each cell's own is a curve on top of
    that, through a few knots. Beyond its ends the last correction goes on as a constant (Boé et al., 2007).
    """

    anomaly_size: Tensor  # (lead, *places)
    corrections: Tensor  # (lead, knot, *places): to add to an anomaly of MAPPING_KNOTS x anomaly_size

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        leads = len(spec.data.leads)
        places = spec.data.places.shape
        self.register_buffer("anomaly_size", torch.ones(leads, *places))
        self.register_buffer("corrections", torch.zeros(leads, len(MAPPING_KNOTS), *places))

    def correct(self, batch: Batch) -> Tensor:
        raw = self.anomalies(batch, self.white_noise(batch))
        first, step, last = MAPPING_KNOTS[0], MAPPING_KNOTS[1] - MAPPING_KNOTS[0], len(MAPPING_KNOTS) - 1
        along = ((raw.values / batch.at_leads(self.anomaly_size) - first) / step).clamp(0, last)
        knot = along.long().clamp(max=last - 1)
        curves = batch.at_leads(self.corrections).expand(*along.shape[:3], -1, -1, -1)
        below, above = (curves.gather(3, end[:, :, :, None])[:, :, :, 0] for end in (knot, knot + 1))
        return self.values(raw.values + torch.lerp(below, above, along - knot), raw)


class MemberByMember(AnomalyCorrector):
    """On anomalies z, member = a <z> + b (z - <z>), with a and b solved for the size of the ensemble at hand."""

    moments: Tensor  # (lead, moment, *places)

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        shape = (len(spec.data.leads), len(Moments._fields), *spec.data.places.shape)
        self.register_buffer("moments", torch.zeros(shape))

    def correct(self, batch: Batch) -> Tensor:
        require_spread(batch.fields.shape[1])
        raw = self.anomalies(batch, self.white_noise(batch))
        size = (~raw.missing).sum(1, keepdim=True)
        moments = Moments(*batch.at_leads(self.moments).unbind(3)).widened(self.climate.extra_error(batch))
        a, b = exchangeable(moments, size)
        mean = raw.values.sum(1, keepdim=True) / size.clamp(min=1)
        return self.values(a * mean + b * (raw.values - mean), raw)


class Emos(StatisticalModel):
    """Ensemble model output statistics (Gneiting et al., 2005): a normal distribution, censored at any bound.

    Its mean and its scale are the `heteroscedastic` regression on the ensemble's mean and spread. Its members are
    evenly spaced quantiles in the raw members' order (Schefzik et al., 2013).
    """

    noise: CorrelatedNoise

    def correct(self, batch: Batch) -> Tensor:
        white = self.white_noise(batch)
        raw = self.anomalies(batch, white)
        members = raw.values.masked_fill(raw.missing, torch.nan)
        anomaly = members.nanmean(1, keepdim=True).nan_to_num()  # a hole must not reach the leads beside it
        count = (~raw.missing).sum(1, keepdim=True)
        spread = ((members - anomaly).square().nansum(1, keepdim=True) / (count - 1).clamp(min=1)).sqrt()
        present = (~batch.fields.isnan()).sum(1, keepdim=True)
        fields = self.standardised(batch).sum(1, keepdim=True) / present.clamp(min=1)
        predictors = self.predictors(batch, anomaly, fields)

        size = batch.at_leads(self.error_size)
        location = self.location(batch, anomaly, predictors)
        shift, scale = self.heteroscedastic(batch, location, predictors, spread, raw.observed.mean)
        scale = size * scale * (1 + self.climate.extra_error(batch)).sqrt()

        # Members that are tied, as dry ones and the draws of one member are, take the order of correlated noise.
        by_noise = self.noise(white, batch.leads).argsort(dim=1)
        order = by_noise.gather(1, batch.for_each_draw(members).gather(1, by_noise).argsort(dim=1, stable=True))
        quantiles = normal_quantiles(order, count * batch.draws)
        corrected = (location + size * shift + scale * quantiles).where(size > 0, batch.for_each_draw(members))
        return self.values(corrected, raw)
