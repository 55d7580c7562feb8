"""The network with its inputs: what all its forms share, and the form of the paper."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.contract import Schema
from poet_hpc.models.batch import Batch
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.network.inputs import Standardiser
from poet_hpc.models.network.unet import UNetTransformer
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.input_noise import InputNoise

INPUT_LIMIT = 10.0  # standard deviations of an anomaly; where a field hardly varied in training, they can be huge


def log_transformed(fields: Tensor, schema: Schema) -> Tensor:
    """log(x + eps) - log(eps) for precipitation, along the third axis from the end."""
    if any(field.nonnegative for field in schema.fields):
        fields = fields.clone()
        for channel, field in zip(fields.unbind(-3), schema.fields, strict=True):
            if field.nonnegative:
                channel.clamp_(min=0).div_(field.log_epsilon).log1p_()
    return fields


class Transformer(Corrector):
    """The U-Net transformer, given the standardised fields, static fields, lead time, insolation and any extra planes.

    With `model.anomaly` the fields are standardised by a climatology of each point and lead, and the season is an
    input too. Without it each field has one mean and deviation, as in the paper.
    """

    static: Tensor  # (field, latitude, longitude) in 0-1
    lead_time: Tensor
    field_mean: Tensor
    field_std: Tensor

    def __init__(self, spec: ModelSpec, extra_inputs: int, outputs: int = 1) -> None:
        super().__init__(spec)
        schema, fields = spec.data, len(spec.data.fields)
        self.precision = torch.float32
        self.channels = fields + len(schema.static) + 2 + 2 * spec.model.anomaly + extra_inputs
        self.network = UNetTransformer(self.channels, schema.grid, schema.is_global, outputs)
        self.register_buffer("static", torch.zeros(len(schema.static), *schema.grid))
        self.register_buffer("lead_time", torch.tensor(schema.leads) / (max(schema.leads) or 1), persistent=False)
        if spec.model.anomaly:
            self.register_buffer("field_mean", torch.zeros(len(schema.leads), spec.calendar.size, fields, *schema.grid))
            self.register_buffer("field_std", torch.ones(fields, *schema.grid))
        else:
            self.register_buffer("field_mean", torch.zeros(fields, 1, 1))
            self.register_buffer("field_std", torch.ones(fields, 1, 1))
        self._last_normals: tuple[object, Tensor] | None = None

    def standardiser(self, batch: Batch) -> Standardiser:
        if not self.spec.model.anomaly:
            return Standardiser(self.field_mean, self.field_std)
        if not batch.terms.is_cpu:
            return Standardiser(batch.climatology(self.field_mean), self.field_std, INPUT_LIMIT)
        # A CPU takes a start's members one by one, and would spend a tenth of its time on the same climatology.
        key = batch.terms.tolist(), batch.leads.tolist()
        if not self._last_normals or self._last_normals[0] != key:
            self._last_normals = key, batch.climatology(self.field_mean)
        return Standardiser(self._last_normals[1], self.field_std, INPUT_LIMIT)

    def run_network(self, batch: Batch, *extra: Tensor) -> Tensor:
        """Units are the network's sequences. `extra` planes broadcast to (unit, member, lead, channel, ...)."""
        planes = [
            log_transformed(batch.fields, self.spec.data),
            self.static,
            batch.at_leads(self.lead_time)[..., None, None, None],
            batch.insolation[:, None, :, None],
            *([batch.season[:, None, None, :, None, None]] if self.spec.model.anomaly else []),
            *extra,
        ]
        return self.network.from_planes(planes, self.precision, self.standardiser(batch))


class PaperTransformer(Transformer):
    """The form of Roberts (2026): standardised fields in, the standardised target out. Noise is an optional input."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, spec.model.noise_channels)
        self.noise = InputNoise(spec.data, spec.model.noise_channels)

    def draw_noise(self, seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray) -> np.ndarray:
        return self.noise.draw(seed, init_times, member_ids)

    def correct(self, batch: Batch) -> Tensor:
        target = self.spec.data.target_field
        return target.mean + target.std * self.run_network(batch, self.noise(batch.own_noise()))
