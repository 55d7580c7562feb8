"""The statistical model: what the default is before its network has learned anything, and what EMOS builds on."""

import torch
from torch import Tensor
from torch.nn import functional

from poet_hpc.fields.contract import Schema
from poet_hpc.models.climate import AnomalyCorrector
from poet_hpc.models.corrector import Batch
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.noise import CorrelatedNoise

INPUT_LIMIT = 10.0  # standard deviations of an anomaly; where a field hardly varied in training, they can be huge
PRESSURES = ("msl", "sp", "z", "gh")  # whose gradients are the geostrophic wind
GRADIENT_POINTS = 5  # over about so many grid points, pressure changes by its own standard deviation


def log_transformed(fields: Tensor, schema: Schema) -> Tensor:
    """A copy, with log(x + eps) - log(eps) for precipitation. The fields lie along the third axis from the end."""
    fields = fields.clone()
    for channel, field in zip(fields.unbind(-3), schema.fields, strict=True):
        if field.nonnegative:
            channel.clamp_(min=0).div_(field.log_epsilon).log1p_()
    return fields


def emos_terms(
    location: Tensor, predictors: Tensor, spread: Tensor, climate: Tensor, season: Tensor, size: Tensor
) -> Tensor:
    """What EMOS is linear in, along a new last axis. All are of the whole ensemble, and scaled by the error `size`."""
    size = size.where(size > 0, 1.0)
    own = [torch.ones_like(location), location / size, spread / size, climate / size]
    own += season[:, None, None, None, None].unbind(-1)
    return torch.cat([torch.stack(torch.broadcast_tensors(*own), dim=-1), predictors.movedim(3, -1)], dim=-1)


def positive(change: Tensor) -> Tensor:
    """1 + change, bent so that it stays above zero."""
    return functional.softplus(1 + change, beta=4)


class StatisticalModel(AnomalyCorrector):
    """location = damping x the member's anomaly + error size x (a regression on all of the member's fields)."""

    field_mean: Tensor  # (lead, term, field, latitude, longitude): the climatology of each input
    field_std: Tensor  # (field, latitude, longitude)
    damping: Tensor  # each (lead, *places)
    anomaly_size: Tensor
    error_size: Tensor
    lead_weights: Tensor  # (lead, predictor)
    place_weights: Tensor  # (predictor, *places); they add to those of the lead
    coefficients: Tensor  # (lead, term, 2) of EMOS: for the shift and for the scale
    noise: CorrelatedNoise | None

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        schema = spec.data
        leads = len(spec.data.leads)
        places = spec.data.places.shape
        self._axes = [axis for axis in (-2, -1) if schema.forecast_places.image_shape[axis] > 1]
        self._pressures = [
            number
            for number, field in enumerate(schema.fields)
            if self._axes and field.description and field.description.quantity in PRESSURES
        ]
        self._sees_other_leads = leads > 1 and spec.model.traits.sees_all_leads
        gradients = len(self._pressures) * len(self._axes)
        self.predictor_count = 1 + 2 * self._sees_other_leads + len(schema.fields) + gradients

        fields = (len(schema.fields), *schema.grid)
        self.register_buffer("field_mean", torch.zeros(leads, spec.calendar.smooth_size, *fields))
        self.register_buffer("field_std", torch.ones(fields))
        for name in ("damping", "anomaly_size", "error_size"):
            self.register_buffer(name, torch.ones(leads, *places))
        self.register_buffer("lead_weights", torch.zeros(leads, self.predictor_count))
        self.register_buffer("place_weights", torch.zeros(self.predictor_count, *places))
        has_noise = spec.model.noise_channels or not spec.model.is_network
        self.noise = CorrelatedNoise(schema.places, spec.design) if has_noise else None
        self.knots += self.noise.knots if self.noise else 0
        if spec.has_emos:
            self.register_buffer("coefficients", torch.zeros(leads, 6 + self.predictor_count, 2))

    def standardised(self, batch: Batch) -> Tensor:
        """The anomalies of all fields, on the forecast's grid, in standard deviations; zero where one is missing."""
        anomalies = log_transformed(batch.fields, self.spec.data).sub_(batch.climatology(self.field_mean))
        return anomalies.div_(self.field_std).clamp_(-INPUT_LIMIT, INPUT_LIMIT).nan_to_num_()

    def predictors(self, batch: Batch, anomalies: Tensor, fields: Tensor) -> Tensor:
        """(sample, member, lead, predictor, *places), each of about unit size.

        They are the target's anomaly at this lead and the two beside it, the standardised `fields`, and the gradients
        of pressure.
        """
        own = (anomalies / batch.at_leads(self.anomaly_size)).clamp(-INPUT_LIMIT, INPUT_LIMIT)[:, :, :, None]
        predictors = [own]
        if self._sees_other_leads:
            predictors.append(torch.cat([own[:, :, :1], own[:, :, :-1]], dim=2))
            predictors.append(torch.cat([own[:, :, 1:], own[:, :, -1:]], dim=2))
        predictors.append(self.gather(fields))
        if self._pressures:
            deviations = torch.stack([self.field_std[number] for number in self._pressures])
            pressures = torch.stack([fields[:, :, :, number] for number in self._pressures], dim=3)
            pressures *= deviations * (GRADIENT_POINTS / deviations.mean((-2, -1), keepdim=True))
            predictors += [self.gather(gradient) for gradient in torch.gradient(pressures, dim=self._axes)]
        return torch.cat(predictors, dim=3)

    def location(self, batch: Batch, anomalies: Tensor, predictors: Tensor) -> Tensor:
        of_leads = batch.at_leads(self.lead_weights)[..., None, :] @ predictors.flatten(-2)
        regression = of_leads.view(anomalies.shape)
        for weights, predictor in zip(self.place_weights, predictors.unbind(3), strict=True):
            regression.addcmul_(weights, predictor)  # all products at once would be as large as the fields
        return batch.at_leads(self.damping) * anomalies + batch.at_leads(self.error_size) * regression

    def heteroscedastic(
        self, batch: Batch, location: Tensor, predictors: Tensor, spread: Tensor, climate: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The shift and the scale that EMOS gives a `location`, both in units of the error size."""
        climate = climate * self.climate.range.is_bounded
        season = batch.season * self.spec.calendar.is_seasonal
        terms = emos_terms(location, predictors, spread, climate, season, batch.at_leads(self.error_size))
        shift, change = (terms @ batch.at_leads(self.coefficients)[:, :, :, None]).unbind(-1)
        return shift, positive(change)
