"""The paper's table 1 and figure 2."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from poet_hpc.files import write_text
from poet_hpc.idealized.gaussian import LOSSES, GaussianEnsemble
from poet_hpc.progress import track
from poet_hpc.reports import COLOURS, GREY, add_legend, panels, save

PAPER_SIZES = (3, 10, 50, 100, 1000)
MEMBER_NOISE = {"reliable": 1.0, "under-dispersive": 0.5}
SAMPLES = 10
VALUES_PER_SAMPLE = 40_000
MIN_CASES_PER_SAMPLE = 250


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
        mean, error = optima.mean(axis=0), optima.std(axis=0, ddof=1) / np.sqrt(SAMPLES)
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
