"""Climatologies: the forecast's mean and its bias at each place and lead, and the mean of each input field.

Each is a least-squares fit of the calendar's terms, which come in *groups*: the constant, octaves of annual harmonics,
the trend, and the ramps. A short record can show what a whole region or all leads share long before it shows what
one cell has of its own. So the fit is split into *bands*, broad and fine in space, steady and changing over the leads,
and each group in each band gets a shrinkage weight from held-out years.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.places import Places, gaussian_weights
from poet_hpc.models.fitting.data import TrainingData
from poet_hpc.models.fitting.evidence import Evidence
from poet_hpc.models.statistics.calendar import MOST_HARMONICS, SMOOTH_HARMONICS, Calendar, decimal_year

# The last harmonic of each seasonal group. The trend follows those that the input fields have too.
GROUPS = ("bias", 1, 2, SMOOTH_HARMONICS, "trend", 8, 16, MOST_HARMONICS, "ramps")
COLLINEAR = 0.01  # the mean square under which the starts cannot tell a term from those before it
RANDOM_WALK_PENALTY = 0.3  # on the ramps, as a share of what the starts show of their slowest mode
LEAST_DRIFT = 0.01  # the share of the squared error that a drift must explain
REGION = 3.0  # places
FEW_LEADS = 8
CELLS_AT_ONCE = 4096


def nearby_leads(leads: int) -> Tensor:
    """The (lead, lead) matrix that averages over neighbouring leads, if there are many."""
    if leads <= FEW_LEADS:
        return torch.eye(leads, dtype=torch.float64)
    weights = gaussian_weights(np.arange(leads), np.arange(leads), leads / FEW_LEADS)
    return torch.tensor(weights / weights.sum(axis=1, keepdims=True))


def _explained_by_traits(maps: Tensor, weights: Tensor, places: Places) -> Tensor:
    """The regression of the `maps` on such as elevation, which serves a place without a record as a region does."""
    explained = maps.new_zeros(())
    for trait in torch.tensor(places.traits()):
        total = weights.sum((-2, -1), keepdim=True).clamp(min=1e-9)
        centred = trait - (trait * weights).sum((-2, -1), keepdim=True) / total
        covariance = ((maps - explained) * centred * weights).nansum((-2, -1), keepdim=True)
        # The slope is held to zero with the weight of one place.
        squares = (centred.square() * weights).sum((-2, -1), keepdim=True) + weights.amax((-2, -1), keepdim=True)
        explained = explained + centred * covariance / squares.clamp(min=1e-9)
    return explained


def borrowing(values: Tensor, cases: Tensor, borrowed_cases: float) -> Tensor:
    """Each place's value from its `cases`, drawn toward the mean of all places as by so many cases more."""
    if not borrowed_cases:
        return values
    mean = (values * cases).sum((-2, -1), keepdim=True) / cases.sum((-2, -1), keepdim=True).clamp(min=1e-9)
    return (values * cases + mean * borrowed_cases) / (cases + borrowed_cases)


def spatial_bands(maps: Tensor, weights: Tensor, places: Places) -> Tensor:
    """Three bands that add up to the `maps`: the area's mean, regions, and single places. Holes have no weight."""
    rows, columns = (torch.tensor(kernel) for kernel in places.kernels(REGION))
    weights = weights.double()
    whole = (maps * weights).nansum((-2, -1), keepdim=True) / weights.sum((-2, -1), keepdim=True).clamp(min=1e-9)
    of_traits = _explained_by_traits(maps - whole, weights, places)
    sums = torch.stack([((maps - whole - of_traits) * weights).nan_to_num(), weights])
    total, weight = rows @ (rows.T @ sums @ columns) @ columns.T
    regional = of_traits + total / weight.clamp(min=1e-9)
    return torch.stack([whole.expand_as(maps), regional, maps - whole - regional])


