"""The models of format version 1, which keep predicting what they did. They are read and resumed, but no longer fitted.

All of them add a Gaussian anomaly to the observed climatology, and cut the result off at the bounds.
"""

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.models.baselines import require_spread
from poet_hpc.models.batch import Batch
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.network.inputs import Standardiser
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.bands import gaussian_weights
from poet_hpc.models.statistics.calibration import Moments, exchangeable
from poet_hpc.models.transformer import PaperTransformer, log_transformed

PREDICTORS = 6
NEIGHBOURHOOD_DEGREES = 10.0
REGRESSION_GAIN = 3.0


class _WithClimatologies(Corrector):
    forecast_climatology: Tensor  # (lead, term, latitude, longitude)
    bias: Tensor
    error_growth: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        leads, terms = len(spec.data.leads), spec.calendar.size
        self.register_buffer("forecast_climatology", torch.zeros(leads, terms, *spec.data.grid))
        self.register_buffer("bias", torch.zeros(leads, terms + spec.calendar.ramps, *spec.data.grid))
        self.register_buffer("error_growth", torch.zeros(()))

    def anomalies(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The members' anomalies (zero where the target is missing), and the observed climatology."""
        normal = batch.climatology(self.forecast_climatology)
        return (self.raw(batch) - normal).nan_to_num(), normal + batch.climatology(self.bias)

    def extra_error(self, batch: Batch) -> Tensor:
        return (self.error_growth * batch.years_beyond)[:, None, None, None, None]


class BiasRemoval(_WithClimatologies):
    def correct(self, batch: Batch) -> Tensor:
        return self.raw(batch) + batch.climatology(self.bias)


class MemberByMember(_WithClimatologies):
    moments: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.register_buffer("moments", torch.zeros(len(spec.data.leads), len(Moments._fields), *spec.data.grid))

    def correct(self, batch: Batch) -> Tensor:
        anomalies, normal = self.anomalies(batch)
        require_spread(anomalies.shape[1])
        moments = Moments(*batch.at_leads(self.moments).unbind(3)).widened(self.extra_error(batch))
        a, b = exchangeable(moments, anomalies.shape[1])
        mean = anomalies.mean(dim=1, keepdim=True)
        return normal + a * mean + b * (anomalies - mean)


class AnomalyTransformer(_WithClimatologies, PaperTransformer):
    """observed climatology + damping x anomaly + error size x (network + regression + noise scale x noise)."""

    damping: Tensor  # each (lead, latitude, longitude)
    error_size: Tensor
    noise_scale: Tensor
    rows: Tensor  # with the columns, the mean over a point's neighbourhood
    columns: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        schema = spec.data
        for name in ("damping", "error_size", "noise_scale"):
            self.register_buffer(name, torch.ones(len(schema.leads), *schema.grid))
        self.regression = nn.Parameter(torch.zeros(PREDICTORS, *schema.grid))
        for name, points, wraps in (("rows", schema.latitude, False), ("columns", schema.longitude, schema.is_global)):
            near = gaussian_weights(np.array(points), np.array(points), NEIGHBOURHOOD_DEGREES, 360 if wraps else None)
            self.register_buffer(name, torch.tensor(near / near.sum(1, keepdims=True)).float(), persistent=False)

    def _regress(self, batch: Batch) -> Tensor:
        schema, (normals, deviations, limit) = self.spec.data, self.standardiser(batch)
        of_target = Standardiser(normals[:, :, :, schema.target_index], deviations[schema.target_index], limit)
        anomalies = of_target(log_transformed(batch.fields, schema)[:, :, :, schema.target_index])
        nearby = self.rows @ (anomalies @ self.columns.T)
        predictors = [view for z in (anomalies, nearby) for view in (z, z[:, :, :1], z.mean(dim=2, keepdim=True))]
        first, *others = (weights * z for weights, z in zip(self.regression, predictors, strict=True))
        return REGRESSION_GAIN * sum(others, first)

    def correct(self, batch: Batch) -> Tensor:
        noise = self.noise(batch.own_noise())
        correction = self.run_network(batch, noise) + self._regress(batch)
        if self.spec.model.noise_channels:
            scale = (batch.at_leads(self.noise_scale) ** 2 + self.extra_error(batch)).sqrt()
            correction = correction + scale * noise[:, :, :, 0]
        anomalies, normal = self.anomalies(batch)
        return normal + (batch.at_leads(self.damping) * anomalies + batch.at_leads(self.error_size) * correction)


KINDS: dict[str, type[Corrector]] = {
    "trajectory": AnomalyTransformer,
    "ensemble": AnomalyTransformer,
    "bias": BiasRemoval,
    "mbm": MemberByMember,
}
