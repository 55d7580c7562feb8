"""The `context` kind: the trajectory model, and then a calibration of the whole ensemble that knows its size."""

import torch
from torch import Tensor

from poet_hpc.models.climate import Anomalies
from poet_hpc.models.corrector import Batch
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.calibration import BENDS, Moments, bends, exchangeable, with_even_noise
from poet_hpc.models.trajectory import AnomalyTransformer


class ContextTransformer(AnomalyTransformer):
    """member = a x mean + curve(mean) + b x (the member's deviation from the ensemble).

    It is trained as a trajectory model, and that is what `forward` gives. A whole ensemble takes two steps: the
    `contribution` of each member, and then `calibrated` for them all.
    """

    moments: Tensor  # (lead, moment, *places) of the trajectory model's anomalies
    noise_variance: Tensor  # (lead, *places): the part of the members' variance that their mean does not have
    noise_kept: Tensor  # likewise: stretching the members can stand in for some of the noise
    raw_stretch: Tensor  # likewise; where it is not zero, deviations are the raw members' times this
    mean_curve: Tensor  # the coefficients of `bends`

    CONTRIBUTIONS = 5
    keeps_noise_in_mean = False  # otherwise it is spread evenly about the mean

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        leads, *places = self.damping.shape
        self.register_buffer("moments", torch.zeros(leads, len(Moments._fields), *places))
        self.register_buffer("noise_variance", torch.zeros_like(self.damping))
        self.register_buffer("noise_kept", torch.ones_like(self.damping))
        self.register_buffer("raw_stretch", torch.zeros_like(self.damping))
        self.register_buffer("mean_curve", torch.zeros(BENDS))

    def contribution(self, batch: Batch) -> Tensor:
        """What the calibration needs of each member, as (sample, member x draw, lead, 5, *places); NaN if missing."""
        location, noise, scale, raw = self.members(batch, widened=False)
        kept, stretch = batch.at_leads(self.noise_kept), batch.at_leads(self.raw_stretch)
        own = torch.where(stretch > 0, stretch * batch.for_each_draw(raw.values), location)
        noisy = own + kept * noise
        if self.keeps_noise_in_mean:
            location, own = location + kept * noise, noisy
        parts = torch.stack([location, own, kept * scale, noisy, raw.excess], dim=3)
        return parts.masked_fill(batch.for_each_draw(raw.missing)[:, :, :, None], torch.nan)

    def calibrated(self, starts: Batch, contributions: Tensor) -> Tensor:
        """Physical values from the contributions of all members. `starts` has a sample for each ensemble."""
        locations, own, scales, noisy, excess = contributions.unbind(3)
        mean = locations.nanmean(1, keepdim=True)
        members = with_even_noise(own, scales, noisy)
        deviations = members - members.nanmean(1, keepdim=True)

        size = (~locations.isnan()).sum(1, keepdim=True)
        moments = Moments(*starts.at_leads(self.moments).unbind(3)).widened(self.climate.extra_error(starts))
        # The draws of a member share its location, so the mean is only as sure as that of the raw members.
        noise = starts.at_leads(self.noise_variance)
        surplus = noise - (starts.draws - 1) * (moments.variance - noise)
        a, b = exchangeable(moments, size, surplus)
        curve = (bends(mean, moments.signal + moments.variance / size) * self.mean_curve).sum(-1)
        raw = Anomalies(mean, excess, locations.isnan(), self.climate.observed(self.climate.means(starts)[1]))
        return self.finished(self.values(a * mean + curve + b * deviations, raw), raw.missing)
