"""The forecast's climate and the observed one, and the way from a raw member to its anomaly and back."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from poet_hpc.models.corrector import Batch, Corrector
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.bounds import Range
from poet_hpc.models.statistics.noise import TIE_SPACING, SmoothField
from poet_hpc.models.statistics.normal_scores import KNOTS, MOST_CLASSES, Distribution, NormalScores
from poet_hpc.models.statistics.spatial_filter import SpatialFilter


class Anomalies(NamedTuple):
    """Members as anomalies from the forecast's climate, and what is needed to put them into the observed one."""

    values: Tensor  # (sample, member, lead, *places); zero where a member is missing
    excess: Tensor  # of a bounded variable, beyond all that training saw; it is handed on as it is
    missing: Tensor
    observed: Distribution


def range_of(spec: ModelSpec) -> Range:
    """Only `bias` takes no square root of an amount, since it restores the mean."""
    return Range.of(spec.data.target_field, roots=spec.model.kind != "bias")


def has_normal_scores(spec: ModelSpec) -> bool:
    """EMOS censors its distribution at the bounds instead."""
    return range_of(spec).is_bounded and spec.model.kind != "bias" and not spec.has_emos


class Climate(nn.Module):
    """For an unbounded variable an anomaly is the value minus its climatological mean.

    For a bounded one it is mostly a normal score. Whatever is done to those, the way back is through the observed
    distribution, so the result keeps to the bounds. If the two climates are equal, the way there and back changes
    nothing.
    """

    forecast_mean: Tensor  # (lead, term, *places), of positions in the variable's range
    bias: Tensor  # likewise: the observed mean minus the forecast's
    error_growth: Tensor  # the share by which squared errors grow with each year of extrapolation
    trace: Tensor  # of a censored distribution: a position under this is put at the bound
    class_means: Tensor
    forecast_table: Tensor
    observed_table: Tensor

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        leads = len(spec.data.leads)
        places = spec.data.places
        calendar = spec.calendar
        self.range = range_of(spec)
        self.register_buffer("forecast_mean", torch.zeros(leads, calendar.size, *places.shape))
        self.register_buffer("bias", torch.zeros(leads, calendar.bias_size, *places.shape))
        self.register_buffer("error_growth", torch.zeros(()))
        self.is_censored = spec.has_emos and self.range.is_bounded
        if self.is_censored:
            self.register_buffer("trace", torch.zeros(()))
        self.ties = SmoothField(places, TIE_SPACING) if has_normal_scores(spec) else None
        if self.ties:
            self.register_buffer("class_means", torch.zeros(2 * MOST_CLASSES))
            self.register_buffer("forecast_table", torch.zeros(2 * MOST_CLASSES, KNOTS))
            self.register_buffer("observed_table", torch.zeros(2 * MOST_CLASSES, KNOTS))

    def means(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The forecast's and the observed, each (sample, 1, lead, *places)."""
        forecast = batch.climatology(self.forecast_mean)
        return forecast, forecast + batch.climatology(self.bias)

    def forecast(self, mean: Tensor) -> Distribution:
        return (
            NormalScores(mean, self.range, self.class_means, self.forecast_table) if self.ties else Distribution(mean)
        )

    def observed(self, mean: Tensor) -> Distribution:
        return (
            NormalScores(mean, self.range, self.class_means, self.observed_table) if self.ties else Distribution(mean)
        )

    def extra_error(self, batch: Batch) -> Tensor:
        """The squared error that extrapolating the bias adds, as a share of the usual one."""
        return (self.error_growth * batch.years_beyond)[:, None, None, None, None]


class AnomalyCorrector(Corrector):
    """A model that corrects anomalies: raw member -> filter -> gather -> anomaly -> ... -> observed climate."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.filter = SpatialFilter(spec.data)
        self.climate = Climate(spec)
        self.tie_knots = self.climate.ties.knots if self.climate.ties else 0
        self.knots = self.tie_knots

    def positions(self, batch: Batch) -> Tensor:
        """The filtered members at the places, as positions in the variable's range."""
        filtered = self.filter(self.target(batch), batch.at_leads(self.filter.usual))
        return self.climate.range.position(self.gather(filtered))

    def anomalies(self, batch: Batch, white: Tensor) -> Anomalies:
        """The first knots of the `white` noise break ties."""
        positions = self.positions(batch)
        mean, observed_mean = self.climate.means(batch)
        ties = positions.new_zeros(())
        if self.climate.ties:
            ties = self.climate.ties(batch.own_leads(white[:, :: batch.draws, :, : self.tie_knots]))
        values, excess = self.climate.forecast(mean).anomalies(positions, ties)
        return Anomalies(
            values.nan_to_num(), batch.for_each_draw(excess), positions.isnan(), self.climate.observed(observed_mean)
        )

    def values(self, corrected: Tensor, raw: Anomalies) -> Tensor:
        """The physical values of `corrected` anomalies in the observed climate."""
        positions = raw.observed.positions(corrected) + raw.excess
        if self.climate.is_censored and not self.training:  # the jump has no gradient, so training would undo it
            positions = positions * (positions >= self.climate.trace)
        return self.climate.range.value(positions)
