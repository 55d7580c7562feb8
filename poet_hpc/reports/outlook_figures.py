"""An outlook's maps and plumes. Each carries its own title, key and origin, so that it can be passed on alone."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from poet_hpc.fields.forecast_arrays import grid_of
from poet_hpc.fields.grids import Grid, is_global
from poet_hpc.fields.stations import StationRow
from poet_hpc.reports.maps import coastlines, degrees_label, draw_dots, edges_of
from poet_hpc.reports.style import COLOURS, plain, with_units
from poet_hpc.reports.wording import Shown, capitalised

# Sizes in inches. A map is narrow enough that its text can be read when it fills a phone's width.
WIDTH = 4.6
LEFT, RIGHT, ABOVE, BELOW = 0.48, 0.14, 0.56, 1.24  # the margins
ATLANTIC = -25  # where a global map is cut, so that no continent is, nor the Pacific
CHANCE_STEPS = (40, 50, 60, 70)  # in per cent. Under the first, no category is favoured
BLUES = ("#c6dbef", "#82badb", "#3b8bc2", "#08519c")
REDS = ("#fee08b", "#fdae61", "#f0623c", "#b2182b")
BROWNS = ("#f6e8c3", "#dfc27d", "#bf812d", "#7f4909")
GREENS = ("#c7eae5", "#80cdc1", "#35978f", "#01665e")
LIMES = ("#e3f2cf", "#b8e186", "#7fbc41", "#4d9221")
PURPLES = ("#e0dfee", "#bcbddc", "#9490c2", "#6a51a3")
NO_STATION_DATA: dict[str, Any] = {"marker": "x", "markersize": 3.5, "color": "0.55", "linestyle": "none"}
NO_SKILL = "#b9b9b9"
TIED = "#f6cfe0"
BLANK = "#ffffff"

FORECAST, UNCORRECTED = COLOURS[:2]
RANGE, MIDDLE = "#ececec", "#c9c9c9"
MOST_TICKS = 6


def tercile_colours(shown: Shown) -> tuple[tuple[str, ...], ...]:
    """Below, near and above normal, each from likely to very likely. Grey is kept for the lack of skill."""
    return (BROWNS, PURPLES, GREENS) if shown.is_wet else (BLUES, LIMES, REDS)


def favoured(probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most likely of (category, ...), and how many of CHANCE_STEPS it reaches: 0 where none stands out."""
    per_cent = np.round(100 * np.nan_to_num(probability).astype(float), 3)
    second, first = np.sort(per_cent, axis=0)[-2:]
    return per_cent.argmax(axis=0), np.digitize(first, CHANCE_STEPS) * (first > second)


