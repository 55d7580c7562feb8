"""The members at one place, lead by lead, over the observed climate."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from poet_hpc.reports.figures.style import COLOURS, plain, with_units
from poet_hpc.reports.outlook.labels import Shown, capitalised

FORECAST, RAW = COLOURS[:2]
RANGE, MIDDLE = "#ececec", "#c9c9c9"
MOST_TICKS = 6


def _members(axis: Axes, values: np.ndarray, colour: str, side: float) -> Line2D:
    """Draw (lead, member) and their median. At a lone lead they are dots, to one `side` of the middle."""
    leads, size = values.shape
    if leads == 1:
        # The golden ratio scatters the dots evenly, and the same way each time.
        axis.plot(
            side + 0.24 * (np.arange(size) * 0.618 % 1 - 0.5), values[0], "o", color=colour, ms=4, alpha=0.6, mew=0
        )
        return axis.plot([side - 0.16, side + 0.16], [np.median(values)] * 2, color=colour, linewidth=2.2)[0]
    axis.plot(values, color=colour, linewidth=0.6, alpha=float(np.clip(3 / size**0.6, 0.15, 0.6)))
    style = {"linestyle": "--"} if colour == RAW else {}
    return axis.plot(np.median(values, axis=1), color=colour, linewidth=2.2, zorder=3, **style)[0]  # type: ignore[arg-type]


def _in_lines(period: str) -> str:
    return period.replace(" to ", " to\n").replace("until ", "until\n").replace(", ", "\n")


def draw_plume(plume: xr.Dataset, shown: Shown, periods: list[str], limits_name: str, origin: str) -> Figure:
    """`plume` has members, observed years, the categories' limits and perhaps raw members, each by lead."""
    figure = Figure(figsize=(5.2, 4.1), layout="constrained")
    axis = figure.add_subplot()
    leads = np.arange(len(periods))
    observed = shown(plume["observed"].values)
    limits = shown(plume["limit"].values)
    lowest, highest = np.fmin.reduce(observed, axis=1), np.fmax.reduce(observed, axis=1)
    width = 0.9 if len(leads) <= 16 else 1
    axis.bar(leads, highest - lowest, width, lowest, color=RANGE)
    if limits_name == "near normal":
        axis.bar(leads, limits[:, 1] - limits[:, 0], width, limits[:, 0], color=MIDDLE)
        marks: Patch | Line2D = Patch(color=MIDDLE)
    else:
        for limit in limits.T:
            axis.hlines(limit, leads - width / 2, leads + width / 2, color="0.25", linewidth=1)
        marks = Line2D([], [], color="0.25", linewidth=1)

    handles: dict[str, Patch | Line2D] = {}
    has_raw = "raw" in plume
    if has_raw:
        raw_name = "raw members and median" if plume.sizes["raw_member"] > 1 else "raw forecast"
        handles[raw_name] = _members(axis, shown(plume["raw"].values), RAW, -0.2)
    name = "corrected members and median" if has_raw else "members and median"
    handles[name] = _members(axis, shown(plume["members"].values), FORECAST, 0.2 * has_raw)
    handles |= {"range of the observed " + plume.attrs.get("sampled", "years"): Patch(color=RANGE), limits_name: marks}

    step = -(-len(leads) // MOST_TICKS)
    axis.set_xticks(leads[::step], [_in_lines(period) for period in periods[::step]])
    axis.use_sticky_edges = False
    axis.margins(x=0.01, y=0.05)
    axis.set_ylabel(with_units(plain(capitalised(shown.name), 45), shown.units), fontsize=9.5)
    axis.set_xlabel(plain(origin, 80), fontsize=7.5, color="0.3")
    axis.set_title(plain(plume.attrs["name"], 42), loc="left", fontsize=11, weight="bold")
    axis.tick_params(labelsize=9)
    axis.spines[["top", "right"]].set_visible(False)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=2, frameon=False, fontsize=8.5)
    return figure
