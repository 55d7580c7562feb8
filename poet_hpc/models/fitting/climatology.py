"""Climatologies: the forecast's mean and its bias at each place and lead, and the mean of each input field.

Each is a least-squares fit of the calendar's terms, which come in *groups*: the constant, octaves of annual harmonics,
the trend, and the ramps. A short record can show what a whole region or all leads share long before it shows what
one cell has of its own. So the fit is split into *bands*, broad and fine in space, steady and changing over the leads.
Each group in each band is shrunk as James and Stein (1961) do, by the factor s / (1 + s), where

    s = (the size of its coefficients / their standard error between years)^2 - 1

is its ratio of *signal* to noise, or 0 if that is negative.
"""

from collections.abc import Callable, Iterable, Set
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.places import Places, gaussian_weights
from poet_hpc.models.fitting.data import TrainingData
from poet_hpc.models.fitting.evidence import Evidence
from poet_hpc.models.statistics.calendar import MOST_HARMONICS, SMOOTH_HARMONICS, Calendar, decimal_year, year_of

# The last harmonic of each seasonal group. The trend follows those that the input fields have too.
GROUPS = ("bias", 1, 2, SMOOTH_HARMONICS, "trend", 8, 16, MOST_HARMONICS, "ramps")
OCTAVES = [group for group in GROUPS if isinstance(group, int)]
DRIFT = {"trend", "ramps"}
COLLINEAR = 0.01  # the mean square under which the starts cannot tell a term from those before it
LARGEST_SIGNAL = 1e9
REGION = 3.0  # places
FEW_LEADS = 8
FEW_STARTS = 20  # after so many, a cell's own spread counts as much as the median one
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

    def __init__(self, calendar: Calendar, dates: np.ndarray, size: int, fitted: np.ndarray | None = None) -> None:
        """From the first `size` terms, over the `fitted` dates or else all."""
        fitted = np.ones(len(dates), bool) if fitted is None else fitted
        calendar = calendar.model_copy(update={"years": np.unique(year_of(dates[fitted])).tolist()})
        of_dates = calendar.terms(dates)[:, :size]
        terms = of_dates[fitted]
        waves = [OCTAVES[np.searchsorted(OCTAVES, harmonic)] for harmonic in range(1, calendar.harmonics + 1)]
        names = ["bias", *["trend"] * calendar.trend, *np.repeat(waves, 2).tolist(), *["ramps"] * calendar.ramps]
        of_terms = np.zeros((size, 0))
        groups, expected = list[int](), list[float]()
        for number, group in enumerate(GROUPS):
            own = np.eye(size)[:, [name == group for name in names[:size]]]
            own -= of_terms @ ((terms @ of_terms).T @ (terms @ own))
            if group == "ramps" and own.size:  # they must bring no slope of their own beyond the record
                own += np.outer(calendar.levelled_trend() - np.eye(size)[1], own[1])
            _, lengths, directions = np.linalg.svd(terms @ own, full_matrices=False)
            count = int(np.sum(lengths**2 > COLLINEAR * len(terms)))
            of_terms = np.hstack([of_terms, own @ directions[:count].T / lengths[:count]])
            groups += [number] * count
            # The ramps are the steps of a random walk, whose quick modes are smaller than its slow ones.
            squares = lengths[:count] ** 2 if group == "ramps" else np.ones(count)
            expected += (squares * count / squares.sum()).tolist()
        self._expected = torch.tensor(expected, dtype=torch.float64)
        self.of_terms = torch.tensor(of_terms)  # (term, mode)
        self.values = torch.tensor(of_dates @ of_terms)  # (date, mode)
        self.groups = torch.tensor(groups)  # (mode): its position in GROUPS
        self.in_group = (self.groups[:, None] == torch.arange(len(GROUPS))).double()

    def each(self, signal: Tensor) -> Tensor:
        """The (band, mode) signal, from that of each (band, group)."""
        return signal[:, self.groups] * self._expected


