"""How much of each term a climatology can afford, judged by leaving whole years out."""

from collections.abc import Sequence

import numpy as np

from poet_hpc.models.statistics.calendar import Calendar, decimal_year, year_of

MAX_FOLDS = 12
MAX_GROWTH = 0.2
# Penalties, as multiples of the number of starts: 0 keeps a term, 1 about halves it, _OFF removes it.
_OFF = 1e9
_CONSTANT = (0.0, 0.3, 1.0, 3.0, _OFF)
_TREND = (0.0, _OFF)
_ROUGHNESS = (1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 1.0, _OFF)  # times a harmonic's order to the fourth
_WANDER = (_OFF, 1.0, 0.3, 0.1, 0.03)


def _without_gaps(series: np.ndarray) -> np.ndarray:
    series = series[:, ~np.isnan(series).all(axis=0)].astype(np.float64)
    return np.where(np.isnan(series), np.nanmean(series, axis=0), series)


def choose_penalties(
    calendar: Calendar, init_times: np.ndarray, series: np.ndarray, is_bias: bool
) -> tuple[np.ndarray, float]:
    """The ridge penalty of each term that best predicts left-out `series` (start, sample of points and leads).

    Only a bias has ramps, and only its constant and trend may go: a forecast that has no bias is then left alone.
    Also returns how much larger the mean squared error is than within the training years.
    """
    count, ramps = len(init_times), calendar.ramps * is_bias
    terms = calendar.terms(init_times)[:, : calendar.size + ramps]
    orders = np.repeat(np.arange(1, calendar.harmonics + 1), 2)
    choices: list[Sequence[float]] = [
        _CONSTANT if is_bias else [0.0],
        _TREND if is_bias else [0.0],
        _ROUGHNESS,
        _WANDER,
        range(calendar.harmonics, -1, -1),
    ]
    chosen = [options[0] for options in choices]

    def penalties(constant: float, trend: float, roughness: float, wander: float, highest: float) -> np.ndarray:
        waves = np.where(orders <= highest, roughness * orders**4, _OFF)
        return count * np.array([constant, *[trend] * calendar.trend, *waves, *[wander] * ramps])

    series = _without_gaps(series)
    if count < 2 or not series.size:
        return penalties(*chosen), 1.0
    series = series if is_bias else series - series.mean(axis=0)

    _, years = np.unique(year_of(init_times), return_inverse=True)
    fold_of = (years if years.max() >= 2 else np.arange(count)) % MAX_FOLDS
    folds = [fold_of == fold for fold in np.unique(fold_of)]
    grams = np.array([terms[fold].T @ terms[fold] for fold in folds])
    products = np.array([terms[fold].T @ series[fold] for fold in folds])
    total = np.square(series).sum()

    def squared_error(fitted_on: tuple[np.ndarray, np.ndarray], penalty: np.ndarray) -> float:
        coefficients = np.linalg.inv(fitted_on[0] + np.diag(penalty)) @ fitted_on[1]
        return total + (coefficients * (grams @ coefficients - 2 * products)).sum()

    all_starts = grams.sum(0), products.sum(0)
    others = all_starts[0] - grams, all_starts[1] - products
    # The ramps come last. Between training years they could stand in for the trend, but they do not extrapolate.
    for which in (4, 2, 1, 0, 4, 2, 1, 0, 3):
        trials = [[*chosen[:which], option, *chosen[which + 1 :]] for option in choices[which]]
        chosen = min(trials, key=lambda trial: squared_error(others, penalties(*trial)))
    best = penalties(*chosen)
    return best, float(np.clip(squared_error(others, best) / max(squared_error(all_starts, best), 1e-30), 1, 4))


def error_growth(
    calendar: Calendar, init_times: np.ndarray, errors: np.ndarray, penalty: np.ndarray, inflation: float
) -> float:
    """The share by which squared errors grow with each year beyond the record, found by ending the record early."""
    terms, errors, years = calendar.terms(init_times), _without_gaps(errors), decimal_year(init_times)
    if not (calendar.trend and errors.size):
        return 0.0

    def squared_errors(known: np.ndarray) -> np.ndarray:
        gram = terms[known].T @ terms[known] + np.diag(penalty * known.mean())
        return np.square(errors - terms @ np.linalg.lstsq(gram, terms[known].T @ errors[known])[0]).mean(axis=1)

    usual = max(inflation * squared_errors(np.ones(len(years), bool)).mean(), 1e-30)
    excess = distance = 0.0
    for end in np.array(calendar.years[len(calendar.years) // 2 : -1]) + 1:
        later = years >= end
        excess += (squared_errors(~later)[later] / usual - 1).sum()
        distance += (years[later] - end).sum()
    return float(np.clip(excess / distance, 0, MAX_GROWTH))
