"""The form of Roberts (2026): standardised fields in, the standardised target out. Noise is an optional input."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.places import gaussian_weights
from poet_hpc.models.corrector import Batch
from poet_hpc.models.network.unet import UNetTransformer
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import log_transformed
from poet_hpc.models.statistics.noise import host_noise, over_leads
from poet_hpc.models.trajectory import Transformer

NOISE_DEGREES = 10.0  # over which the noise is smooth
LEAD_CORRELATION = 0.6


def _smoother(points: list[float], wraps: bool) -> Tensor:
    """(point, knot) weights that turn white noise on coarse knots into smooth noise of unit variance."""
    first, last = (0.0, 360.0) if wraps else (min(points), max(points) + NOISE_DEGREES)
    knots = np.arange(first, last, NOISE_DEGREES)
    weights = torch.tensor(gaussian_weights(np.array(points), knots, NOISE_DEGREES, 360 if wraps else None)).float()
    return weights / weights.norm(dim=1, keepdim=True)


class PaperTransformer(Transformer):
    field_mean: Tensor  # one for each field
    field_std: Tensor
    noise_rows: Tensor
    noise_columns: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        schema = spec.data
        self.channels += spec.model.noise_channels
        self.network = UNetTransformer(self.channels, self.image_shape, schema.is_global)
        self.register_buffer("field_mean", torch.zeros(len(schema.fields), 1, 1))
        self.register_buffer("field_std", torch.ones(len(schema.fields), 1, 1))
        self.register_buffer("noise_rows", _smoother(schema.latitude, False), persistent=False)
        self.register_buffer("noise_columns", _smoother(schema.longitude, schema.is_global), persistent=False)
        self.knots = spec.model.noise_channels * self.noise_rows.shape[1] * self.noise_columns.shape[1]

    def noise_source(self, seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray, draws: int) -> Tensor:
        leads = len(self.spec.data.leads)
        white = host_noise(seed, init_times, member_ids, draws, (leads, self.knots))
        return over_leads(torch.tensor(LEAD_CORRELATION), leads) @ white

    def noise_planes(self, batch: Batch) -> Tensor:
        shape = self.spec.model.noise_channels, self.noise_rows.shape[1], self.noise_columns.shape[1]
        return self.noise_rows @ (batch.own_leads(batch.noise).unflatten(-1, shape) @ self.noise_columns.T)

    def correct(self, batch: Batch) -> Tensor:
        target = self.spec.data.target_field
        standardised = log_transformed(batch.fields, self.spec.data).sub_(self.field_mean).div_(self.field_std)
        output = self.run_network(batch, standardised.nan_to_num_(), self.noise_planes(batch))
        return target.mean + target.std * self.gather(output[..., 0])
