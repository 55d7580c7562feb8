"""What every kind of model is given, and what they all do: gather onto the places, draw noise, and keep the bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.fields.contract import Schema
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.bounds import within_bounds
from poet_hpc.models.statistics.calendar import annual_waves
from poet_hpc.models.statistics.noise import noise_keys, white_noise


@dataclass(frozen=True)
class Batch:
    """Samples, each from one start: some of its members, at all leads or at one."""

    fields: Tensor  # (sample, member, lead, field, latitude, longitude) in physical units; NaN where missing
    leads: Tensor  # (sample, lead): positions among the model's leads
    terms: Tensor  # (sample, term) of the climatologies
    years_beyond: Tensor  # (sample): from the training years to the start
    season: Tensor  # (sample, 2)
    insolation: Tensor  # (sample, lead, latitude, longitude or 1)
    noise: Tensor  # (sample, member x draw, ...): what each corrected member's random numbers follow from

    @property
    def draws(self) -> int:
        return self.noise.shape[1] // self.fields.shape[1]

    def to(self, device: torch.device) -> Self:
        if device.type != "cuda":
            return type(self)(*(tensor.to(device) for tensor in vars(self).values()))
        return type(self)(*(tensor.pin_memory().to(device, non_blocking=True) for tensor in vars(self).values()))

    def at_leads(self, per_lead: Tensor) -> Tensor:
        """Rows of a (lead, ...) table, as (sample, 1, lead, ...)."""
        if self.leads.shape[1] == len(per_lead):
            return per_lead[None, None]
        return per_lead[self.leads][:, None]

    def own_leads(self, of_all_leads: Tensor) -> Tensor:
        """Each sample's part of (sample, member, every lead of the model, ...)."""
        if self.leads.shape[1] == of_all_leads.shape[2]:
            return of_all_leads
        samples = torch.arange(len(self.leads), device=self.leads.device)[:, None]
        return of_all_leads[samples, :, self.leads].transpose(1, 2)

    def for_each_draw(self, by_member: Tensor) -> Tensor:
        """(sample, member, ...) as (sample, member x draw, ...)."""
        return by_member[:, :, None].expand(-1, -1, self.draws, *by_member.shape[2:]).flatten(1, 2)

    def climatology(self, coefficients: Tensor) -> Tensor:
        """A (lead, term, ...) climatology for each sample's periods, as (sample, 1, lead, ...)."""
        tables = self.at_leads(coefficients)
        # The constant stays out of the product: a host program may have set TF32, which rounds 300 K to a quarter.
        changes = torch.einsum("st,smlt...->sml...", self.terms[:, 1 : tables.shape[3]], tables[:, :, :, 1:])
        return tables[:, :, :, 0] + changes


class Gather(nn.Module):
    """From the forecast's grid to the places, by a fixed sparse matrix. It does nothing if the two are one."""

    points: Tensor | None  # (corner, place)
    weights: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self._shape = schema.places.shape
        gathering = schema.places.gathering(schema.forecast_places.grid)
        self.register_buffer("points", gathering and torch.tensor(gathering.points), persistent=False)
        self.register_buffer("weights", gathering and torch.tensor(gathering.weights), persistent=False)

    def features(self, features: Tensor) -> Tensor:
        """(..., latitude, longitude, channel), with the places' two axes in place of the grid's."""
        if self.points is None:
            return features
        corners = features.flatten(-3, -2).index_select(-2, self.points.flatten()).unflatten(-2, self.points.shape)
        return (corners * self.weights[..., None].to(features.dtype)).sum(-3).unflatten(-2, self._shape)

    def forward(self, maps: Tensor) -> Tensor:
        return self.features(maps[..., None])[..., 0]


class Corrector(nn.Module):
    """Maps a Batch to the corrected target, as (sample, member x draw, lead, *places) in float32 and physical units."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        self.gather = Gather(spec.data)
        self.knots = 0  # the random numbers that a corrected member needs at each lead

    def make_batch(
        self,
        fields: Tensor,
        init_times: np.ndarray,
        periods: np.ndarray,
        member_ids: np.ndarray,
        leads: np.ndarray,
        noise_seed: Sequence[int],
        draws: int = 1,
    ) -> Batch:
        """The one feature builder of training and prediction. It runs on the host, and all arrays are by sample."""
        calendar = self.spec.calendar
        dates = calendar.dates(init_times)
        return Batch(
            fields=fields,
            leads=torch.tensor(leads),
            terms=torch.tensor(calendar.terms(dates), dtype=torch.float32),
            years_beyond=torch.tensor(calendar.years_beyond(dates), dtype=torch.float32),
            season=torch.tensor(annual_waves(dates, 1), dtype=torch.float32),
            insolation=self.sunlight(periods),
            noise=self.noise_source(noise_seed, init_times, member_ids, draws),
        )

    def sunlight(self, periods: np.ndarray) -> Tensor:
        """Only a network needs it."""
        return torch.empty(0)

    def noise_source(self, seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray, draws: int) -> Tensor:
        return noise_keys(seed, init_times, member_ids, draws)

    def white_noise(self, batch: Batch) -> Tensor:
        """(sample, member x draw, every lead of the model, knot)."""
        return white_noise(batch.noise, (len(self.spec.data.leads), self.knots))

    def target(self, batch: Batch) -> Tensor:
        return batch.fields[:, :, :, self.spec.data.target_index]

    def raw(self, batch: Batch) -> Tensor:
        """The raw forecast, in the shape of the corrected one."""
        return batch.for_each_draw(self.gather(self.target(batch)))

    def correct(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def finished(self, corrected: Tensor, missing: Tensor) -> Tensor:
        """Within the bounds, which rounding alone could break, and missing where the raw member is."""
        return torch.where(missing, torch.nan, within_bounds(corrected, self.spec.data.target_field))

    def forward(self, batch: Batch) -> Tensor:
        return self.finished(self.correct(batch), self.raw(batch).isnan())
