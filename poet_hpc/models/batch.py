"""What a model is given."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """Units of work, each from one start: one member at all leads, or for coupled members, all members at one lead."""

    fields: Tensor  # (unit, member, lead, field, latitude, longitude) in physical units; NaN where always missing
    leads: Tensor  # (unit, lead): positions among the model's leads
    terms: Tensor  # (unit, term) of the climatologies
    years_beyond: Tensor  # (unit): from the training years to the start
    season: Tensor  # (unit, 2)
    insolation: Tensor  # (unit, lead, latitude, longitude or 1)
    noise: Tensor  # (unit, member, every lead of the model, ...): the members' random numbers

    def to(self, device: torch.device) -> Self:
        if device.type == "cpu":
            return self
        return type(self)(*(tensor.pin_memory().to(device, non_blocking=True) for tensor in vars(self).values()))

    def at_leads(self, per_lead: Tensor) -> Tensor:
        """Rows of a (lead, ...) table, as (unit, 1, lead, ...)."""
        if self.leads.shape[1] == len(per_lead):
            return per_lead[None, None]
        return per_lead[self.leads][:, None]

    def own_noise(self) -> Tensor:
        """The random numbers of the units' own leads."""
        if self.leads.shape[1] == self.noise.shape[2]:
            return self.noise
        units = torch.arange(len(self.leads), device=self.leads.device)[:, None]
        return self.noise[units, :, self.leads].transpose(1, 2)

    def climatology(self, coefficients: Tensor) -> Tensor:
        """A (lead, term, ...) climatology on each unit's start date, as (unit, 1, lead, ...)."""
        tables = self.at_leads(coefficients).unbind(3)
        terms = self.terms.view(*self.terms.shape, *[1] * coefficients.dim()).unbind(1)
        # Not a matrix product: a host program may have set those to TF32, which rounds 300 K to a quarter.
        values = terms[0] * tables[0]
        for term, table in zip(terms[1:], tables[1:], strict=False):
            values.addcmul_(term, table)
        return values
