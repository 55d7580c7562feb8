"""The classical methods that a network has to beat. Each corrects every point and lead on its own."""

import torch
from torch import Tensor

from poet_hpc.errors import UserError
from poet_hpc.models.batch import Batch
from poet_hpc.models.climate import Climate
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.calibration import Moments, exchangeable
from poet_hpc.models.statistics.spatial_filter import SpatialFilter

SCALING_MARGIN = 0.02  # of the mean: the factor is not fitted to a climate that is drier still
MAPPING_KNOTS = torch.linspace(-2.5, 2.5, 11)  # in standard deviations of the anomalies


def require_spread(members: int) -> None:
    if members < 2:
        raise UserError("An mbm model scales the ensemble's spread, so it needs at least 2 members.")


class Baseline(Corrector):
    def __init__(self, spec: ModelSpec, with_tables: bool = True) -> None:
        super().__init__(spec)
        self.climate = Climate(spec, with_tables)
        self.knots = self.climate.knots


class BiasRemoval(Baseline):
    """Moves each member from the forecast's mean to the observed one: by a shift, or for a bounded variable by scaling.

    Scaling leaves a dry day dry, and a clear sky clear. Where the forecast rains too often, its lightest rain is
    taken away first and the rest makes up for it (local intensity scaling; Schmidli et al., 2006).
    """

    scaling: Tensor  # 0 to shift, 1 to scale
    drizzle: Tensor  # what is taken from every value, as a share of the forecast's normal
    intensity: Tensor  # the factor that then restores the mean

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, with_tables=False)
        self.register_buffer("scaling", torch.tensor(float(spec.data.target_field.nonnegative)))
        self.register_buffer("drizzle", torch.zeros(()))
        self.register_buffer("intensity", torch.ones(()))

    def moved(self, positions: Tensor, normal: Tensor, observed_normal: Tensor, scaling: Tensor | float) -> Tensor:
        shifted, span = positions + (observed_normal - normal), self.climate.span
        if span is None:
            return shifted
        normal, observed_normal = (span.inside(its, SCALING_MARGIN) for its in (normal, observed_normal))
        wet = self.intensity * (positions - self.drizzle * normal).clamp(min=0)
        scaled = span.rescaled(wet, normal, observed_normal)
        return span.value(torch.lerp(shifted, scaled, scaling))

    def correct(self, batch: Batch) -> Tensor:
        return self.moved(self.climate.position(self.raw(batch)), *self.climate.normals(batch), self.scaling)


class QuantileMapping(Baseline):
    """Replaces each value by the observed one of the same rank, at that point, lead and season.

    The climate already maps the distribution that like places share. What is each cell's own is a curve on top of
    that, through a few knots. Beyond its ends the last correction goes on as a constant (Boé et al., 2007).
    """

    anomaly_size: Tensor  # (lead, latitude, longitude)
    corrections: Tensor  # (lead, knot, latitude, longitude): to add to an anomaly of MAPPING_KNOTS x anomaly_size

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        leads, grid = len(spec.data.leads), spec.data.grid
        self.filter = SpatialFilter(spec.data)  # for its curve alone
        self.register_buffer("anomaly_size", torch.ones(leads, *grid))
        self.register_buffer("corrections", torch.zeros(leads, len(MAPPING_KNOTS), *grid))

    def correct(self, batch: Batch) -> Tensor:
        anomalies = self.climate.encode(self.filter(self.raw(batch), batch.at_leads(self.filter.usual)), batch)
        first, step, last = MAPPING_KNOTS[0].item(), MAPPING_KNOTS.diff()[0].item(), len(MAPPING_KNOTS) - 1
        place = ((anomalies.values / batch.at_leads(self.anomaly_size) - first) / step).clamp(0, last)
        knot = place.long().clamp(max=last - 1)
        curves = batch.at_leads(self.corrections).expand(*place.shape[:3], -1, -1, -1)
        below, above = (curves.gather(3, its[:, :, :, None])[:, :, :, 0] for its in (knot, knot + 1))
        return self.climate.decode(anomalies.values + torch.lerp(below, above, place - knot), anomalies)


class MemberByMember(Baseline):
    """On anomalies z, member = a <z> + b (z - <z>), with a and b solved for the size of the ensemble at hand.

    A bounded variable may first go through the filter's curve. The filter's weights stay zero.
    """

    moments: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.filter = SpatialFilter(spec.data)
        self.register_buffer("moments", torch.zeros(len(spec.data.leads), len(Moments._fields), *spec.data.grid))

    def correct(self, batch: Batch) -> Tensor:
        raw = self.filter(self.raw(batch), batch.at_leads(self.filter.usual))
        require_spread(raw.shape[1])
        anomalies, size = self.climate.encode(raw, batch), (~raw.isnan()).sum(1, keepdim=True)
        moments = Moments(*batch.at_leads(self.moments).unbind(3)).widened(self.climate.extra_error(batch))
        a, b = exchangeable(moments, size)
        mean = anomalies.values.sum(1, keepdim=True) / size.clamp(min=1)
        return self.climate.decode(a * mean + b * (anomalies.values - mean), anomalies)