def lead_bands(bands: Tensor) -> Tensor:
    """Split each of (band, ..., lead, *places) into its mean over the leads, any slow changes, and the rest."""
    leads = bands.shape[-3]
    levels = [torch.zeros_like(bands)]
    if leads > 1:
        levels.append(bands.mean(-3, keepdim=True).expand_as(bands))
    if leads > FEW_LEADS:
        levels.append((nearby_leads(leads) @ bands.flatten(-2)).view(bands.shape))
    return torch.stack([finer - broader for broader, finer in pairwise([*levels, bands])], dim=1).flatten(0, 1)


class Modes:
    """Sums of the calendar's terms that are orthonormal over some dates, so that each is fitted by one sum."""

    def __init__(self, calendar: Calendar, dates: np.ndarray, size: int) -> None:
        """From the first `size` terms."""
        terms = calendar.terms(dates)[:, :size]
        octaves = [group for group in GROUPS if isinstance(group, int)]
        waves = [octaves[np.searchsorted(octaves, harmonic)] for harmonic in range(1, calendar.harmonics + 1)]
        names = ["bias", *["trend"] * calendar.trend, *np.repeat(waves, 2).tolist(), *["ramps"] * calendar.ramps]
        of_terms = np.zeros((size, 0))
        groups, trust = list[int](), list[float]()
        for number, group in enumerate(GROUPS):
            own = np.eye(size)[:, [name == group for name in names[:size]]]
            own -= of_terms @ ((terms @ of_terms).T @ (terms @ own))
            _, lengths, directions = np.linalg.svd(terms @ own, full_matrices=False)
            count = int(np.sum(lengths**2 > COLLINEAR * len(terms)))
            of_terms = np.hstack([of_terms, own @ directions[:count].T / lengths[:count]])
            groups += [number] * count
            # The ramps are the steps of a random walk, so its quick modes are trusted less than its slowest.
            shown = (lengths[:count] / lengths[:1]) ** 2 if group == "ramps" else np.ones(count)
            trust += ((1 + RANDOM_WALK_PENALTY) * shown / (shown + RANDOM_WALK_PENALTY)).tolist()
        self.trust = torch.tensor(trust, dtype=torch.float64)  # (mode)
        self.of_terms = torch.tensor(of_terms)  # (term, mode)
        self.values = torch.tensor(terms @ of_terms)  # (date, mode)
        self.groups = torch.tensor(groups)  # (mode): its position in GROUPS


class LeastSquares:
    """The sums that give each cell's coefficients of the modes. Any values may be missing."""

    def __init__(self, modes: Modes, shape: tuple[int, ...]) -> None:
        self.modes, self._shape = modes, shape
        self._products = torch.zeros(len(modes.groups), *shape, dtype=torch.float64).flatten(1)
        self._squares, self._count = torch.zeros(2, self._products.shape[1], dtype=torch.float64)
        self._gaps: dict[int, np.ndarray] = {}

    def add(self, numbers: np.ndarray, mean: Tensor, mean_square: Tensor) -> None:
        """The `mean` over the members of each start, and that of their squares."""
        missing = mean.isnan().flatten(1)
        self._products.addmm_(self.modes.values[numbers].T, mean.nan_to_num().flatten(1))
        self._squares += mean_square.flatten(1).nansum(0)
        self._count += (~missing).sum(0)
        if missing.any():
            self._gaps.update(zip(numbers.tolist(), np.packbits(missing.cpu().numpy(), axis=1), strict=True))

    def solve(self, data: TrainingData) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients (mode, ...), the share of starts with a value, and the variance about the fit."""
        coefficients, squares, count = map(data.total, (self._products, self._squares, self._count))
        values, size = self.modes.values, len(coefficients)
        explained = coefficients.square().sum(0)
        outer = (values[:, :, None] * values[:, None]).flatten(1)[list(self._gaps)]
        # A cell with gaps has a system of its own. All but its constant are held to zero with the weight of one start.
        whole = torch.diag(1 + (self.modes.groups > 0).double() / len(values))
        patchy = np.flatnonzero(((count > 0) & (count < len(values))).cpu())
        for cells in np.split(patchy, range(CELLS_AT_ONCE, len(patchy), CELLS_AT_ONCE)) if len(patchy) else ():
            missing = np.array([gaps[cells // 8] >> (7 - cells % 8) & 1 for gaps in self._gaps.values()], float)
            lost = data.total(torch.tensor(missing.reshape(-1, len(cells))).T @ outer).view(-1, size, size)
            solved = torch.linalg.solve(whole - lost, coefficients[:, cells].T).T
            explained[cells] = (solved * coefficients[:, cells]).sum(0)
            coefficients[:, cells] = solved
        variance = (squares - explained).clamp(min=0) / count.clamp(min=1)
        return coefficients.view(size, *self._shape), count.view(self._shape) / len(values), variance.view(self._shape)

    def table(self, coefficients: Tensor) -> Tensor:
        """The coefficients of the calendar's terms, as (lead, term, ...)."""
        return torch.einsum("tm,ml...->lt...", self.modes.of_terms, coefficients)


