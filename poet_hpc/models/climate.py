"""The forecast's climate and the observed one, and the way from values to anomalies and back."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from poet_hpc.models.batch import Batch
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.bounds import Range
from poet_hpc.models.statistics.noise import TIE_SPACING, SmoothField
from poet_hpc.models.statistics.normal_scores import KNOTS, MOST_CLASSES, SCORES, Distribution


@dataclass(frozen=True)
class Anomalies:
    """Members as anomalies from the forecast's climate, and what is needed to put them into the observed one."""

    values: Tensor  # (unit, member, lead, latitude, longitude); zero where a member is missing
    observed_normal: Tensor
    excess: Tensor | None = None  # of a bounded variable, beyond all that training saw; it is handed on as it is


class Climate(nn.Module):
    """For an unbounded variable an anomaly is the value minus its normal, which is the climatological mean.

    For a bounded one it is a normal score. Whatever is done to those, the way back is through the observed
    distribution, so the result keeps to the bounds. If the two climates are equal, the way there and back changes
    nothing.
    """

    forecast_normal: Tensor  # (lead, term, latitude, longitude): the mean value, or mean position between the bounds
    bias: Tensor  # likewise: the observed normal minus the forecast's
    error_growth: Tensor  # the share by which squared errors grow with each year of extrapolation
    class_means: Tensor
    forecast_table: Tensor
    observed_table: Tensor

    def __init__(self, spec: ModelSpec, with_tables: bool = True) -> None:
        super().__init__()
        schema, calendar = spec.data, spec.calendar
        self.span = Range.of(schema.target_field, roots=with_tables)
        self.register_buffer("forecast_normal", torch.zeros(len(schema.leads), calendar.size, *schema.grid))
        self.register_buffer("bias", torch.zeros(len(schema.leads), calendar.size + calendar.ramps, *schema.grid))
        self.register_buffer("error_growth", torch.zeros(()))
        self.ties = SmoothField(schema, TIE_SPACING) if self.span and with_tables else None
        if self.ties:
            unfitted = torch.tensor(0.5 + SCORES / 8).float().expand(2 * MOST_CLASSES, KNOTS)
            self.register_buffer("class_means", torch.zeros(2 * MOST_CLASSES))
            self.register_buffer("forecast_table", unfitted.clone())
            self.register_buffer("observed_table", unfitted.clone())

    @property
    def knots(self) -> int:
        """How many random numbers a member needs at each lead, to break the ties at a bound."""
        return self.ties.knots if self.ties else 0

    def position(self, values: Tensor) -> Tensor:
        """The values in the form that normals are means of."""
        return self.span.position(values) if self.span else values

    def normals(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The forecast's and the observed, each (unit, 1, lead, latitude, longitude)."""
        normal = batch.climatology(self.forecast_normal)
        return normal, normal + batch.climatology(self.bias)

    def _distribution(self, table: Tensor, normal: Tensor) -> Distribution:
        assert self.span
        return Distribution(self.span, self.class_means, table, normal)

    def anomalies(self, positions: Tensor, normal: Tensor, observed_normal: Tensor, draws: Tensor | None) -> Anomalies:
        """`draws` are standard normal, and break the ties of a bounded variable."""
        if draws is None:
            return Anomalies((positions - normal).nan_to_num_(), observed_normal)
        scores, excess = self._distribution(self.forecast_table, normal).scores(positions, draws)
        return Anomalies(scores.nan_to_num_(), observed_normal, excess)

    def observed_anomalies(self, positions: Tensor, normal: Tensor, draws: Tensor | None) -> Tensor:
        """NaN where the observation is."""
        if draws is None:
            return positions - normal
        return self._distribution(self.observed_table, normal).scores(positions, draws)[0]

    def encode(self, raw: Tensor, batch: Batch) -> Anomalies:
        draws = self.ties(batch.own_noise()[..., : self.knots]) if self.ties else None
        return self.anomalies(self.position(raw), *self.normals(batch), draws)

    def decode(self, corrected: Tensor, anomalies: Anomalies) -> Tensor:
        """The physical values of `corrected` anomalies in the observed climate."""
        if self.span is None or anomalies.excess is None:
            return anomalies.observed_normal + corrected
        position = self._distribution(self.observed_table, anomalies.observed_normal).position(corrected)
        return self.span.value(position + anomalies.excess)

    def extra_error(self, batch: Batch) -> Tensor:
        """The squared error that extrapolating the bias adds, as a share of the usual one."""
        return (self.error_growth * batch.years_beyond)[:, None, None, None, None]
