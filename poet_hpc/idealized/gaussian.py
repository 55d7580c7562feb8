"""The paper's Gaussian example, with its table 1 and figure 2.

Members are s + n_k and the observation is s + e. Members are calibrated as a + b <x> + c (x_k - <x>).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import pi, sqrt
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.files import write_text
from poet_hpc.progress import track
from poet_hpc.reports import COLOURS, GREY, add_legend, panels, save

Loss = Literal["crps", "acrps"]
LOSSES: tuple[Loss, ...] = ("crps", "acrps")

PAPER_SIZES = (3, 10, 50, 100, 1000)
MEMBER_NOISE = {"reliable": 1.0, "under-dispersive": 0.5}
SAMPLES = 10
VALUES_PER_SAMPLE = 40_000
MIN_CASES_PER_SAMPLE = 250


@dataclass(frozen=True)
class GaussianEnsemble:
    """N members, and the standard deviations of the signal, of a member's noise and of the observation's noise."""

    members: int
    sigma_s: float = 1.0
    alpha: float = 1.0
    beta: float = 1.0

    def optimum(self, loss: Loss) -> tuple[float, float]:
        """The b and c that minimise the expected loss; a is 0.

        b = N sigma_s^2 / (N sigma_s^2 + alpha^2), and c is (error of the mean) / alpha times sqrt(N / (N + 1)) for
        CRPS, or N / sqrt((N - 1)(N - 2)) for aCRPS.
        """
        self._require_minimum(loss)
        n = self.members
        b = n * self.sigma_s**2 / (n * self.sigma_s**2 + self.alpha**2)
        factor = sqrt(n / (n + 1)) if loss == "crps" else n / sqrt((n - 1) * (n - 2))
        return b, factor * sqrt(self._error_variance(b)) / self.alpha

    def expected(self, b: float, c: float) -> dict[str, float]:
        """Spread/error, Var(member) / Var(observation), CRPS and aCRPS after calibration."""
        n = self.members
        spread = abs(c) * self.alpha
        scatter = (n - 1) / n * spread**2
        distance = sqrt(2 / pi * (self._error_variance(b) + scatter))
        member_variance = b**2 * (self.sigma_s**2 + self.alpha**2 / n) + scatter
        return {
            "spread_error": spread * sqrt((n + 1) / n / self._error_variance(b)),
            "variance_ratio": member_variance / (self.sigma_s**2 + self.beta**2),
            "crps": distance - (n - 1) / n * spread / sqrt(pi),
            "acrps": distance - spread / sqrt(pi),
        }

    def sample(self, cases: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Members (member, case) and observations (case)."""
        signal = random.normal(0, self.sigma_s, cases)
        return signal + random.normal(0, self.alpha, (self.members, cases)), signal + random.normal(0, self.beta, cases)

    def sampled_optimum(self, loss: Loss, cases: int, random: np.random.Generator) -> np.ndarray:
        """The a, b and c that minimise the mean loss of random cases, found without the closed forms."""
        self._require_minimum(loss)
        members, observed = self.sample(cases, random)
        n = self.members
        mean = members.mean(axis=0)
        deviations = members - mean
        # The loss's second term is c times its value for the raw members.
        pair_sum = np.arange(1 - n, n, 2) @ np.sort(members, axis=0).mean(axis=1)
        pair_term = pair_sum / (n * n if loss == "crps" else n * (n - 1))

        def value_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            a, b, c = parameters
            errors = c * deviations + (a + b * mean - observed)
            signs = np.sign(errors)
            by_case = signs.mean(axis=0)
            gradient = by_case.mean(), by_case @ mean / cases, np.vdot(signs, deviations) / signs.size - pair_term
            return np.vdot(signs, errors) / signs.size - c * pair_term, np.array(gradient)

        bounds = [(None, None), (None, None), (0, None)]
        return minimize(value_and_gradient, [0, 1, 1], jac=True, bounds=bounds, options={"ftol": 1e-8}).x

    def _error_variance(self, b: float) -> float:
        return (1 - b) ** 2 * self.sigma_s**2 + self.beta**2 + b**2 * self.alpha**2 / self.members

    def _require_minimum(self, loss: Loss) -> None:
        if loss not in LOSSES:
            raise UserError(f"'{loss}' is not a loss. {did_you_mean(loss, LOSSES)}")
        if loss == "acrps" and self.members < 3:
            raise UserError(
                f"aCRPS has no minimum for N = {self.members}: with two members it keeps falling as the calibration "
                "pushes them apart, and with one it is undefined. Use at least 3 members."
            )
        if self.members < 2:
            raise UserError(f"An ensemble of {self.members} has no spread to calibrate. Use at least 2 members.")


