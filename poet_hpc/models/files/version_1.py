"""The models of format version 1, which keep predicting what they did. They are read and resumed, but no longer fitted.

All of them add a Gaussian anomaly to the observed climatology, and cut the result off at the bounds.
"""

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.models.baselines import require_spread
from poet_hpc.models.corrector import Batch, Corrector
from poet_hpc.models.files.version_2 import row_means, views_over_leads
from poet_hpc.models.network.unet import UNetTransformer
from poet_hpc.models.paper import PaperTransformer
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import INPUT_LIMIT, log_transformed
from poet_hpc.models.statistics.calibration import Moments, exchangeable

PREDICTORS = 6
NEIGHBOURHOOD_DEGREES = 10.0
REGRESSION_GAIN = 3.0


class _WithClimatologies(Corrector):
    forecast_climatology: Tensor  # (lead, term, latitude, longitude)
    bias: Tensor
    error_growth: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        leads = len(spec.data.leads)
        terms = spec.calendar.size
        self.register_buffer("forecast_climatology", torch.zeros(leads, terms, *spec.data.grid))
        self.register_buffer("bias", torch.zeros(leads, spec.calendar.bias_size, *spec.data.grid))
        self.register_buffer("error_growth", torch.zeros(()))

    def anomalies(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The members' anomalies (zero where the target is missing), and the observed climatology."""
        mean = batch.climatology(self.forecast_climatology)
        return (self.raw(batch) - mean).nan_to_num(), mean + batch.climatology(self.bias)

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
        anomalies, climatology = self.anomalies(batch)
        require_spread(anomalies.shape[1])
        moments = Moments(*batch.at_leads(self.moments).unbind(3)).widened(self.extra_error(batch))
        a, b = exchangeable(moments, anomalies.shape[1])
        mean = anomalies.mean(dim=1, keepdim=True)
        return climatology + a * mean + b * (anomalies - mean)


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
        fields = (len(spec.data.fields), *spec.data.grid)
        self.channels += 2  # the season
        self.network = UNetTransformer(self.channels, schema.grid, schema.is_global)
        self.field_mean = torch.zeros(len(schema.leads), spec.calendar.size, *fields)
        self.field_std = torch.ones(fields)
        for name in ("damping", "error_size", "noise_scale"):
            self.register_buffer(name, torch.ones(len(schema.leads), *schema.grid))
        self.regression = nn.Parameter(torch.zeros(PREDICTORS, *schema.grid))
        for name, axis, period in (("rows", schema.latitude, 0), ("columns", schema.longitude, 360 * schema.is_global)):
            near = row_means(np.array(axis), np.array(axis), NEIGHBOURHOOD_DEGREES, period)
            self.register_buffer(name, near, persistent=False)

    def correct(self, batch: Batch) -> Tensor:
        fields = log_transformed(batch.fields, self.spec.data).sub_(batch.climatology(self.field_mean))
        fields = (fields / self.field_std).clamp(-INPUT_LIMIT, INPUT_LIMIT).nan_to_num()
        noise = self.noise_planes(batch)
        correction = self.run_network(batch, fields, batch.season[:, None, None, :, None, None], noise)[..., 0]
        views = views_over_leads(fields[:, :, :, self.spec.data.target_index], self.rows, self.columns, self.spec)
        for weights, view in zip(REGRESSION_GAIN * self.regression, views, strict=True):
            correction = correction + weights * view
        if self.spec.model.noise_channels:
            scale = (batch.at_leads(self.noise_scale) ** 2 + self.extra_error(batch)).sqrt()
            correction = correction + scale * noise[:, :, :, 0]
        anomalies, mean = self.anomalies(batch)
        return mean + (batch.at_leads(self.damping) * anomalies + batch.at_leads(self.error_size) * correction)


KINDS: dict[str, type[Corrector]] = {
    "trajectory": AnomalyTransformer,
    "ensemble": AnomalyTransformer,
    "bias": BiasRemoval,
    "mbm": MemberByMember,
}
