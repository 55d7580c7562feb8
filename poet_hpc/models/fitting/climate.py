"""The two climates: choosing their parts on a sample of places, and then fitting those at all places."""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.climate import has_normal_scores, range_of
from poet_hpc.models.corrector import Corrector, Gather
from poet_hpc.models.fitting.climatology import (
    DRIFT,
    GROUPS,
    OCTAVES,
    LeastSquares,
    Modes,
    Series,
    borrowing,
    shrunk,
    spatial_bands,
)
from poet_hpc.models.fitting.data import Starts, Summary, TrainingData
from poet_hpc.models.fitting.trial import Trial, crps_by_start
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import log_transformed
from poet_hpc.models.statistics.bounds import Range
from poet_hpc.models.statistics.calendar import Calendar
from poet_hpc.models.statistics.noise import standard_normal
from poet_hpc.models.statistics.normal_scores import MOST_CLASSES, Distribution, Tables
from poet_hpc.models.statistics.spatial_filter import SpatialFilter

TABLE_FOLDS = 3  # fewer than usual, and from fewer members, since each sorts the whole sample
TABLE_MEMBERS = 4
CLASSES = (1, 4, MOST_CLASSES)  # held-out years choose among these


def deviation_of(variance: Tensor) -> Tensor:
    """A deviation that one can divide by: never tiny beside the others of its map, and 1 if nothing varies."""
    deviation = variance.clamp(min=0).sqrt()
    floor = 1e-2 * deviation.mean((-2, -1), keepdim=True)
    return torch.where(floor > 0, deviation.maximum(floor), 1.0)


def _groups_used(signal: Tensor) -> set:
    return set(compress(GROUPS, signal.any(0).tolist()))


class Climatologies:
    """What held-out years say of the means of the members after a `filter`, and of the observations.

    The sample's `members` and `observed` are positions, as (start, member or 1, lead, 1, place). Each start's `mean`
    and `observed_mean` come from the other folds. Kinds of model that have the same range and filter share all this.
    """

    def __init__(self, data: TrainingData, calendar: Calendar, span: Range, spatial: SpatialFilter) -> None:
        self.filter = spatial
        self.span = span
        self.sampler = sampler = data.sampler
        self._gather = Gather(data.schema)
        self._dates = dates = calendar.dates(data.init_times)

        def summarise(block: Starts) -> Summary:
            members, observed = self._positions(block)
            mean = members.nanmean(1, dtype=torch.float64)
            rows = [sampler.some_members(block, sampler.of(members)), sampler.of(observed)]
            for maps in (mean, observed[:, 0] - mean):
                bands = spatial_bands(maps, ~maps.isnan() & sampler.is_sound, data.schema.places)
                rows.append(sampler.of(bands).transpose(0, 1))
            return Summary(rows)

        self.members, self.observed, of_mean, of_error = data.stream(summarise).rows
        means = Series(partial(Modes, calendar, dates, calendar.size), of_mean, sampler.area, sampler.evidence)
        errors = Series(partial(Modes, calendar, dates, calendar.bias_size), of_error, sampler.area, sampler.evidence)
        of_forecast = means.with_season({"bias", "trend"})
        of_bias = errors.groups_of_bias()
        self._forecast_signal, self._shares_kept = means.signal(of_forecast)
        self._bias_signal, _ = errors.signal(of_bias)
        self._error_growth = errors.error_growth(of_bias, dates) if calendar.trend else 0.0
        self.mean = means.held_out(of_forecast).float().view(self.observed.shape)
        self.observed_mean = self.mean + errors.held_out(of_bias).float().view(self.observed.shape)

        used = _groups_used(self._forecast_signal + self._bias_signal)
        harmonics = min(calendar.harmonics, max(used.intersection(OCTAVES), default=0))
        ramps = calendar.ramps if "ramps" in used else 0
        self.calendar = calendar.model_copy(update={"harmonics": harmonics, "ramps": ramps})
        used = _groups_used(self._bias_signal)
        self.kept = {"bias": "bias" in used, "season": not used.isdisjoint(OCTAVES), "trend": bool(used & DRIFT)}

    def _positions(self, block: Starts) -> tuple[Tensor, Tensor]:
        members = self._gather(self.filter(block.target(), self.filter.usual))
        return self.span.position(members), self.span.position(block.observed)

    def _tables(self, starts: np.ndarray, classes: int) -> Tables:
        known = ~self.observed[:, 0].isnan()
        chosen = known & torch.tensor(starts)[:, None, None, None]
        chosen = chosen if chosen.any() else known
        members = self.members[:, :TABLE_MEMBERS].movedim(1, -1)[chosen]
        mean, observed, observed_mean = (part[:, 0][chosen] for part in (self.mean, self.observed, self.observed_mean))
        return Tables.fit(self.span, members, mean, observed, observed_mean, classes)

    @cached_property
    def shape(self) -> tuple[Tables, bool]:
        """The tables of normal scores, and whether the observed climate clearly gains by a table of its own."""
        folds = self.sampler.evidence.folds % TABLE_FOLDS
        ties = standard_normal(self.members.shape, 1)

        @cache
        def scores(classes: int, is_own: bool = True) -> np.ndarray:
            mapped = torch.empty_like(self.members)
            for fold in (folds == number for number in np.unique(folds)):
                tables = self._tables(~fold, classes)
                tables = tables if is_own else tables.of_forecast_alone()
                forecast, observed = Distribution.pair(self.span, tables, self.mean[fold], self.observed_mean[fold])
                anomalies, excess = forecast.anomalies(self.members[fold], ties[fold])
                mapped[fold] = observed.positions(anomalies) + excess
            # Scored as positions, since the square root of rain tells dry from drizzle.
            return crps_by_start(mapped, self.observed, self.sampler.area)

        classes = min(CLASSES, key=lambda classes: scores(classes).sum())
        is_own = self.sampler.evidence.choose("shape", False, [True], partial(scores, classes))
        return self._tables(np.ones(len(folds), bool), classes), is_own

    def of_target(self, data: TrainingData) -> dict[str, Tensor]:
        """The tensors of the means at all places, and the size of an anomaly."""
        places, calendar = data.schema.places, self.calendar
        cells = (len(data.schema.leads), *places.shape)
        forecast = LeastSquares(Modes(calendar, self._dates, calendar.size), cells)
        bias = LeastSquares(Modes(calendar, self._dates, calendar.bias_size), cells)
        for block in data.blocks():
            members, observed = self._positions(block)
            forecast.add(block.numbers, [members])
            bias.add(block.numbers, [observed - members.nanmean(1, keepdim=True)])

        coefficients, share, _ = bias.solve(data)
        shrunk(coefficients, share * self.sampler.is_sound, bias.modes.each(self._bias_signal), places)
        state = {"climate.bias": bias.table(coefficients), "climate.error_growth": torch.tensor(self._error_growth)}
        coefficients, share, variance = forecast.solve(data)
        shrunk(coefficients, share, forecast.modes.each(self._forecast_signal), places)
        variance = borrowing(variance, share * len(self._dates), places.borrowed_cases)
        return state | {"climate.forecast_mean": forecast.table(coefficients), "anomaly_size": deviation_of(variance)}

    def of_inputs(self, data: TrainingData, model: Corrector) -> dict[str, Tensor]:
        """The mean and the deviation of each input field."""
        schema = data.schema
        starts = len(self._dates)
        modes = Modes(self.calendar, self._dates, self.calendar.smooth_size)
        inputs = LeastSquares(modes, (len(schema.leads), len(schema.fields), *schema.grid))
        for block in data.blocks():
            inputs.add(block.numbers, (log_transformed(batch.fields, schema) for batch in block.batches(model)))
        coefficients, share, variance = inputs.solve(data)
        cases = share * starts
        borrowed = schema.forecast_places.borrowed_cases
        coefficients = coefficients.where(share > 0, borrowing(coefficients, cases, borrowed))
        # Shrunk as the target is, so that a wet decade is either weather in all fields or climate in all.
        weights = self._shares_kept[modes.groups[1:], None, None, None, None]
        variance = borrowing(variance, cases, borrowed) + ((1 - weights) * coefficients[1:]).square().sum(0) / starts
        coefficients[1:] *= weights
        return {"field_mean": inputs.table(coefficients), "field_std": deviation_of(variance.mean(0))}


