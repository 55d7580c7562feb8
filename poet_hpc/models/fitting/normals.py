"""The forecast's climatological mean and its bias, at every point and lead."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.climate import Climate
from poet_hpc.models.fitting.data import SAMPLED_MEMBERS, Points, TrainingData, sampled_members
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.bands import SpatialBands, lead_bands
from poet_hpc.models.statistics.calendar import Calendar, decimal_year
from poet_hpc.models.statistics.climatology import Chance, Modes, Shrinkage, fit_sample
from poet_hpc.models.statistics.evidence import blocks_of, independent_cells

FOLDS = 6
CONTRASTS = 48  # maps of differences between members
CELLS_AT_ONCE = 4096
GAP_PENALTY = 2.0  # in starts
MOST_GROWTH = 0.2
NONSENSE = 15.0  # times the error that nine cells in ten stay under


class _Regression:
    """The sums that give each cell's coefficients of the modes, where any values may be missing."""

    def __init__(self, modes: Modes, cells: int) -> None:
        self.modes = modes
        self._sums = torch.zeros(len(modes.groups) + 2, cells, dtype=torch.float64)  # products, squares and count
        self._gaps: dict[int, np.ndarray] = {}

    def add(self, number: int, maps: Tensor) -> None:
        missing, values = maps.isnan().flatten(), maps.nan_to_num().flatten()
        self._sums[:-2].addr_(torch.from_numpy(self.modes.values[number]), values)
        self._sums[-2].addcmul_(values, values)
        self._sums[-1] += ~missing
        if missing.any():
            self._gaps[number] = np.packbits(missing.numpy())

    def solve(self, data: TrainingData) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (mode, cell), NaN where a cell is always missing; and the residuals' sum of squares."""
        sums, values = data.total(self._sums).numpy(), self.modes.values
        coefficients, squares, share = sums[:-2], sums[-2], sums[-1] / len(values)
        residual = squares - np.einsum("mc,mc->c", coefficients, coefficients)
        outer = (values[:, :, None] * values[:, None]).reshape(len(values), -1)[list(self._gaps)]
        identity, patchy = np.eye(len(coefficients)), np.flatnonzero((share > 0) & (share < 1))
        # A cell with gaps has a system of its own, and less right to anything but a constant.
        for cells in (patchy[first : first + CELLS_AT_ONCE] for first in range(0, len(patchy), CELLS_AT_ONCE)):
            missing = np.array([gaps[cells // 8] >> (7 - cells % 8) & 1 for gaps in self._gaps.values()], float)
            lost = data.summed(missing.reshape(-1, len(cells)).T @ outer).reshape(-1, *identity.shape)
            penalty = GAP_PENALTY / len(values) * (1 - share[cells, None, None]) * np.diag(self.modes.groups > 0)
            solved = np.linalg.solve(identity - lost + penalty, coefficients[:, cells].T[..., None])[..., 0].T
            residual[cells] = (squares[cells] - (solved * coefficients[:, cells]).sum(0)) / share[cells] ** 2
            coefficients[:, cells] = solved
        coefficients[:, share == 0] = np.nan
        return coefficients, residual.clip(min=0)


def _tame_weights(squared_errors: np.ndarray) -> np.ndarray:
    """For each cell, such that neither the most variable cells nor the steadiest decide for the others."""
    return 1 / (squared_errors + np.median(squared_errors) + 1e-24)


@dataclass(frozen=True)
class _Series:
    """A sample of the ensemble mean or of its error, in bands."""

    bands: np.ndarray  # (band, start, cell)
    member_variance: np.ndarray  # (start, cell)
    chance: Chance | None  # for the error alone, whose climatology is a departure from the raw forecast
    trend_share: float = 1.0

    def _fit(self, modes: Modes, known: np.ndarray) -> tuple[Shrinkage, np.ndarray]:
        variance = self.member_variance[known].mean(0)
        return fit_sample(modes, self.bands[:, known], variance, self.chance, self.trend_share)

    def fit(self, calendar: Calendar, init_times: np.ndarray, known: np.ndarray) -> tuple[Shrinkage, np.ndarray]:
        """From the `known` starts: the shrinkage, and the climatology on every start's date as (start, cell)."""
        modes = Modes.of(calendar, init_times[known], with_wandering=self.chance is not None)
        shrinkage, coefficients = self._fit(modes, known)
        return shrinkage, calendar.terms(init_times) @ modes.of_terms @ coefficients

    def held_out(self, calendar: Calendar, init_times: np.ndarray, folds: np.ndarray) -> np.ndarray:
        found = np.empty(self.bands.shape[1:])
        for fold in (folds == number for number in np.unique(folds)):
            found[fold] = self.fit(calendar, init_times, ~fold if not fold.all() else fold)[1][fold]
        return found

    def lasting_share(self, calendar: Calendar, init_times: np.ndarray) -> float:
        """How much of the trend to keep, from 0 to 1. A wet decade fits a trend, which later years do not follow.

        The record's first third is foretold from the rest, and so is its last. If at least half of the foretold change
        comes true, the trend gains, and is kept whole.
        """
        years, came_true, foretold = decimal_year(init_times), 0.0, 0.0
        for end in (years < np.quantile(years, 1 / 3), years > np.quantile(years, 2 / 3)) if calendar.trend else ():
            modes = Modes.of(calendar, init_times[~end], with_wandering=self.chance is not None)
            on_dates, coefficients = calendar.terms(init_times[end]) @ modes.of_terms, self._fit(modes, ~end)[1]
            trend, rest = (on_dates[:, part] @ coefficients[part] for part in (modes.is_trend, ~modes.is_trend))
            change = self.bands[:, end].sum(0) - rest
            weights = _tame_weights(np.square(change).mean(0))
            came_true += (change * trend).sum(0) @ weights
            foretold += np.square(trend).sum(0) @ weights
        return float(np.clip(2 * came_true / foretold, 0, 1) ** 2) if foretold > 0 else 1.0

    def shares_kept(self, modes: Modes, shrinkage: Shrinkage) -> dict[str, float]:
        """For each named part of the climatology, its size after shrinking as a share of its size before."""
        squares, names = np.square(modes.values.T @ self.bands).sum(-1), np.array(modes.names)[modes.groups]
        before, after = squares.sum(0), (squares * (shrinkage.weights * shrinkage.lasting) ** 2).sum(0)
        return {
            name: float(np.sqrt(after[names == name].sum() / max(before[names == name].sum(), 1e-30)))
            for name in dict.fromkeys(names.tolist())
        }

    def growth(self, calendar: Calendar, init_times: np.ndarray, held_out: np.ndarray) -> float:
        """The share by which squared errors grow with each year beyond the record, found by ending the record early."""
        if not calendar.trend:
            return 0.0
        errors, years = self.bands.sum(0), decimal_year(init_times)
        usual = np.square(errors - held_out).mean(0)
        weights = _tame_weights(usual)
        ends = np.array(calendar.years[len(calendar.years) // 2 : -1]) + 1
        excess = distance = 0.0
        for end in ends[:: -(-len(ends) // FOLDS)]:
            later = years >= end
            bias = self.fit(Calendar.of(init_times[~later], trend=True), init_times, ~later)[1]
            excess += (np.square(errors - bias)[later] @ weights / max(usual @ weights, 1e-30) - 1).sum()
            distance += (years[later] - end).sum()
        return float(np.clip(excess / distance, 0, MOST_GROWTH))


@dataclass(frozen=True)
class Sample:
    """Sampled points of all training starts. The normals are those that a fit without each start's fold gives."""

    init_times: np.ndarray
    folds: np.ndarray  # (start)
    points: Points
    members: Tensor  # (start, member, lead, 1, point), in physical units
    observed: Tensor  # (start, 1, lead, 1, point); NaN also where a member is
    normal: Tensor  # likewise
    observed_normal: Tensor
    cells: float  # independent ones in a start
    kept: dict[str, float]  # the share of each part of the bias
    mode_weights: np.ndarray  # what the forecast's modes keep where nothing is shared between cells


def _banded(spatial: Tensor) -> np.ndarray:
    """(row, band, lead, 1, point) to (band, row, cell), with gaps filled by their cell's mean."""
    filled = torch.where(spatial.isnan(), spatial.nanmean(0), spatial).transpose(0, 1).double().numpy()
    bands = lead_bands(filled)
    return bands.reshape(*bands.shape[:2], -1)


def _chance(contrasts: Tensor) -> tuple[Chance, float]:
    bands = _banded(contrasts)
    scale = np.sqrt(np.square(bands.sum(0)).mean(0)) + 1e-12
    cells = np.array([independent_cells(band / scale) for band in bands])
    return Chance(np.square(bands).mean(1), cells), independent_cells(bands.sum(0) / scale)


def _is_usable(positions: Tensor) -> Tensor:
    """Of (start, members and then the observation, ...): the whole cases, but for cells that hold nonsense."""
    errors = positions[:, :-1].mean(1, keepdim=True) - positions[:, -1:]
    size = (errors - errors.nanmedian(0).values).square().nanmean(0).sqrt()
    return ~errors.isnan() & ~(size > NONSENSE * size.nanquantile(0.9).clamp(min=1e-3 * size.nanmean()))


def _store(
    buffer: Tensor, sums: _Regression, data: TrainingData, shrinkage: Shrinkage, spread: np.ndarray, split: SpatialBands
) -> None:
    """Fill (lead, term, latitude, longitude) with the shrunk climatology, one mode at a time."""
    coefficients, residual = sums.solve(data)
    variance = sums.modes.cell_variance(residual, spread.ravel()).reshape(spread.shape)
    for mode, maps in enumerate(coefficients.reshape(-1, *spread.shape)):
        maps[:] = shrinkage.apply(lead_bands(split(maps)), mode, variance)
    for term, of_modes in enumerate(sums.modes.of_terms[: buffer.shape[1]]):
        buffer[:, term] = torch.from_numpy(of_modes @ coefficients).view(spread.shape)


def fit_normals(climate: Climate, spec: ModelSpec, data: TrainingData, points: Points) -> Sample:
    """Fit the climate's normal, bias and error growth. A point that is never observed gets no bias."""
    schema, calendar, times = spec.data, spec.calendar, data.init_times
    shape, split = (len(schema.leads), *schema.grid), SpatialBands(schema.grid, schema.is_global)
    sampled, members = (len(schema.leads), 1, len(points.places)), min(data.members, SAMPLED_MEMBERS)
    pairs = min(members // 2, -(-CONTRASTS // len(times)))
    contrasted = np.unique(np.linspace(0, len(times) - 1, CONTRASTS).astype(int)).tolist()

    sums = [_Regression(Modes.of(calendar, times, is_bias), int(np.prod(shape))) for is_bias in (False, True)]
    spread = torch.zeros(shape, dtype=torch.float64)
    values, series = torch.zeros(len(times), members + 1, *sampled), torch.zeros(2, len(times), 3, *sampled)
    contrasts = torch.zeros(len(contrasted), pairs, 3, *sampled)

    def in_bands(maps: Tensor) -> Tensor:
        return points.of(torch.from_numpy(split(maps.numpy())))

    for start in data.starts():
        target = torch.cat([block[:, :, schema.target_index].clone() for block in start.members])
        positions = climate.position(target)
        mean = positions.nanmean(0, dtype=torch.float64)
        error = climate.position(start.observed) - mean
        spread += (positions - mean.float()).square_().nanmean(0).nan_to_num_() * data.members / (data.members - 1)
        for its_sums, its_series, maps in zip(sums, series, (mean, error), strict=True):
            its_sums.add(start.number, maps)
            its_series[start.number] = in_bands(maps)
        values[start.number] = points.of(torch.cat([target[sampled_members(data, start)], start.observed[None]]))
        for pair in range(pairs if start.number in contrasted else 0):
            difference = (positions[2 * pair] - positions[2 * pair + 1]).where(~error.isnan(), torch.nan)
            contrasts[contrasted.index(start.number), pair] = in_bands(difference / 2**0.5)

    values, spread = data.total(values), data.total(spread) / len(times)
    chance, cells = _chance(data.total(contrasts).flatten(0, 1))
    member_variance = climate.position(values[:, :-1]).var(1).nan_to_num().flatten(1).double().numpy()
    means, errors = (
        _Series(_banded(its_series), member_variance, its_chance)
        for its_series, its_chance in zip(data.total(series), (None, chance), strict=True)
    )
    # A drift of the bias is often one of the forecast, so the forecast's trend stays wherever the bias's does.
    errors = replace(errors, trend_share=errors.lasting_share(calendar, times))
    means = replace(means, trend_share=max(errors.trend_share, means.lasting_share(calendar, times)))
    everything, folds = np.ones(len(times), bool), blocks_of(times) % FOLDS
    shrinkages = [its.fit(calendar, times, everything)[0] for its in (means, errors)]
    for buffer, its_sums, shrinkage in zip((climate.forecast_normal, climate.bias), sums, shrinkages, strict=True):
        _store(buffer, its_sums, data, shrinkage, spread.numpy(), split)

    normal, bias = (its.held_out(calendar, times, folds) for its in (means, errors))
    climate.error_growth.fill_(errors.growth(calendar, times, bias))
    kept = errors.shares_kept(sums[1].modes, shrinkages[1])
    unshared = _Series(means.bands.sum(0, keepdims=True), member_variance, None).fit(calendar, times, everything)[0]
    observed = values[:, -1:].where(_is_usable(climate.position(values)), torch.nan)
    ours, theirs = (torch.tensor(its).float().view(observed.shape) for its in (normal, normal + bias))
    mode_weights = unshared.weights[0] * shrinkages[0].lasting
    return Sample(times, folds, points, values[:, :-1], observed, ours, theirs, cells, kept, mode_weights)