def closed_forms(sizes: Sequence[int] = PAPER_SIZES) -> pd.DataFrame:
    """Table 1: a row for each raw forecast, minimised loss and ensemble size."""
    rows = []
    for forecast, alpha in MEMBER_NOISE.items():
        for loss in LOSSES:
            for size in sizes:
                ensemble = GaussianEnsemble(size, alpha=alpha)
                b, c = ensemble.optimum(loss)
                rows.append({"forecast": forecast, "loss": loss, "N": size, "b": b, "c": c, **ensemble.expected(b, c)})
    return pd.DataFrame(rows)


def with_sampled_optima(table: pd.DataFrame, seed: int = 0) -> pd.DataFrame:
    """Add the mean and standard error of the optima of independent samples."""
    random = np.random.default_rng(seed)
    rows = []
    for row in track(table.to_dict("records"), "Minimising on samples", len(table)):
        ensemble = GaussianEnsemble(row["N"], alpha=MEMBER_NOISE[row["forecast"]])
        cases = max(MIN_CASES_PER_SAMPLE, VALUES_PER_SAMPLE // row["N"])
        optima = np.array([ensemble.sampled_optimum(row["loss"], cases, random)[1:] for _ in range(SAMPLES)])
        mean = optima.mean(axis=0)
        error = optima.std(axis=0, ddof=1) / np.sqrt(SAMPLES)
        rows.append({"b_sampled": mean[0], "b_error": error[0], "c_sampled": mean[1], "c_error": error[1]})
    return table.join(pd.DataFrame(rows, table.index))


def as_text(table: pd.DataFrame) -> str:
    parts = []
    for (forecast, loss), rows in table.groupby(["forecast", "loss"], sort=False):
        shown = rows.iloc[:, 2:].to_string(index=False, float_format="{:.4f}".format)
        name = {"crps": "CRPS", "acrps": "aCRPS"}[loss]
        parts.append(
            f"{forecast.capitalize()} forecast (alpha = {MEMBER_NOISE[forecast]:g}), minimising {name}\n{shown}"
        )
    return "\n\n".join(parts)


def write_table_and_figure(table: pd.DataFrame, out: Path) -> None:
    write_text(out / "table1.csv", table.to_csv(index=False, float_format="%.6f", lineterminator="\n"))
    signals = np.linspace(0, 3, 151)
    crps, acrps = (np.array([GaussianEnsemble(10, s).optimum(loss) for s in signals]).T for loss in LOSSES)
    figure, (axis,) = panels(1, 1, 4.0)
    figure.set_figwidth(8)
    handles = {
        "b, either loss": axis.plot(signals, crps[0], color=COLOURS[2])[0],
        "c, minimising CRPS": axis.plot(signals, crps[1], color=COLOURS[0], linestyle="--")[0],
        "c, minimising aCRPS": axis.plot(signals, acrps[1], color=COLOURS[1], linestyle="-.")[0],
        "no change": axis.axhline(1, color=GREY, linewidth=0.8, linestyle=":"),
    }
    axis.set(xlabel=r"Signal $\sigma_s$, in units of the noise $\alpha = \beta$", ylabel="Optimal parameter")
    axis.set_title("Calibrating 10 members that were already reliable", loc="left", fontsize=11)
    add_legend(figure, handles)
    save(figure, out / "figure2.png")
