"""What every kind of model has: a description of itself, the way its input is built, and the target's climatology."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel
from torch import Tensor, nn

from poet_hpc.config.model import ModelConfig
from poet_hpc.fields.contract import Schema
from poet_hpc.models.batch import Batch
from poet_hpc.models.statistics.calendar import Calendar, annual_waves
from poet_hpc.models.statistics.insolation import insolation
from poet_hpc.models.statistics.noise import Noise


class ModelSpec(BaseModel, frozen=True):
    """With its tensors, all that is needed to rebuild a model."""

    model: ModelConfig
    data: Schema
    calendar: Calendar
    seed: int
    training_members: int
    provenance: dict[str, Any] = {}

    @property
    def has_climatology(self) -> bool:
        return self.model.anomaly or not self.model.is_network


class Corrector(nn.Module):
    """Maps a Batch to the corrected target (unit, member, lead, latitude, longitude), in float32 and physical units."""

    forecast_climatology: Tensor  # (lead, term, latitude, longitude)
    bias: Tensor  # likewise: observed climatology minus the forecast's
    error_growth: Tensor  # the share by which squared errors grow with each year of extrapolation

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        self.noise = Noise(spec.data, spec.model.noise_channels if spec.model.is_network else 0)
        if spec.has_climatology:
            leads, terms = len(spec.data.leads), spec.calendar.size
            self.register_buffer("forecast_climatology", torch.zeros(leads, terms, *spec.data.grid))
            self.register_buffer("bias", torch.zeros(leads, terms + spec.calendar.ramps, *spec.data.grid))
            self.register_buffer("error_growth", torch.zeros(()))

    def make_batch(
        self,
        fields: Tensor,
        init_times: np.ndarray,
        periods: np.ndarray,
        member_ids: np.ndarray,
        leads: np.ndarray,
        noise_seed: Sequence[int],
    ) -> Batch:
        """The one feature builder of training and prediction. It runs on the host, and all arguments are by unit."""
        schema = self.spec.data
        noise = self.noise.draw(noise_seed, init_times, member_ids)
        if leads.shape[1] < len(schema.leads):
            noise = np.take_along_axis(noise, leads[:, None, :, None, None, None], axis=2)
        return Batch(
            fields=fields,
            leads=torch.tensor(leads),
            terms=torch.tensor(self.spec.calendar.terms(init_times), dtype=torch.float32),
            years_beyond=torch.tensor(self.spec.calendar.years_beyond(init_times), dtype=torch.float32),
            season=torch.tensor(annual_waves(init_times, 1), dtype=torch.float32),
            insolation=torch.from_numpy(insolation(periods, schema.latitude, schema.longitude)),
            noise=torch.from_numpy(noise),
        )

    def raw(self, batch: Batch) -> Tensor:
        return batch.fields[:, :, :, self.spec.data.target_index]

    def anomalies(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The members' anomalies (zero where the target is missing), and the observed climatology."""
        normal = batch.climatology(self.forecast_climatology)
        return (self.raw(batch) - normal).nan_to_num(), normal + batch.climatology(self.bias)

    def extra_error(self, batch: Batch) -> Tensor:
        """The squared error that extrapolating the bias adds, as a share of the usual one."""
        return (self.error_growth * batch.years_beyond)[:, None, None, None, None]

    def correct(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def forward(self, batch: Batch) -> Tensor:
        corrected = self.correct(batch)
        if self.spec.data.target_field.nonnegative:
            corrected = corrected.clamp(min=0)
        return torch.where(self.raw(batch).isnan(), torch.nan, corrected)
