"""The audit's scores against the size of the ensemble."""

from pathlib import Path
from typing import Any

import numpy as np

from poet_hpc.reports.figures import style

TITLES = {
    "independent": "The model is independent of ensemble size",
    "honest": "The model depends on ensemble size, honestly",
    "unreliable": "The model depends on ensemble size, and is not reliable",
    "trap": "The model depends on ensemble size, and its aCRPS is not fair",
}
SIZE_NAMES = {"members": "Members given to the model", "draws": "Draws of the single forecast"}


def draw_audit(result: dict[str, Any], path: Path) -> None:
    by_size, units = result["sizes"], result["units"]
    sizes = np.array([one["members"] for one in by_size])
    titles = {
        "acrps": style.with_units("aCRPS", units),
        "acrps_change": style.with_units(f"aCRPS minus that of {sizes[-1]}", units),
        "crps": style.with_units("CRPS", units),
        "spread_error": "Spread/error",
    }
    figure, axes = style.panels(len(titles), len(titles), 3.2)
    for axis, (name, title) in zip(axes, titles.items(), strict=True):
        bounds = np.array([one["intervals"][name] or [None, None] for one in by_size], float)
        style.plot_with_bars(axis, sizes, np.array([one[name] for one in by_size], float), bounds, style.line_style(0))
        axis.set(xscale="log", xlabel=SIZE_NAMES[result["sizes_count"]])
        axis.set_xticks(sizes, map(str, sizes))
        axis.set_xticks([], minor=True)
        axis.set_title(title, loc="left", fontsize=11)
    # On the scale of aCRPS itself, so that a negligible change looks negligible.
    half = max(np.ptp(axes[0].get_ylim()) / 2, *np.abs(axes[1].get_ylim()))
    axes[1].set_ylim(-half, half)
    axes[1].axhline(0, color="0.6", linewidth=1, zorder=0)
    style.ratio_axis(axes[-1])
    figure.suptitle(TITLES[result["outcome"]])
    style.save(figure, path)