@dataclass(frozen=True)
class ClimateChoice:
    """The climates of one model: their means, and any tables of normal scores."""

    means: Climatologies
    tables: Tables | None
    has_own_shape: bool = False

    @classmethod
    def of(cls, spec: ModelSpec, data: TrainingData, spatial: SpatialFilter) -> "ClimateChoice":
        span = range_of(spec)
        name = (span, spatial.filters, spatial.bends)
        means = data.once(name, lambda: Climatologies(data, spec.calendar, span, spatial))
        if not has_normal_scores(spec):
            return cls(means, None)
        tables, is_own = means.shape
        return cls(means, tables, True) if is_own or spec.model.kind == "qm" else cls(means, tables.of_forecast_alone())

    @cached_property
    def trial(self) -> Trial:
        means = self.means
        forecast, climate = Distribution.pair(means.span, self.tables, means.mean, means.observed_mean)
        members = forecast.anomalies(means.members, standard_normal(means.members.shape, 1))[0].nan_to_num()
        observed = climate.anomalies(means.observed, standard_normal(means.observed.shape, 2))[0]
        return Trial(means.sampler.evidence, means.sampler.area, members, observed, climate, means.observed, means.span)

    def kept(self) -> dict[str, bool]:
        return self.means.kept | ({"shape": self.has_own_shape or self.means.filter.bends} if self.tables else {})

    def tensors(self, data: TrainingData) -> dict[str, Tensor]:
        state = data.once((self.means, "target"), lambda: self.means.of_target(data))
        state = state | {f"filter.{name}": tensor for name, tensor in self.means.filter.state_dict().items()}
        if self.tables:
            del state["anomaly_size"]  # that of a normal score is 1
            state |= {f"climate.{name}": table for name, table in self.tables._asdict().items()}
        return state
