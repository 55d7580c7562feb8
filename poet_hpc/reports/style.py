"""What all figures share. They are drawn without pyplot, so they need no display and keep no global state."""

import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from poet_hpc.files import atomic

# Okabe and Ito's colours, which colour-blind readers can tell apart, without the yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dv<P>X*h"
DASHES = ("-", "--", ":", "-.")
GREY = "#444444"
WIDTH = 11.0
DPI = 120
MOST_BARS = 15  # beyond this, intervals are a band


def plain(text: object, width: int = 60) -> str:
    """A user's text, wrapped, as matplotlib shows it literally."""
    return textwrap.fill(str(text), width, max_lines=3, placeholder="...").replace("$", r"\$")


def with_units(name: str, units: str) -> str:
    return f"{name} ({plain(units)})" if units not in ("", "1") else name


def lead_axis(scores: xr.Dataset) -> tuple[np.ndarray, str]:
    """The leads in the largest unit that makes them whole numbers, and the axis's name."""
    leads = scores["lead"].values
    units = scores["lead"].attrs.get("units", "")
    for name, hours in {"weeks": 168, "days": 24}.items():
        if units == "hours" and not (leads % hours).any():
            return leads / hours, f"Lead ({name})"
    return leads, with_units("Lead", units)


def leading_forecasts(scores: xr.Dataset, most: int) -> list[str]:
    """The labels for a figure that has room for only so many: the first ones, and the reference."""
    labels = [str(label) for label in scores["forecast"].values]
    reference = scores.attrs.get("reference")
    return [*labels[: most - 1], reference] if reference in labels[most:] else labels[:most]


def ratio_axis(axis: Axes, which: str = "y") -> None:
    """Mark the ideal of 1. Ratios that range widely get a log scale, on which half is as far off as double."""
    (axis.axhline if which == "y" else axis.axvline)(1, color="0.6", linewidth=1, zorder=0)
    low, high = getattr(axis.dataLim, f"interval{which}")
    if 0 < 3 * low < high:
        axis.set(**{f"{which}scale": "log"})
        steps = (1, 1.5, 2, 3, 5, 7) if high < 8 * low else (1, 2, 5) if high < 300 * low else (1,)
        ticks = getattr(axis, f"{which}axis")
        ticks.set_major_locator(FixedLocator([step * 10.0**power for power in range(-9, 9) for step in steps]))
        ticks.set_major_formatter("{x:g}")
        ticks.set_minor_locator(NullLocator())
    elif high - low < 0.2:
        axis.set(**{f"{which}lim": (min(low - 0.01, 0.89), max(high + 0.01, 1.11))})


def plot_with_bars(axis: Axes, x: np.ndarray, y: np.ndarray, bounds: np.ndarray | None, style: dict[str, Any]) -> Any:
    """A percentile interval need not hold its estimate, so the bars are drawn by themselves."""
    if bounds is not None and len(x) > MOST_BARS:
        axis.fill_between(x, bounds[:, 0], bounds[:, 1], color=style["color"], alpha=0.2, linewidth=0)
    elif bounds is not None:
        axis.vlines(x, *bounds.T, color=style["color"], linewidth=1.2)
    return axis.plot(x, y, markersize=4.5, markevery=-(-len(x) // MOST_BARS), linewidth=1.2, **style)[0]


def line_style(position: int) -> dict[str, Any]:
    """Colour is never the only thing that tells two lines apart."""
    return {
        "color": COLOURS[position % len(COLOURS)],
        "marker": MARKERS[position % len(MARKERS)],
        "linestyle": DASHES[position // len(COLOURS) % len(DASHES)],
    }


def panels(count: int, columns: int, height: float, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height` inches high."""
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(WIDTH, rows * height), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False, sharey=sharey)))
    for unused in axes[count:]:
        unused.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=9)
    return figure, axes[:count]


def add_legend(figure: Figure, handles: dict[str, Any]) -> None:
    """Below the panels, which keep their size however long the legend is."""
    labels = [plain(label, 45) for label in handles]
    longest = max(len(line) for label in labels for line in label.splitlines() or [""])
    columns = max(1, min(len(labels), 130 // (longest + 9)))
    lines = max(label.count("\n") + 1 for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.22 * lines * math.ceil(len(labels) / columns))
    legend_on(figure, handles, 45, loc="outside lower center", ncols=columns)


def legend_on(parent: Figure | Axes, handles: dict[str, Any], width: int, **placing: Any) -> None:
    legend = parent.legend(list(handles.values()), ["-"] * len(handles), frameon=False, fontsize=9, **placing)
    # Set afterwards, because matplotlib drops the entries whose labels start with an underscore.
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set_text(plain(label, width))


def save(figure: Figure, path: Path) -> Path:
    with atomic(path) as draft:
        figure.set_dpi(DPI)
        FigureCanvasAgg(figure).print_png(draft)  # savefig would draw it twice
    return path