@dataclass(frozen=True)
class Sheet:
    """What the maps of one lead share. `case` is outlook.nc at one start and lead."""

    case: xr.Dataset
    shown: Shown
    period: str
    origin: str
    outlines: list[tuple[float, float, float, float]]

    @property
    def covers(self) -> dict[str, tuple[str, np.ndarray]]:
        """Where the forecast is not drawn, by the reason: its colour and its points. Later ones lie on top."""
        covers = {}
        if "skill" in self.case:
            # Where the skill is unknown, none has been shown.
            covers["no skill"] = NO_SKILL, ~(self.case["skill"].values > 0) & self.case["anomaly"].notnull().values
        covers["too dry" if self.shown.is_wet else "no variation"] = TIED, self.case["tied"].values == 1
        return covers

    def most_likely(self) -> Figure:
        category, strength = favoured(self.case["probability"].values)
        ramps = tercile_colours(self.shown)
        colours = np.array([to_rgba_array([BLANK, *ramp]) for ramp in ramps])[category, strength]
        figure = self._draw(f"{capitalised(self.shown.name)}: most likely category", colours, ("none favoured",))
        for position, (ramp, name) in enumerate(zip(ramps, self.case["category_name"].values, strict=True)):
            steps = {number: f"{step}%" for number, step in enumerate(CHANCE_STEPS)}
            _key(figure, 0.06 + 0.31 * position, 0.28, to_rgba_array(ramp), steps, capitalised(str(name)))
        return figure

    def chance_of(self, category: int) -> Figure:
        one = self.case.isel(category=category)
        palette = colormaps["Purples"](np.linspace(0, 0.95, 10))
        title = f"Chance that {self.shown.name} is {one['category_name'].item()}"
        return self._in_steps(title, 100 * one["probability"].values, np.arange(0, 101, 10), palette, "Chance (%)")

    def anomaly(self, step: float) -> Figure:
        values = self.case["anomaly"].values * self.shown.scale
        title = f"{capitalised(self.shown.name)}: mean anomaly"
        key = "Ensemble mean minus the climate's mean"
        palette = _diverging("BrBG" if self.shown.is_wet else "RdBu_r")
        return self._in_steps(title, values, step * np.arange(-5, 6), palette, with_units(key, self.shown.units), True)

    def skill(self, title: str) -> Figure:
        values = self.case["skill"].values
        edges = np.array([-1, 0, 0.05, 0.1, 0.2, 0.3, 0.5, 1])
        palette = np.vstack([to_rgba(NO_SKILL), colormaps["YlGnBu"](np.linspace(0.1, 0.72, 6))])
        colours = palette[np.digitize(values, edges[1:-1], right=True)] * np.isfinite(values)[..., None]
        figure = self._draw(title, colours, is_covered=False)
        ticks = {position: f"{edge:g}" for position, edge in enumerate(edges) if position}
        _key(figure, 0.1, 0.8, palette, ticks, "Tercile skill score (0 is climatology, 1 is perfect)")
        return figure

    def _in_steps(
        self, title: str, values: np.ndarray, edges: np.ndarray, palette: np.ndarray, key: str, is_open: bool = False
    ) -> Figure:
        """Colours that change at `edges`. With `is_open`, the first and last have no outer limit."""
        figure = self._draw(title, palette[np.digitize(np.round(values, 9), edges[1:-1])])
        ticks = {position: f"{edge:g}" for position, edge in enumerate(edges)}
        _key(figure, 0.06, 0.88, palette, dict(list(ticks.items())[1:-1]) if is_open else ticks, key)
        return figure

    def _draw(self, title: str, colours: np.ndarray, blanks: tuple[str, ...] = (), is_covered: bool = True) -> Figure:
        """A map of (latitude, longitude, RGBA), with all but its colour key."""
        legend: dict[str, Patch | Line2D] = {name: Patch(facecolor=BLANK, edgecolor="0.5") for name in blanks}
        for reason, (colour, points) in self.covers.items() if is_covered else ():
            if points.any():
                colours[points] = to_rgba(colour)
                legend[reason] = Patch(facecolor=colour, edgecolor="0.5")
        colours[self.case["anomaly"].isnull().values] = 0
        grid = grid_of(self.case)
        figure, axis = _frame(grid, colours)
        if (colours[..., 3] == 0).any() and isinstance(grid, StationRow):
            legend["no data"] = Line2D([], [], **NO_STATION_DATA)
        elif (colours[..., 3] == 0).any():
            legend["no data"] = Patch(facecolor=BLANK, edgecolor="0.6", hatch="/////", linewidth=0.5)
        for south, north, west, east in self.outlines:
            marker = (
                {"marker": "o", "markerfacecolor": "none", "markersize": 12 if grid.has_holes else 6}
                if (south, west) == (north, east)
                else {}
            )
            for turn in (-360, 0, 360):
                x = np.array([west, east, east, west, west]) + turn
                axis.plot(x, [south, south, north, north, south], color="black", linewidth=1.1, **marker)  # type: ignore[arg-type]
        height = figure.get_figheight()
        margin = 0.1 / WIDTH
        fitting = min(10.5, 10.5 * 50 / len(title))
        figure.text(margin, 1 - 0.22 / height, plain(title, 200), fontsize=fitting, weight="bold")
        figure.text(margin, 1 - 0.43 / height, plain(self.period, 200), fontsize=10)
        origin = plain(self.origin, 200)
        figure.text(0.5, 0.08 / height, origin, fontsize=min(7.5, 560 / len(origin)), color="0.3", ha="center")
        placing: dict[str, Any] = {
            "loc": "center",
            "bbox_to_anchor": (0.5, 0.33 / height),
            "columnspacing": 1.2,
            "handletextpad": 0.5,
        }
        figure.legend(legend.values(), legend, ncols=4, frameon=False, fontsize=8, **placing)
        return figure


