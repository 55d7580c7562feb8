"""The models of format version 2, which keep predicting what they did. They are read and resumed, but not fitted.

Each is today's model of its kind, with noise from NumPy and with the first values of any tensors that it lacks. The
networks are the `poet` trunk without a head: it gives the shift and the noise's amplitudes itself.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.fields.places import gaussian_weights
from poet_hpc.models import baselines, context, trajectory
from poet_hpc.models.corrector import Batch, Corrector
from poet_hpc.models.network.unet import UNetTransformer
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import INPUT_LIMIT
from poet_hpc.models.statistics.noise import LEARNING_RATE_FACTOR, host_noise

RENAMED = {
    "climate.forecast_normal": "climate.forecast_mean",
    "noise_shares": "noise.shares",
    "lead_correlation": "noise.lead_correlation",
}


class _Version2(Corrector):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.register_load_state_dict_pre_hook(_Version2._migrate)

    def _migrate(self, state: dict[str, Tensor], *_: Any) -> None:
        if "climate.forecast_normal" in state:
            own = self.state_dict()
            given = {RENAMED.get(name, name): tensor for name, tensor in state.items()}
            given["optimism"] = given.get("inflation", torch.ones(1))[-1]
            state.clear()
            state.update({name: given.get(name, first) for name, first in own.items()})

    def noise_source(self, seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray, draws: int) -> Tensor:
        return host_noise(seed, init_times, member_ids, draws, (len(self.spec.data.leads), self.knots))

    def white_noise(self, batch: Batch) -> Tensor:
        return batch.noise


def row_means(points: np.ndarray, knots: np.ndarray, width: float, period: float | None) -> Tensor:
    weights = gaussian_weights(points, knots, width, period)
    return torch.tensor(weights / weights.sum(1, keepdims=True)).float()


def views_over_leads(anomalies: Tensor, rows: Tensor, columns: Tensor, spec: ModelSpec) -> list[Tensor]:
    """A member's anomaly and its neighbourhood's: each at this lead, at the first, and as its mean over the leads."""
    nearby = rows @ (anomalies @ columns.T)
    if not spec.model.traits.sees_all_leads:
        return [anomalies] * 3 + [nearby] * 3
    return [view for z in (anomalies, nearby) for view in (z, z[:, :, :1], z.mean(dim=2, keepdim=True))]


class _Regression(nn.Module):
    """Weights that vary smoothly with place, and a curve of the anomaly itself. Both were learned by gradients."""

    nearby_rows: Tensor
    nearby_columns: Tensor
    spread_rows: Tensor
    spread_columns: Tensor

    def __init__(self, grid: tuple[int, int], is_global: bool) -> None:
        super().__init__()
        for axis, length, period in (("rows", grid[0], None), ("columns", grid[1], grid[1] * is_global)):
            points = np.arange(length)
            count = math.ceil(length / 4)
            knots = (np.arange(count) + 0.5) * length / count - 0.5
            self.register_buffer(f"nearby_{axis}", row_means(points, points, 4.0, period), persistent=False)
            self.register_buffer(
                f"spread_{axis}", row_means(points, knots, 0.8 * length / count, period), persistent=False
            )
        self.regression = nn.Parameter(torch.zeros(6, self.spread_rows.shape[1], self.spread_columns.shape[1]))
        self.curve = nn.Parameter(torch.zeros(2))

    def forward(self, anomalies: Tensor, spec: ModelSpec) -> Tensor:
        even, odd = 10 * self.curve
        size = anomalies.abs().clamp_(max=3)
        usual = math.sqrt(2 / math.pi)
        bend = even * (size - usual) + odd * (anomalies * (size - 2 * usual))
        maps = self.spread_rows @ (3 * self.regression) @ self.spread_columns.T
        views = views_over_leads(anomalies, self.nearby_rows, self.nearby_columns, spec)
        return sum((weights * view for weights, view in zip(maps, views, strict=True)), bend)


class AnomalyTransformer(_Version2, trajectory.AnomalyTransformer):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        del self.head
        self.is_averaged = False
        scales = len(self.noise.scales) if self.noise else 0
        self.channels += 2 * self.climate.range.is_bounded
        self.network = UNetTransformer(self.channels, spec.data.grid, spec.data.is_global, 1 + scales)
        self.linear = _Regression(spec.data.grid, spec.data.is_global)
        if self.noise:
            del self.noise.changes
            self.noise_amplitude = nn.Parameter(torch.zeros(scales))
            self.noise_memory = nn.Parameter(torch.zeros(scales))

    def corrections(self) -> list[str]:
        return [name for name, _ in self.named_parameters() if ".head." in name or "network." not in name]

    def members(self, batch: Batch, widened: bool = True) -> trajectory.Members:
        raw = self.anomalies(batch, batch.noise)
        own = (raw.values / batch.at_leads(self.anomaly_size)).clamp_(-INPUT_LIMIT, INPUT_LIMIT)
        planes = [batch.season[:, None, None, :, None, None]]
        planes += [own[:, :, :, None], raw.observed.mean[:, :, :, None]] if self.climate.range.is_bounded else []
        shift, *amplitudes = self.run_network(batch, self.standardised(batch), *planes).unbind(-1)
        size = batch.at_leads(self.error_size)
        location = batch.for_each_draw(
            batch.at_leads(self.damping) * raw.values + size * (shift + self.linear(own, self.spec))
        )
        noise = torch.zeros_like(location)
        if self.noise:
            variance = batch.at_leads(self.noise_size) ** 2 + widened * self.climate.extra_error(batch)
            if self.training:  # on the years that the climatologies were fitted to
                variance = (variance - (1 - 1 / self.optimism)).clamp(min=0)
            white = batch.noise[..., self.tie_knots :]
            factors = torch.ones_like(self.noise_memory)
            fields = self.noise.by_scale(white, batch.leads, factors, self.noise_memory)
            fitted = variance.sqrt()[..., None] * self.noise.shares + LEARNING_RATE_FACTOR * self.noise_amplitude
            for field, learned, first in zip(fields, amplitudes, fitted.unbind(-1), strict=True):
                noise = noise + batch.for_each_draw(size * (learned + first)) * field
        return trajectory.Members(location, noise, torch.zeros_like(noise), raw)


class ContextTransformer(AnomalyTransformer, context.ContextTransformer):
    keeps_noise_in_mean = True


class BiasRemoval(_Version2, baselines.BiasRemoval):
    pass


class QuantileMapping(_Version2, baselines.QuantileMapping):
    pass


class MemberByMember(_Version2, baselines.MemberByMember):
    pass


KINDS: dict[str, type[Corrector]] = {
    "trajectory": AnomalyTransformer,
    "context": ContextTransformer,
    "ensemble": AnomalyTransformer,
    "bias": BiasRemoval,
    "qm": QuantileMapping,
    "mbm": MemberByMember,
}
