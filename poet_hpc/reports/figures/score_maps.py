"""Maps of the change in aCRPS at each lead: the paper's figures 4 and 5. And maps of the skill for terciles."""

import math

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from poet_hpc.reports.figures.map_panels import MapPanels, thinned
from poet_hpc.reports.figures.style import lead_axis, plain, with_units

MOST_LEADS = 6
MOST_DOTS_ACROSS = 48


def mapped_field(scores: xr.Dataset, label: str) -> str:
    """The change from the reference where there is one; else aCRPS itself."""
    one = scores.sel(forecast=label)
    if scores.attrs.get("reference", label) != label and one["acrps_map_change"].notnull().any():
        return "acrps_map_change"
    return "acrps_map"


def draw_maps(scores: xr.Dataset, label: str) -> Figure:
    name = mapped_field(scores, label)
    is_change = name == "acrps_map_change"
    shown = thinned(scores[[name, *[f"{name}_interval"] * is_change]].sel(basis="values"))
    titles = _lead_titles(scores)
    # One scale for all forecasts, so that their maps compare; a median, so that one wild forecast does not set it.
    sizes = np.abs(shown[name].isel(lead=list(titles)).values)
    limits = [np.quantile(size[size > 0], 0.98) for size in sizes if (size > 0).any()]
    limit = float(np.median(limits)) if limits else 1.0
    maps, scale = MapPanels(shown, len(titles)), Normalize(-limit * is_change, limit)
    for axis, (lead, title) in zip(maps.axes, titles.items(), strict=True):
        field = shown.sel(forecast=label).isel(lead=lead)
        mesh = maps.draw(axis, field[name].values, title, colormaps["RdBu_r" if is_change else "viridis"], scale)
        if is_change:
            _stipple(axis, field[name], field[f"{name}_interval"], limit)
    what = "Change in aCRPS" if is_change else "aCRPS"
    bar = maps.figure.colorbar(mesh, ax=maps.axes, extend="both" if is_change else "max", shrink=0.8, aspect=30)
    bar.set_label(with_units(what, scores.attrs["target_units"]) + ": blue is better" * is_change)
    title = f"'{label}' minus '{scores.attrs['reference']}'" if is_change else label
    maps.figure.suptitle(plain(title, int(9 * maps.figure.get_figwidth())), fontsize=12)
    return maps.figure


def draw_tercile_skill(scores: xr.Dataset, label: str) -> Figure:
    shown, titles = thinned(scores[["rpss_map"]].sel(forecast=label)), _lead_titles(scores)
    maps = MapPanels(shown, len(titles))
    for axis, (lead, title) in zip(maps.axes, titles.items(), strict=True):
        mesh = maps.draw(axis, shown["rpss_map"].values[lead], title, colormaps["RdBu"], Normalize(-0.6, 0.6))
    bar = maps.figure.colorbar(mesh, ax=maps.axes, extend="both", shrink=0.8, aspect=30)
    bar.set_label("RPSS: blue beats climatology")
    maps.figure.suptitle(plain(label, int(9 * maps.figure.get_figwidth())), fontsize=12)
    return maps.figure


def _lead_titles(scores: xr.Dataset) -> dict[int, str]:
    """The leads that are drawn, by position."""
    values, name = lead_axis(scores)
    return {
        lead: f"{name}: {values[lead]:g}" for lead in np.linspace(0, len(values) - 1, MOST_LEADS).round().astype(int)
    }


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
