"""The `context` kind: the trajectory model, and then a calibration of the whole ensemble that knows its size."""

import torch
from torch import Tensor

from poet_hpc.models.anomaly_transformer import AnomalyTransformer
from poet_hpc.models.batch import Batch
from poet_hpc.models.climate import Anomalies
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.calibration import BENDS, Moments, bends, exchangeable


class ContextTransformer(AnomalyTransformer):
    """member = a x mean + curve(mean) + b x (the member's deviation from the ensemble).

    It is trained as a trajectory model, and that is what `forward` gives. A whole ensemble takes two steps:
    `contribution` for each member, and once those are averaged, `calibrated`.
    """

    moments: Tensor  # (lead, moment, latitude, longitude) of the trajectory model's anomalies
    noise_kept: Tensor  # (lead, latitude, longitude): stretching the members can stand in for some of the noise
    raw_stretch: Tensor  # likewise; where it is not zero, deviations are the raw members' times this
    mean_curve: Tensor  # the coefficients of `bends`

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.register_buffer("moments", torch.zeros(len(spec.data.leads), len(Moments._fields), *spec.data.grid))
        self.register_buffer("noise_kept", torch.ones_like(self.damping))
        self.register_buffer("raw_stretch", torch.zeros_like(self.damping))
        self.register_buffer("mean_curve", torch.zeros(BENDS))

    def contribution(self, batch: Batch) -> tuple[Tensor, Anomalies]:
        """What each member adds to the mean and to the deviations, as (unit, 2, lead, ...); and the way back to values.

        A unit is one member. It is NaN where the member is missing.
        """
        steady, noise, raw = self.members(batch, widened=False)
        stretch = batch.at_leads(self.raw_stretch)
        both = torch.cat([steady, torch.where(stretch > 0, stretch * raw.values, steady)], dim=1)
        return torch.where(self.raw(batch).isnan(), torch.nan, both + batch.at_leads(self.noise_kept) * noise), raw

    def calibrated(self, batch: Batch, own: Tensor, raw: Anomalies, means: Tensor, size: Tensor) -> Tensor:
        """Physical values from `own` contributions, and the `means` of those of all `size` members."""
        moments = Moments(*batch.at_leads(self.moments).unbind(3)).widened(self.climate.extra_error(batch))
        mean, deviation = means[:, :1], (own - means)[:, 1:]
        a, b = exchangeable(moments, size)
        curve = (bends(mean, moments.signal + moments.variance / size) * self.mean_curve).sum(-1)
        return self.finished(self.climate.decode(a * mean + curve + b * deviation, raw), deviation.isnan())