class LeastSquares:
    """The sums that give each cell's coefficients of the modes. Any values may be missing."""

    def __init__(self, modes: Modes, shape: tuple[int, ...]) -> None:
        self.modes = modes
        self._shape = shape
        self._products = torch.zeros(len(modes.groups), *shape, dtype=torch.float64).flatten(1)
        self._squares, self._count = torch.zeros(2, self._products.shape[1], dtype=torch.float64)
        self._gaps: dict[int, np.ndarray] = {}

    def add(self, numbers: np.ndarray, ensembles: Iterable[Tensor]) -> None:
        """Those starts' members, as (start, member, ...) in one or more parts."""
        count, total, squares = torch.zeros(3, len(numbers), len(self._count), dtype=torch.float64)
        for members in ensembles:
            # About their own mean, float32 is enough for the squares.
            present = (~members.isnan()).sum(1).flatten(1)
            mean = members.nanmean(1, keepdim=True).nan_to_num_()
            squares += (members - mean).square_().nansum(1).flatten(1)
            mean = mean.flatten(1).double()
            count += present
            total += present * mean
            squares += present * mean.square()
        missing = count == 0
        self._products.addmm_(self.modes.values[numbers].T, total / count.clamp(min=1))
        self._squares += (squares / count.clamp(min=1)).sum(0)
        self._count += (~missing).sum(0)
        if missing.any():
            self._gaps.update(zip(numbers.tolist(), np.packbits(missing.cpu().numpy(), axis=1), strict=True))

    def solve(self, data: TrainingData) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients (mode, ...), the share of starts with a value, and the variance about the fit."""
        coefficients, squares, count = map(data.total, (self._products, self._squares, self._count))
        values = self.modes.values
        size = len(coefficients)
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
        return torch.einsum("tm,ml...->lt...", self.modes.of_terms, coefficients).float()


def among(groups: Set) -> Tensor:
    return torch.tensor([group in groups for group in GROUPS])


def shrinkage(signal: Tensor) -> Tensor:
    return signal / (1 + signal)


def shrunk(coefficients: Tensor, share: Tensor, signal: Tensor, places: Places) -> Tensor:
    """Shrinks each mode in place, by its (band, mode) `signal`. A cell without values borrows all, or gets zero."""
    is_served = (share > 0) | bool(places.borrowed_cases)
    for maps, of_bands in zip(coefficients, signal.T[..., None, None, None], strict=True):
        bands = lead_bands(spatial_bands(maps.where(share > 0, torch.nan), share, places).nan_to_num_())
        broad = 2 * len(bands) // 3
        # A cell with fewer values than is usual shows less of what it has of its own.
        of_cells = [*of_bands[:broad], *of_bands[broad:] * share / share[share > 0].mean()]
        maps[:] = is_served * sum(band * shrinkage(own) for band, own in zip(bands, of_cells, strict=True))
    return coefficients


class Series:
    """A sample of the ensemble mean or of its error, from which a climatology's groups are chosen."""

    def __init__(self, modes: Callable[[np.ndarray], Modes], spatial: Tensor, area: Tensor, evidence: Evidence) -> None:
        """`modes` gives those over some of the starts. `spatial` bands are (start, band, lead, 1, place)."""
        self._modes_over = modes
        self._evidence = evidence
        known = ~spatial[:, -1].isnan()
        filled = spatial.double().where(known[:, None], spatial.nanmean(0)).nan_to_num()
        bands = lead_bands(filled.transpose(0, 1))
        # Squared errors over their root weigh the cells as the CRPS does. A few starts cannot tell a cell's own root.
        spread = bands.sum(0).std(0, correction=0)
        spread = spread.median().lerp(spread, len(known) / (len(known) + FEW_STARTS))
        self._weights = (known * area / (spread + spread.median()).clamp(min=1e-12)).flatten(1)
        self._share = known.flatten(1).double().mean(0).clamp(min=1e-9)
        self._bands = bands.flatten(2)  # (band, start, cell)
        self._held_out = bands.new_zeros(len(GROUPS), *self._weights.shape)
        for fold in evidence.in_fold:
            self._held_out[:, fold] = self._foretold(fold)

    def _fit(self, starts: np.ndarray) -> tuple[Modes, Tensor, Tensor]:
        """The modes over these starts, their coefficients (band, mode, cell), and the signal (band, group)."""
        modes = self._modes_over(starts)
        bands = self._bands[:, starts]
        years = self._evidence.years[starts]
        values = modes.values[starts]
        weights = self._weights.mean(0)
        coefficients = values.T @ bands
        residuals = (bands - values @ coefficients) / self._share
        scatter = torch.zeros_like(coefficients[..., 0])
        freedom = torch.ones_like(values[0])  # the share of the scatter that the fit leaves
        for year in (years == number for number in np.unique(years)):
            scatter += (values[year].T @ residuals[:, year]).square() @ weights
            freedom -= (values[year].T @ values[year]).square().sum(1)
        size, scatter = (squares @ modes.in_group for squares in (coefficients.square() @ weights, scatter))
        variance = scatter * modes.in_group.sum(0) / (freedom @ modes.in_group).clamp(min=1e-9)
        return modes, coefficients, (size / variance - 1).nan_to_num().clamp(0, LARGEST_SIGNAL)

    def _foretold(self, starts: np.ndarray) -> Tensor:
        """What each group gives these starts when it is fitted and shrunk on the others, as (group, start, cell)."""
        modes, coefficients, signal = self._fit(starts if starts.all() else ~starts)
        kept = (shrinkage(modes.each(signal))[..., None] * coefficients).sum(0)
        return (modes.values[starts] * modes.in_group.T[:, None]) @ kept

    @cached_property
    def _of_later_years(self) -> list[tuple[np.ndarray, Tensor]]:
        """For some early ends of the record: the starts after that end, and what the groups foretell of them."""
        folds = self._evidence.folds
        ends = range(folds.max() // 2 + 1, folds.max() + 1)
        return [(folds >= end, self._foretold(folds >= end)) for end in ends]

    def held_out(self, groups: Set) -> Tensor:
        """The climatology (start, cell) that each start gets from the other folds."""
        return self._held_out[among(groups)].sum(0)

    def _squared_errors(self, climatology: Tensor, starts: np.ndarray | slice = slice(None)) -> np.ndarray:
        return (self._weights[starts] * (self._bands[:, starts].sum(0) - climatology).square()).sum(1).cpu().numpy()

    def _errors(self, groups: Set) -> np.ndarray:
        return self._squared_errors(self.held_out(groups))

    def _later_errors(self, groups: Set) -> np.ndarray:
        errors = np.zeros(len(self._weights))
        for later, parts in self._of_later_years:
            errors[later] += self._squared_errors(parts[among(groups)].sum(0), later)
        return errors

    def with_season(self, groups: Set) -> Set:
        """And with the harmonics up to the last octave that clearly gains. The annual cycle needs no evidence."""
        groups = groups | {OCTAVES[0]}
        for last in range(2, len(OCTAVES) + 1):
            groups = self._evidence.choose("season", groups, [groups | {*OCTAVES[:last]}], self._errors)
        return groups

    def groups_of_bias(self) -> Set:
        """A trend goes on beyond the record, so it must also foretell later years. The ramps stay level there."""
        drifting = self.with_season({"bias", *DRIFT})
        choose = self._evidence.choose
        level = choose("bias", set(), [drifting - DRIFT], self._errors)
        drifts = [drifting - {"ramps"}, drifting]
        if choose("drift", level, drifts, self._errors) is level:
            return level
        return level if choose("lasting drift", level, drifts, self._later_errors) is level else drifting

    def signal(self, groups: Set) -> tuple[Tensor, Tensor]:
        """That of each (band, group) over all starts, and the share of each group that it keeps."""
        modes, coefficients, signal = self._fit(np.ones(len(self._weights), bool))
        signal *= among(groups)
        size = coefficients.square() @ self._weights.mean(0) @ modes.in_group
        return signal, ((size * shrinkage(signal)).sum(0) / size.sum(0)).nan_to_num()

    def error_growth(self, groups: Set, dates: np.ndarray) -> float:
        """The share by which squared errors grow with each year beyond the record."""
        usual = self._errors(groups)
        years = decimal_year(dates)
        excess = self._later_errors(groups).sum()
        distance = 0.0
        for later, _ in self._of_later_years:
            excess -= usual[later].sum()
            distance += usual.mean() * (years[later] - years[~later].max()).sum()
        return max(0.0, excess / distance) if distance else 0.0