def anomaly_step(anomalies: np.ndarray) -> float:
    """A round width for the colours, so that five of them hold nearly all anomalies of all leads."""
    sizes = np.abs(anomalies[np.isfinite(anomalies)])
    needed = (float(np.quantile(sizes, 0.98)) if sizes.size else 0) / 5 or 1.0
    power = 10.0 ** math.floor(math.log10(needed))
    return next(round_ * power for round_ in (1, 2, 2.5, 5, 10) if round_ * power >= needed)


def _diverging(name: str) -> np.ndarray:
    return colormaps[name](np.array([0.04, 0.14, 0.24, 0.34, 0.45, 0.55, 0.66, 0.76, 0.86, 0.96]))


def _frame(grid: Grid, colours: np.ndarray) -> tuple[Figure, Axes]:
    """The coloured cells or dots with coastlines, in true proportions at their middle latitude."""
    if not isinstance(grid, StationRow) and is_global(grid.longitude):
        longitude = (grid.longitude - ATLANTIC) % 360 + ATLANTIC
        grid = Grid(grid.latitude, np.sort(longitude))
        colours = colours[:, np.argsort(longitude)]
    x, y = edges_of(grid)
    shape = np.clip(np.ptp(y) / np.ptp(x) / max(math.cos(math.radians(y.mean())), 0.3), 0.2, 2.5)
    height = min(shape * (WIDTH - LEFT - RIGHT), 3.6)
    width = height / shape
    whole = height + ABOVE + BELOW
    figure = Figure(figsize=(WIDTH, whole))
    left = (WIDTH + LEFT - RIGHT - width) / 2
    axis = figure.add_axes((left / WIDTH, BELOW / whole, width / WIDTH, height / whole))
    if isinstance(grid, StationRow):
        is_empty = colours[0, :, 3] == 0
        draw_dots(axis, grid, colours[0].clip(0, 1), edgecolors=np.where(is_empty[:, None], 0, to_rgba("0.25")))
        axis.plot(grid.unbroken_longitude[is_empty], grid.latitude[is_empty], **NO_STATION_DATA)
    else:
        axis.patch.set(hatch="/////", edgecolor="0.85")
        axis.pcolorfast(x, y[::-1], colours[::-1].clip(0, 1))
    shore = coastlines(x.min(), x.max(), y.min(), y.max()).T
    axis.plot(*shore, color="white", alpha=0.45, linewidth=1.5)  # so that the coast shows on dark colours too
    axis.plot(*shore, color="0.1", linewidth=0.6)
    axis.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    for ticks, letters, edges, inches in ((axis.xaxis, "EW", x, width), (axis.yaxis, "NS", y, 1.5 * height)):
        round_steps = [1, 3, 6, 9, 10] if np.ptp(edges) > 120 else [1, 2, 5, 10]
        ticks.set_major_locator(MaxNLocator(int(np.clip(2 * inches, 2, 6)), steps=round_steps))
        ticks.set_major_formatter(partial(degrees_label, letters))
    axis.tick_params(labelsize=7.5, length=2, pad=2)
    return figure, axis


def _key(figure: Figure, left: float, width: float, palette: Any, ticks: dict[int, str], title: str) -> None:
    """A bar of colours. `left` and `width` are shares of the figure, and `ticks` label the edges by their number."""
    inch = 1 / figure.get_figheight()
    edges = np.linspace(left, left + width, len(palette) + 1)
    for colour, (begin, end) in zip(palette, pairwise(edges), strict=True):
        figure.add_artist(Rectangle((begin, 0.64 * inch), end - begin, 0.13 * inch, fc=colour, ec="0.4", lw=0.4))
    for position, text in ticks.items():
        figure.text(edges[position], 0.5 * inch, text, fontsize=7.5, ha="center")
    figure.text(left + width / 2, 0.83 * inch, title, fontsize=8.5, ha="center")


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
    style = {"linestyle": "--"} if colour == UNCORRECTED else {}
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
        handles[raw_name] = _members(axis, shown(plume["raw"].values), UNCORRECTED, -0.2)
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
