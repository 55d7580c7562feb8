"""The network with its inputs and outputs: the paper's form, and the anomaly form."""

import torch
from torch import Tensor, nn

from poet_hpc.fields.contract import Schema
from poet_hpc.models.batch import Batch
from poet_hpc.models.corrector import Corrector, ModelSpec
from poet_hpc.models.network.unet import UNetTransformer
from poet_hpc.models.statistics.noise import gaussian_weights

INPUT_LIMIT = 10.0  # standard deviations of an anomaly; where a field hardly varied in training, they can be huge
PREDICTORS = 6
NEIGHBOURHOOD_DEGREES = 10.0
REGRESSION_GAIN = 3.0  # lets these few weights learn faster than the network's


def log_transformed(fields: Tensor, schema: Schema) -> Tensor:
    """log(x + eps) - log(eps) for precipitation, along the third axis from the end."""
    if any(field.nonnegative for field in schema.fields):
        fields = fields.clone()
        for channel, field in zip(fields.unbind(-3), schema.fields, strict=True):
            if field.nonnegative:
                channel.clamp_(min=0).div_(field.log_epsilon).log1p_()
    return fields


class Transformer(Corrector):
    """The paper's form: standardised fields in, the standardised target out."""

    static: Tensor  # (field, latitude, longitude) in 0-1
    lead_time: Tensor
    field_mean: Tensor
    field_std: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        schema, fields = spec.data, len(spec.data.fields)
        self.precision = torch.float32
        season = 2 if spec.model.anomaly else 0
        self.channels = fields + len(schema.static) + 2 + season + spec.model.noise_channels
        self.network = UNetTransformer(self.channels, schema.grid, schema.is_global)
        self.register_buffer("static", torch.zeros(len(schema.static), *schema.grid))
        self.register_buffer("lead_time", torch.tensor(schema.leads) / (max(schema.leads) or 1), persistent=False)
        if spec.model.anomaly:
            self.register_buffer("field_mean", torch.zeros(len(schema.leads), spec.calendar.size, fields, *schema.grid))
            self.register_buffer("field_std", torch.ones(fields, *schema.grid))
        else:
            self.register_buffer("field_mean", torch.zeros(fields, 1, 1))
            self.register_buffer("field_std", torch.ones(fields, 1, 1))

    def run_network(self, batch: Batch, standardised: Tensor, *extra: Tensor) -> Tensor:
        """Stack all channels in the working precision. Units are the network's sequences."""
        units, members, leads, _, height, width = standardised.shape
        planes = [
            standardised.nan_to_num_(),
            self.static,
            batch.at_leads(self.lead_time)[..., None, None, None],
            batch.insolation[:, None, :, None],
            *extra,
        ]
        inputs = standardised.new_empty(units, members, leads, self.channels, height, width, dtype=self.precision)
        for place, plane in zip(inputs.split([plane.shape[-3] for plane in planes], dim=3), planes, strict=True):
            place.copy_(plane)
        return self.network(inputs.flatten(1, 2)).unflatten(1, (members, leads))

    def correct(self, batch: Batch) -> Tensor:
        schema = self.spec.data
        standardised = (log_transformed(batch.fields, schema) - self.field_mean).div_(self.field_std)
        output = self.run_network(batch, standardised, self.noise(batch.noise))
        return schema.target_field.mean + schema.target_field.std * output


class AnomalyTransformer(Transformer):
    """observed climatology + damping x anomaly + error size x (network + regression + noise scale x noise).

    The damping and noise scale are a linear fit, and the network and regression start at zero, so training starts out
    calibrated. The regression gives each point weights of its own, which convolutions cannot have.
    """

    damping: Tensor  # each (lead, latitude, longitude)
    error_size: Tensor
    noise_scale: Tensor
    rows: Tensor  # with the columns, the mean over a point's neighbourhood
    columns: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        shape = (len(spec.data.leads), *spec.data.grid)
        self.register_buffer("damping", torch.ones(shape))
        self.register_buffer("error_size", torch.ones(shape))
        self.register_buffer("noise_scale", torch.zeros(shape))
        self.regression = nn.Parameter(torch.zeros(PREDICTORS, *spec.data.grid))
        for name, points, wraps in (
            ("rows", spec.data.latitude, False),
            ("columns", spec.data.longitude, spec.data.is_global),
        ):
            weights = gaussian_weights(points, points, NEIGHBOURHOOD_DEGREES, wraps)
            self.register_buffer(name, weights / weights.sum(1, keepdim=True), persistent=False)
        self._last_normals: tuple[object, Tensor] | None = None
        for name, parameter in self.network.named_parameters():
            if ".head." in name:
                nn.init.zeros_(parameter)

    def _regress(self, anomalies: Tensor) -> Tensor:
        """On the member's own anomaly and its neighbourhood's: at this lead, at the first, and on average."""
        nearby = self.rows @ (anomalies @ self.columns.T)
        predictors = [view for z in (anomalies, nearby) for view in (z, z[:, :, :1], z.mean(dim=2, keepdim=True))]
        first, *others = (weights * z for weights, z in zip(self.regression, predictors, strict=True))
        return REGRESSION_GAIN * sum(others, first)

    def _field_normals(self, batch: Batch) -> Tensor:
        """A CPU takes a start's members one by one, and would spend a tenth of its time on the same climatology."""
        if not batch.terms.is_cpu:
            return batch.climatology(self.field_mean)
        key = batch.terms.tolist(), batch.leads.tolist()
        if not self._last_normals or self._last_normals[0] != key:
            self._last_normals = key, batch.climatology(self.field_mean)
        return self._last_normals[1]

    def correct(self, batch: Batch) -> Tensor:
        standardised = log_transformed(batch.fields, self.spec.data) - self._field_normals(batch)
        standardised.div_(self.field_std).clamp_(-INPUT_LIMIT, INPUT_LIMIT)
        noise = self.noise(batch.noise)
        correction = self.run_network(batch, standardised, batch.season[:, None, None, :, None, None], noise)
        correction = correction + self._regress(standardised[:, :, :, self.spec.data.target_index].nan_to_num())
        if self.spec.model.noise_channels:
            scale = (batch.at_leads(self.noise_scale) ** 2 + self.extra_error(batch)).sqrt()
            correction = correction + scale * noise[:, :, :, 0]
        anomalies, normal = self.anomalies(batch)
        return normal + (batch.at_leads(self.damping) * anomalies + batch.at_leads(self.error_size) * correction)
