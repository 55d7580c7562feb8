"""The default model. A network corrects what the statistical model leaves: trunk, gather, head and draws."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.models.climate import Anomalies
from poet_hpc.models.corrector import Batch, Corrector
from poet_hpc.models.network.light import FEATURES, Head, LightTransformer
from poet_hpc.models.network.unet import UNetTransformer, stack_planes
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import StatisticalModel
from poet_hpc.models.statistics.insolation import insolation
from poet_hpc.models.statistics.noise import white_noise

# Training adds so much noise to the trunk's inputs of a single forecast, which has no members to vary them.
JITTER = 0.4


class Transformer(Corrector):
    """A model with a network, whose inputs are the fields, the static fields, the lead time and the insolation."""

    network: nn.Module
    static: Tensor  # (field, latitude, longitude) in 0-1
    lead_time: Tensor

    is_averaged = False  # whether training keeps an average of its latest weights, in place of the last

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        schema = spec.data
        self.precision = torch.float32
        self.image_shape = schema.forecast_places.image_shape
        self.channels = len(schema.fields) + len(schema.static) + 2
        self.register_buffer("static", torch.zeros(len(schema.static), *schema.grid))
        self.register_buffer("lead_time", torch.tensor(schema.leads) / (max(schema.leads) or 1), persistent=False)

    def sunlight(self, periods: np.ndarray) -> Tensor:
        return torch.from_numpy(insolation(periods, self.spec.data.latitude, self.spec.data.longitude))

    def corrections(self) -> list[str]:
        """The names of the weights without which the model is its statistical model, if it has one."""
        return []

    def run_network(self, batch: Batch, standardised: Tensor, *extra: Tensor) -> Tensor:
        """(sample, member, lead, latitude, longitude, output). `extra` planes broadcast to the fields."""
        lead_time = batch.at_leads(self.lead_time)[..., None, None, None]
        planes = [standardised, self.static, lead_time, batch.insolation[:, None, :, None], *extra]
        images = stack_planes(planes, self.precision)
        if self.training and self.spec.is_single_forecast and self.spec.has_climatology:
            images = images + JITTER * white_noise(~batch.noise[:, :: batch.draws], images.shape[2:]).to(images.dtype)
        # The one difference between the two transformers: whether a sequence runs over the leads or over the members.
        along = 1 if self.spec.model.traits.mixes_members else 2
        images = images.movedim(along, 2)
        return self.network(images.flatten(0, 1)).unflatten(0, images.shape[:2]).movedim(2, along)


class Members(NamedTuple):
    """Corrected anomalies, in two parts that add up: each (sample, member x draw, lead, *places)."""

    location: Tensor  # the deterministic part, which follows from the raw member
    noise: Tensor
    scale: Tensor  # the standard deviation of that noise
    raw: Anomalies


class AnomalyTransformer(Transformer, StatisticalModel):
    """corrected anomaly = statistical location + error size x (shift + (noise size + widening) x noise).

    The head gives the shift and the widening, and starts at zero.
    """

    traits: Tensor  # (trait, *places), such as a station's elevation
    noise_size: Tensor  # (lead, *places), as a share of the error size
    optimism: Tensor  # by how much the statistical model's squared error is larger in years that it has not seen

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        schema = spec.data
        self.is_averaged = not spec.model.traits.mixes_members  # the ensemble transformer is trained as published
        self.channels += 2  # the season
        trunk = UNetTransformer if spec.model.trunk == "poet" else LightTransformer
        self.network = trunk(self.channels, self.image_shape, schema.is_global, FEATURES)
        self.register_buffer("traits", torch.tensor(schema.places.traits()), persistent=False)
        self.head = Head(self.predictor_count + 2 + len(self.traits), schema.places.shape)
        self.register_buffer("noise_size", torch.zeros_like(self.damping))
        self.register_buffer("optimism", torch.ones(()))

    def corrections(self) -> list[str]:
        return [name for name, _ in self.named_parameters() if name.startswith(("head.out.", "noise."))]

    def members(self, batch: Batch, widened: bool = True) -> Members:
        """If `widened`, the noise allows for the error of extrapolating beyond the training years."""
        white = self.white_noise(batch)
        raw = self.anomalies(batch, white)
        fields = self.standardised(batch)
        predictors = self.predictors(batch, raw.values, fields)
        location = self.location(batch, raw.values, predictors)
        size, noise_size = batch.at_leads(self.error_size), batch.at_leads(self.noise_size)
        if self.spec.has_emos:
            shift, noise_size = self.heteroscedastic(batch, location, predictors, 0 * size, raw.observed.mean)
            location = location + size * shift

        features = self.run_network(batch, fields, batch.season[:, None, None, :, None, None])
        expected = location / batch.at_leads(self.anomaly_size)
        climate = raw.observed.mean if self.climate.range.is_bounded else expected.new_zeros(1, 1, 1, 1, 1)
        others = stack_planes([expected[:, :, :, None], climate[:, :, :, None], self.traits], features.dtype)
        shift, widening = self.head(self.gather.features(features), predictors.movedim(3, -1), others)

        location = batch.for_each_draw(location + size * shift)
        if not self.noise:
            return Members(location, torch.zeros_like(location), torch.zeros_like(location), raw)
        variance = noise_size**2 + widened * self.climate.extra_error(batch)
        scale = batch.for_each_draw(size * (variance.sqrt() + widening))
        noise = self.noise(white[..., self.tie_knots :], batch.leads)
        return Members(location, scale * noise, scale, raw)

    def correct(self, batch: Batch) -> Tensor:
        location, noise, _, raw = self.members(batch)
        return self.values(location + noise, raw)
