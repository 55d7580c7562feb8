"""Validation scores against training epoch: the paper's figure 3."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from poet_hpc.reports.figures.style import GREY, add_legend, line_style, panels, ratio_axis, save, with_units

TITLES = {"acrps": "aCRPS", "spread": "Spread", "rmse": "RMSE of the ensemble mean", "spread_error": "Spread/error"}


def plot_training_curves(histories: Mapping[str, Sequence[Mapping[str, Any]]], path: Path, units: str) -> None:
    """Draw each run's lines of metrics.jsonl, beside the raw forecast's scores."""
    figure, axes = panels(len(TITLES), 2, 2.7)
    handles = {}
    for axis, (metric, title) in zip(axes, TITLES.items(), strict=True):
        drawn = []
        for position, (label, history) in enumerate(histories.items()):
            for key, name in ((f"valid/{metric}", label), (f"raw/{metric}", "raw forecast")):
                lines = [line for line in history if line.get(key) is not None]
                if not lines:
                    continue
                epochs, values = (np.array([line[column] for line in lines], float) for column in ("epoch", key))
                drawn.extend(values[np.isfinite(values)])
                if key.startswith("raw"):
                    handles[name] = axis.axhline(values[-1], color=GREY, linestyle="--", linewidth=1)
                else:
                    every = max(1, len(lines) // 8)
                    (handles[name],) = axis.plot(epochs, values, markevery=every, markersize=4, **line_style(position))
        if metric == "spread_error":
            ratio_axis(axis)
        elif drawn and 0 < 20 * min(drawn) < max(drawn):
            # An ensemble transformer trained on few members can reach many times the others' spread.
            axis.set_yscale("log")
            axis.yaxis.set_major_formatter("{x:g}")
        axis.set_title(title if metric == "spread_error" else with_units(title, units), loc="left", fontsize=11)
        axis.set_xlabel("Epoch")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if handles:
        add_legend(figure, dict(sorted(handles.items(), key=lambda item: item[0] == "raw forecast")))
    save(figure, path)