def shrunk(coefficients: Tensor, share: Tensor, weights: Tensor, modes: Modes, places: Places) -> Tensor:
    """Shrinks each mode in place, by (band, group) `weights`. A cell without values borrows all, or gets zero."""
    is_served = (share > 0) | bool(places.borrowed_cases)
    weights = weights[:, modes.groups] * modes.trust
    for maps, of_bands in zip(coefficients, weights.T[..., None, None, None], strict=True):
        bands = lead_bands(spatial_bands(maps.where(share > 0, torch.nan), share, places).nan_to_num_())
        broad, own = slice(None, 2 * len(bands) // 3), slice(2 * len(bands) // 3, None)
        # A cell with fewer values borrows more from the others, as it would under the ridge that gives this weight.
        of_cells = of_bands[own] * share / (of_bands[own] * share + 1 - of_bands[own]).clamp(min=1e-9)
        maps[:] = is_served * ((of_bands[broad] * bands[broad]).sum(0) + (of_cells * bands[own]).sum(0))
    return coefficients


def _best_weights(parts: Tensor, series: Tensor, weights: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares weights, from 0 to 1, of the `parts` (group, start, cell); and their gains by start."""
    products = torch.einsum("gsc,hsc->sgh", parts * weights, parts).cpu().numpy()
    covariances = torch.einsum("gsc,sc->sg", parts * weights, series).cpu().numpy()
    total, covariance = products.sum(0), covariances.sum(0)
    best = np.zeros(len(parts))
    for group in np.tile(np.flatnonzero(total.diagonal()), 20):  # coordinate descent
        best[group] = np.clip(best[group] + (covariance[group] - total[group] @ best) / total[group, group], 0, 1)
    gains = 2 * best * (covariances - products @ best) + best**2 * products.diagonal(axis1=1, axis2=2)
    return best, gains.T


@dataclass(frozen=True)
class Series:
    """A sample of the ensemble mean or of its error, from which a climatology's weights are chosen."""

    calendar: Calendar
    size: int  # of its terms
    dates: np.ndarray
    bands: Tensor  # (band, start, cell)
    weights: Tensor  # (start, cell)

    @classmethod
    def of(cls, calendar: Calendar, size: int, dates: np.ndarray, spatial: Tensor, area: Tensor) -> "Series":
        """From `spatial_bands` as (start, band, lead, 1, place)."""
        known, spatial = ~spatial[:, -1].isnan(), spatial.double()
        bands = lead_bands(spatial.where(known[:, None], spatial.nanmean(0)).nan_to_num().transpose(0, 1))
        # Squared errors over their root weigh the cells as the CRPS does.
        spread = bands.sum(0).std(0, correction=0)
        weights = known * area / (spread + spread.median()).clamp(min=1e-12)
        return cls(calendar, size, dates, bands.flatten(2), weights.flatten(1))

    def _forecasts(self, modes: Modes, fitted: np.ndarray, wanted: np.ndarray, band: Tensor) -> Tensor:
        """What each group gives for the `wanted` starts, as (group, start, cell), when it is `fitted` on others."""
        values = torch.tensor(self.calendar.terms(self.dates[wanted])[:, : self.size]) @ modes.of_terms
        coefficients = modes.trust[:, None] * (modes.values.T @ band[fitted])
        in_groups = (modes.groups == number for number in range(len(GROUPS)))
        return torch.stack([values[:, in_group] @ coefficients[in_group] for in_group in in_groups])

    def _held_out(self, folds: np.ndarray) -> Iterator[Tensor]:
        """For each band, what each group gives each start from the other folds, as (group, start, cell)."""
        wanted = [folds == fold for fold in np.unique(folds)]
        fitted = [~fold if len(wanted) > 1 else fold for fold in wanted]
        modes = [Modes(self.calendar, self.dates[starts], self.size) for starts in fitted]
        for band in self.bands:
            parts = band.new_zeros(len(GROUPS), *band.shape)
            for of_fold, starts, fold in zip(modes, fitted, wanted, strict=True):
                parts[:, fold] = self._forecasts(of_fold, starts, fold, band)
            yield parts

    def climatology(self, weights: Tensor, folds: np.ndarray) -> Tensor:
        """The one that each start gets from the other folds, as (start, cell)."""
        bands = zip(weights, self._held_out(folds), strict=True)
        return sum((torch.tensordot(of_band, parts, 1) for of_band, parts in bands), torch.zeros(()))

    def best_weights(self, folds: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """The (band, group) weights that held-out years like best, and what each gains at each start."""
        bands = zip(self._held_out(folds), self.bands, strict=True)
        weights, gains = zip(*(_best_weights(parts, band, self.weights) for parts, band in bands), strict=True)
        return torch.tensor(np.array(weights)), np.array(gains)

    def _squared_errors(self, climatology: Tensor, starts: np.ndarray | slice = slice(None)) -> np.ndarray:
        return (self.weights[starts] * (self.bands[:, starts].sum(0) - climatology).square()).sum(1).cpu().numpy()

    def _foretold(self, weights: Tensor, folds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For some early ends of the record: the starts after that end, and their squared errors."""
        for fold in np.unique(folds)[folds.max() // 2 + 1 :] if self.calendar.trend else ():
            later = folds >= fold
            modes = Modes(self.calendar, self.dates[~later], self.size)
            parts = torch.stack([self._forecasts(modes, ~later, later, band) for band in self.bands])
            yield later, self._squared_errors(torch.tensordot(weights, parts, 2), later)

    def bias_weights(self, evidence: Evidence) -> Tensor:
        """A bias is kept if some part of it is more signal than chance, and clearly gains.

        A drift goes on beyond the record, where its error grows. So some band must show that too, it must be more
        than slight, and later years must not belie it.
        """
        weights, gains = self.best_weights(evidence.folds)
        is_clear = np.array([[evidence.clearly_gains(gain) for gain in of_band] for of_band in gains])
        is_biased = (is_clear & (weights > 0.5).cpu().numpy()).any()
        is_drift = np.array([group in ("trend", "ramps") for group in GROUPS])
        weights = weights * bool(is_biased)
        steady = weights * torch.tensor(~is_drift)
        if not is_clear[:, is_drift].any():
            return steady
        drifting, level = (self._squared_errors(self.climatology(tried, evidence.folds)) for tried in (weights, steady))
        if drifting.sum() > (1 - LEAST_DRIFT) * level.sum():
            return steady

        def later_errors(tried: Tensor) -> np.ndarray:
            errors = np.zeros(len(self.dates))
            for later, squares in self._foretold(tried, evidence.folds):
                errors[later] += squares
            return errors

        return evidence.choose("passing drift", weights, [steady], later_errors)

    def error_growth(self, weights: Tensor, held_out: Tensor, folds: np.ndarray) -> float:
        """The share by which squared errors grow with each year beyond the record."""
        usual, years = self._squared_errors(held_out), decimal_year(self.dates)
        excess = distance = 0.0
        for later, squares in self._foretold(weights, folds):
            excess += (squares - usual[later]).sum()
            distance += usual.mean() * (years[later] - years[~later].max()).sum()
        return max(0.0, excess / distance) if distance else 0.0
