"""The default form of the network, which corrects anomalies."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from poet_hpc.models.batch import Batch
from poet_hpc.models.climate import Anomalies, Climate
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.noise import ScaledNoise
from poet_hpc.models.statistics.regression import Regression
from poet_hpc.models.statistics.spatial_filter import SpatialFilter
from poet_hpc.models.transformer import INPUT_LIMIT, Transformer

NOISE_PACE = 10.0  # Adam moves every weight at about the same pace; this lets a few outrun the network's many
FIRST_NOISE = 0.03  # at zero the noise would have no gradient


class Members(NamedTuple):
    """Corrected anomalies, in two parts that add up: each (unit, member, lead, latitude, longitude)."""

    steady: Tensor  # what follows from the raw member
    noise: Tensor
    raw: Anomalies

    def cpu(self) -> "Members":
        """Without the excess, which fitting has no use for."""
        raw = Anomalies(self.raw.values.cpu(), self.raw.observed_normal.cpu())
        return Members(self.steady.cpu(), self.noise.cpu(), raw)


class AnomalyTransformer(Transformer):
    """anomaly -> damping x anomaly + error size x (network + linear terms + sum over scales of amplitude x noise).

    The anomaly is that of the filtered member. The filter, damping, error size and first amplitudes are fitted in
    closed form. All that is learned is a departure from that start, and vanishes with the weights that `departures`
    names. The network also adds to each scale's amplitude, so the noise can depend on the weather.
    """

    damping: Tensor  # each (lead, latitude, longitude)
    anomaly_size: Tensor
    error_size: Tensor
    noise_size: Tensor  # as a share of the error size
    noise_shares: Tensor  # (scale); their squares add up to one
    lead_correlation: Tensor
    independent_cells: Tensor  # in a start's maps, for weighing the evidence of validation
    inflation: Tensor  # of the moments, in years that were not fitted

    def __init__(self, spec: ModelSpec) -> None:
        climate, noise = Climate(spec), ScaledNoise(spec.data) if spec.model.noise_channels else None
        scales = len(noise.scales) if noise else 0
        super().__init__(spec, extra_inputs=2 if climate.span else 0, outputs=1 + scales)
        self.filter, self.climate, self.noise = SpatialFilter(spec.data), climate, noise
        self.knots = climate.knots + (noise.knots if noise else 0)
        shape = (len(spec.data.leads), *spec.data.grid)
        for name in ("damping", "anomaly_size", "error_size"):
            self.register_buffer(name, torch.ones(shape))
        self.register_buffer("noise_size", torch.zeros(shape))
        self.register_buffer("noise_shares", torch.zeros(scales))
        self.register_buffer("lead_correlation", torch.zeros(()))
        self.register_buffer("independent_cells", torch.ones(()))
        self.register_buffer("inflation", torch.ones(3))
        self.linear = Regression(spec.data.grid, spec.data.is_global)
        for weight in self.departures().values():
            nn.init.zeros_(weight)
        if noise:
            self.noise_amplitude = nn.Parameter(torch.full((scales,), FIRST_NOISE / NOISE_PACE))
            self.noise_memory = nn.Parameter(torch.zeros(scales))

    def departures(self) -> dict[str, nn.Parameter]:
        """The weights that what is learned is proportional to."""
        return {name: w for name, w in self.named_parameters() if ".head." in name or not name.startswith("network.")}

    def _noise(self, batch: Batch, from_network: Tensor, widened: bool) -> Tensor:
        """In units of the error size. `from_network` is (unit, member, lead, scale, latitude, longitude)."""
        assert self.noise
        correlation = torch.tanh(self.lead_correlation.atanh() + NOISE_PACE * self.noise_memory)
        fields = self.noise(batch.noise[..., self.climate.knots :], correlation, batch.leads)
        variance = batch.at_leads(self.noise_size) ** 2 + widened * self.climate.extra_error(batch)
        # The normals fit their own years too well. Training must not unlearn the noise that other years need.
        size = (variance - self.is_learning * (1 - 1 / self.inflation[2])).clamp(min=0).sqrt()
        fitted = size[:, :, :, None] * self.noise_shares[:, None, None]
        amplitudes = from_network + (fitted + NOISE_PACE * self.noise_amplitude[:, None, None])
        return (amplitudes * torch.stack(fields, dim=3)).sum(3)

    def members(self, batch: Batch, widened: bool = True) -> Members:
        """If `widened`, the noise allows for the error of extrapolating beyond the training years."""
        raw = self.climate.encode(self.filter(self.raw(batch), batch.at_leads(self.filter.usual)), batch)
        standardised = (raw.values / batch.at_leads(self.anomaly_size)).clamp_(-INPUT_LIMIT, INPUT_LIMIT)
        extra = [standardised[:, :, :, None], raw.observed_normal[:, :, :, None]] if self.climate.span else []
        outputs, size = self.run_network(batch, *extra), batch.at_leads(self.error_size)
        shift = (outputs[:, :, :, 0] if self.noise else outputs) + self.linear(standardised)
        steady = batch.at_leads(self.damping) * raw.values + size * shift
        noise = size * self._noise(batch, outputs[:, :, :, 1:], widened) if self.noise else torch.zeros_like(steady)
        return Members(steady, noise, raw)

    def correct(self, batch: Batch) -> Tensor:
        steady, noise, raw = self.members(batch)
        return self.climate.decode(steady + noise, raw)
