"""Maps of the change in aCRPS at each lead: the paper's figures 4 and 5."""

import math
from functools import partial

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from poet_hpc.reports.figures.coastlines import coastlines
from poet_hpc.reports.figures.style import WIDTH, lead_axis, panels, plain, with_units

MOST_LEADS = 6
MOST_DOTS_ACROSS = 48


def mapped_field(scores: xr.Dataset, label: str) -> str:
    """The change from the reference where there is one; else aCRPS itself, or CRPS for a single member."""
    one = scores.sel(forecast=label)
    if scores.attrs.get("reference", label) != label and one["acrps_map_change"].notnull().any():
        return "acrps_map_change"
    return "acrps_map" if one["members"] > 1 else "crps_map"


def draw_maps(scores: xr.Dataset, label: str) -> Figure:
    name = mapped_field(scores, label)
    is_change = name == "acrps_map_change"
    leads = np.unique(np.linspace(0, scores.sizes["lead"] - 1, MOST_LEADS).round().astype(int))
    shown = scores[[name, *[f"{name}_interval"] * is_change]].sel(basis="values").isel(lead=leads)
    # One scale for all forecasts, so that their maps compare; a median, so that one wild forecast does not set it.
    limits = [np.quantile(size[size > 0], 0.98) for size in np.abs(shown[name].values) if (size > 0).any()]
    limit = float(np.median(limits)) if limits else 1.0
    shown = shown.sel(forecast=label).assign_coords(longitude=np.unwrap(shown["longitude"].values, period=360))
    x, y = _edges(shown["longitude"].values), np.clip(_edges(shown["latitude"].values), -90, 90)
    stretch = 1 / max(math.cos(math.radians(y.mean())), 0.3)
    shape = np.clip(stretch * np.ptp(y) / np.ptp(x), 0.15, 2.5)
    columns = min(len(leads), 2 if shape < 0.6 else 3)
    height = min(shape * (WIDTH - 1.8) / columns, 4.0) + 0.45
    figure, axes = panels(len(leads), columns, height, 0.5, sharex=True, sharey=True)
    figure.set_figwidth(min(WIDTH, max(7, columns * height / shape + 2.2)))
    colours = colormaps["RdBu_r" if is_change else "viridis"].with_extremes(bad="0.75")
    lead_values, lead_name = lead_axis(scores)
    for position, axis in enumerate(axes):
        field = shown.isel(lead=position)
        mesh = axis.pcolormesh(x, y, field[name].values, cmap=colours, vmin=-limit * is_change, vmax=limit)
        axis.plot(*coastlines(x.min(), x.max(), y.min(), y.max()).T, color="0.1", linewidth=0.6)
        if is_change:
            _stipple(axis, field[name], field[f"{name}_interval"], limit)
        axis.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect=shape * np.ptp(x) / np.ptp(y))
        axis.spines[:].set_visible(True)
        axis.set_title(f"{lead_name}: {lead_values[leads[position]]:g}", loc="left", fontsize=10)
    for ticks, letters in ((axes[0].xaxis, "EW"), (axes[0].yaxis, "NS")):
        ticks.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 6, 9, 10]))
        ticks.set_major_formatter(partial(_degrees, letters))
    what = {"acrps_map_change": "Change in aCRPS", "acrps_map": "aCRPS", "crps_map": "CRPS"}[name]
    bar = figure.colorbar(mesh, ax=axes, extend="both" if is_change else "max", shrink=0.8, aspect=30)
    bar.set_label(with_units(what, scores.attrs["target_units"]) + ": blue is better" * is_change)
    title = f"'{label}' minus '{scores.attrs['reference']}'" if is_change else label
    figure.suptitle(plain(title, int(9 * figure.get_figwidth())), fontsize=12)
    return figure


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _stipple(axis: Axes, change: xr.DataArray, bounds: xr.DataArray, limit: float) -> None:
    """Dots where the interval excludes zero: thinned so that the colours show, and white where those are dark."""
    step = math.ceil(max(change.shape) / MOST_DOTS_ACROSS)
    change = change.where((bounds.values[..., 0] > 0) | (bounds.values[..., 1] < 0))
    change = change[tuple(slice(min(step, size) // 2, None, step) for size in change.shape)]
    magnitude, size = np.abs(change.values), 3.5 if max(change.shape) < 20 else 1.8
    for colour, chosen in {"black": magnitude < 0.6 * limit, "white": magnitude >= 0.6 * limit}.items():
        rows, columns = np.nonzero(chosen)
        x, y = change["longitude"].values[columns], change["latitude"].values[rows]
        axis.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0)


def _degrees(letters: str, value: float, _position: int) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{letters[int(value < 0)] * int(value % 180 != 0)}"
