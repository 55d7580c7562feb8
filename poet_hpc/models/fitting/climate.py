"""The two climates: choosing their parts on a sample of places, and then fitting those at all places."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.climate import AnomalyCorrector, has_normal_scores, range_of
from poet_hpc.models.corrector import Batch, Corrector
from poet_hpc.models.fitting.climatology import GROUPS, LeastSquares, Modes, Series, borrowing, shrunk, spatial_bands
from poet_hpc.models.fitting.data import Collection, Sampler, TrainingData, standard_normal
from poet_hpc.models.fitting.evidence import Evidence
from poet_hpc.models.fitting.trial import Trial, crps_by_start
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistical import StatisticalModel, log_transformed
from poet_hpc.models.statistics.bounds import Range
from poet_hpc.models.statistics.calendar import Calendar
from poet_hpc.models.statistics.normal_scores import MOST_CLASSES, Distribution, Tables
from poet_hpc.models.statistics.spatial_filter import SpatialFilter

TABLE_FOLDS = 3  # fewer than usual, and from fewer members, since each sorts the whole sample
TABLE_MEMBERS = 4
CLASSES = (1, 4, MOST_CLASSES)  # held-out years choose among these


@dataclass(frozen=True)
class Sample:
    """Positions at the sampled places, each (start, member or 1, lead, 1, place), and their held-out climatologies."""

    members: Tensor
    observed: Tensor
    mean: Tensor
    observed_mean: Tensor

    def tables(self, span: Range, starts: np.ndarray, classes: int) -> Tables:
        known = ~self.observed[:, 0].isnan()
        chosen = known & torch.tensor(starts)[:, None, None, None]
        chosen = chosen if chosen.any() else known
        mean, observed, observed_mean = (part[:, 0][chosen] for part in (self.mean, self.observed, self.observed_mean))
        return Tables.fit(
            span, self.members[:, :TABLE_MEMBERS].movedim(1, -1)[chosen], mean, observed, observed_mean, classes
        )


@dataclass(frozen=True)
class ClimateChoice:
    """What held-out years say of the climates of the members after a `filter`."""

    filter: SpatialFilter
    sample: Sample
    trial: Trial
    forecast_weights: Tensor  # (band, group)
    bias_weights: Tensor
    error_growth: float
    tables: Tables | None

    def calendar(self, whole: Calendar) -> Calendar:
        """Without the harmonics that are not used."""
        used = (self.forecast_weights + self.bias_weights).any(0).tolist()
        highest = max(
            [0, *(group for group, is_used in zip(GROUPS, used, strict=True) if is_used and isinstance(group, int))]
        )
        ramps = whole.ramps * used[GROUPS.index("ramps")]
        return whole.model_copy(update={"harmonics": min(highest, whole.harmonics), "ramps": ramps})

    def kept(self) -> dict[str, bool]:
        used = [group for group, weights in zip(GROUPS, self.bias_weights.T, strict=True) if weights.any()]
        kept = {"bias": "bias" in used, "season": any(isinstance(group, int) for group in used)}
        kept["trend"] = "trend" in used or "ramps" in used
        if self.tables:
            kept["shape"] = self.filter.bends or not self.tables.forecast_table.equal(self.tables.observed_table)
        return kept


def _choose_shape(spec: ModelSpec, sample: Sample, evidence: Evidence, area: Tensor, ties: Tensor) -> Tables:
    """The observed climate gets a table of its own if that clearly gains, and always for quantile mapping."""
    span, folds = range_of(spec), evidence.folds % TABLE_FOLDS

    def tables(starts: np.ndarray, classes: int, is_own: bool) -> Tables:
        fitted = sample.tables(span, starts, classes)
        return fitted if is_own else fitted._replace(observed_table=fitted.forecast_table)

    @cache
    def scores(classes: int, is_own: bool = True) -> np.ndarray:
        mapped = torch.empty_like(sample.members)
        for fold in (folds == number for number in np.unique(folds)):
            means = sample.mean[fold], sample.observed_mean[fold]
            forecast, observed = Distribution.pair(span, tables(~fold, classes, is_own), *means)
            anomalies, excess = forecast.anomalies(sample.members[fold], ties[fold])
            mapped[fold] = observed.positions(anomalies) + excess
        # Scored as positions, since the square root of rain tells dry from drizzle.
        return crps_by_start(mapped, sample.observed, area * ~sample.observed[:, 0].isnan())

    classes = min(CLASSES, key=lambda classes: scores(classes).sum())
    is_own = spec.model.kind == "qm" or evidence.choose("shape", False, [True], partial(scores, classes))
    return tables(np.ones(len(folds), bool), classes, is_own)


def filtered_positions(model: Corrector, spatial: SpatialFilter, batch: Batch) -> list[Tensor]:
    return [range_of(model.spec).position(model.gather(spatial(model.target(batch), spatial.usual)))]


def choose_climate(model: Corrector, spatial: SpatialFilter, data: TrainingData, sampler: Sampler) -> ClimateChoice:
    spec, calendar, span = model.spec, model.spec.calendar, range_of(model.spec)
    cells = (len(spec.data.leads), *sampler.area.shape)
    collection = Collection(data, (sampler.members.shape[1], *cells), (1, *cells), (3, *cells), (3, *cells))
    for block in data.blocks(model):
        (members,) = block.joined(partial(filtered_positions, model, spatial))
        observed, mean = span.position(block.observed), members.nanmean(1, dtype=torch.float64)
        bands = (
            spatial_bands(maps, ~maps.isnan() & sampler.is_sound, spec.data.places)
            for maps in (mean, observed[:, 0] - mean)
        )
        rows = sampler.some_members(block, sampler.of(members)), sampler.of(observed)
        collection.add(block, *rows, *(sampler.of(maps).transpose(0, 1) for maps in bands))
    members, observed, of_mean, of_error = collection.whole()

    evidence = Evidence(data.init_times, (sampler.area * ~observed.isnan()).flatten(1).sum(1).cpu().numpy())
    dates = calendar.dates(data.init_times)
    means = Series.of(calendar, calendar.size, dates, of_mean, sampler.area)
    errors = Series.of(calendar, calendar.size + calendar.ramps, dates, of_error, sampler.area)
    forecast_weights, bias_weights = means.best_weights(evidence.folds)[0], errors.bias_weights(evidence)
    mean, bias = means.climatology(forecast_weights, evidence.folds), errors.climatology(bias_weights, evidence.folds)
    sample = Sample(members, observed, *(values.float().view(observed.shape) for values in (mean, mean + bias)))

    ties = standard_normal(members.shape, 1)
    tables = _choose_shape(spec, sample, evidence, sampler.area, ties) if has_normal_scores(spec) else None
    forecast, climate = Distribution.pair(span, tables, sample.mean, sample.observed_mean)
    anomalies = forecast.anomalies(members, ties)[0].nan_to_num()
    observed_anomalies = climate.anomalies(observed, standard_normal(observed.shape, 2))[0]
    trial = Trial(evidence, sampler.area, anomalies, observed_anomalies, climate, observed, span)
    growth = errors.error_growth(bias_weights, bias, evidence.folds)
    return ClimateChoice(spatial, sample, trial, forecast_weights, bias_weights, growth, tables)


def deviation_of(variance: Tensor) -> Tensor:
    """A deviation that one can divide by: never tiny beside the others of its map, and 1 if nothing varies."""
    deviation = variance.clamp(min=0).sqrt()
    floor = 1e-2 * deviation.mean((-2, -1), keepdim=True)
    return torch.where(floor > 0, deviation.maximum(floor), 1.0)


def fit_climate(
    model: AnomalyCorrector, choice: ClimateChoice, data: TrainingData, sampler: Sampler
) -> dict[str, Tensor]:
    """The tensors of the model's climate, and those of its inputs' if it has any. The model's filter must be set."""
    schema, calendar = model.spec.data, model.spec.calendar
    dates, cells = calendar.dates(data.init_times), (len(schema.leads), *schema.places.shape)
    forecast = LeastSquares(Modes(calendar, dates, calendar.size), cells)
    bias = LeastSquares(Modes(calendar, dates, calendar.size + calendar.ramps), cells)
    has_inputs = isinstance(model, StatisticalModel)
    input_cells = (len(schema.leads), len(schema.fields) * has_inputs, *schema.grid)
    inputs = LeastSquares(Modes(calendar, dates, calendar.smooth_size), input_cells)

    def sums_of(batch: Batch) -> list[Tensor]:
        fields = log_transformed(batch.fields, schema)[:, :, :, : input_cells[1]].double()
        return [torch.stack([(~values.isnan()).sum(1), values.nansum(1), values.square().nansum(1)])
                for values in (model.positions(batch).double(), fields)]  # fmt: skip

    for block in data.blocks(model):
        totals = [torch.zeros(()), torch.zeros(())]
        for batch in block.batches:
            totals = [total + more for total, more in zip(totals, sums_of(batch), strict=True)]
        for fit, (count, total, squares) in zip((forecast, inputs), totals, strict=True):
            fit.add(block.numbers, total / count, squares / count)
        count, total, _ = totals[0]
        error = model.climate.range.position(block.observed[:, 0]) - total / count
        bias.add(block.numbers, error, error.square())

    state = {"climate.error_growth": torch.tensor(choice.error_growth)}
    coefficients, share, _ = bias.solve(data)
    state["climate.bias"] = bias.table(
        shrunk(coefficients, share * sampler.is_sound, choice.bias_weights, bias.modes, schema.places)
    )
    coefficients, share, variance = forecast.solve(data)
    kept = shrunk(coefficients.clone(), share, choice.forecast_weights, forecast.modes, schema.places)
    state["climate.forecast_mean"] = forecast.table(kept)
    if choice.tables:
        state |= {f"climate.{name}": table for name, table in choice.tables._asdict().items()}
    if has_inputs:
        variance = borrowing(variance, share * len(dates), schema.places.borrowed_cases)
        state["anomaly_size"] = torch.ones(cells) if choice.tables else deviation_of(variance)
        # Shrunk as the target is, so that a wet decade is either weather in all fields or climate in all.
        weights = ((kept * coefficients).sum((1, 2, 3)) / coefficients.square().sum((1, 2, 3))).nan_to_num()
        weights = weights[: len(inputs.modes.groups), None, None, None, None]
        coefficients, share, variance = inputs.solve(data)
        cases, borrowed = share * len(dates), schema.forecast_places.borrowed_cases
        coefficients = coefficients.where(share > 0, borrowing(coefficients, cases, borrowed))
        variance = borrowing(variance, cases, borrowed)
        variance += ((1 - weights[1:]) * coefficients[1:]).square().sum(0) / len(dates)
        coefficients[1:] *= weights[1:]
        state |= {"field_mean": inputs.table(coefficients), "field_std": deviation_of(variance.mean(0))}
    return state
