"""The report's maps: the change in aCRPS (the paper's figures 4 and 5), tercile skill, and some members."""

import math

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from poet_hpc.fields.stations import StationRow, is_row
from poet_hpc.reports.figures.map_panels import MapPanels, thinned
from poet_hpc.reports.figures.style import lead_axis, leading_forecasts, with_units

MOST_LEADS = 6
MOST_DOTS_ACROSS = 48
MOST_FORECASTS = 4


def mapped_field(scores: xr.Dataset, label: str) -> str:
    """The change from the reference where there is one; else aCRPS itself."""
    if scores.attrs.get("reference", label) != label and scores["acrps_map_change"].sel(forecast=label).notnull().any():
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
    maps = MapPanels(shown, f"'{label}' minus '{scores.attrs['reference']}'" if is_change else label, len(titles))
    scale = Normalize(-limit * is_change, limit)
    for axis, (lead, title) in zip(maps.axes, titles.items(), strict=True):
        field = shown.sel(forecast=label).isel(lead=lead)
        mesh = maps.draw(axis, field[name].values, title, colormaps["RdBu_r" if is_change else "viridis"], scale)
        if is_change:
            _stipple(axis, field[name], field[f"{name}_interval"], limit)
    if is_change:
        maps.add_colour_bar(mesh, with_units("Change in aCRPS", scores.attrs["target_units"]) + ": blue is better")
    else:
        maps.add_colour_bar(mesh, with_units("aCRPS", scores.attrs["target_units"]), extend="max")
    return maps.figure


def draw_tercile_skill(scores: xr.Dataset, label: str) -> Figure:
    shown = thinned(scores[["rpss_map"]].sel(forecast=label))
    titles = _lead_titles(scores)
    maps = MapPanels(shown, label, len(titles))
    for axis, (lead, title) in zip(maps.axes, titles.items(), strict=True):
        mesh = maps.draw(axis, shown["rpss_map"].values[lead], title, colormaps["RdBu"], Normalize(-0.6, 0.6))
    maps.add_colour_bar(mesh, "RPSS: blue beats climatology")
    return maps.figure


def _lead_titles(scores: xr.Dataset) -> dict[int, str]:
    """The leads that are drawn, by position."""
    values, name = lead_axis(scores)
    return {
        lead: f"{name}: {values[lead]:g}" for lead in np.linspace(0, len(values) - 1, MOST_LEADS).round().astype(int)
    }


def _stipple(axis: Axes, change: xr.DataArray, bounds: xr.DataArray, limit: float) -> None:
    """Dots where the interval excludes zero: thinned so that the colours show, and white where those are dark."""
    is_clear = (bounds.values[..., 0] > 0) | (bounds.values[..., 1] < 0)
    if is_row(change):
        stations = StationRow.of(change)
        x, y = stations.unbroken_longitude[is_clear[0]], stations.latitude[is_clear[0]]
        axis.plot(x, y, "o", color="black", markersize=1.8 if change.size < 300 else 0.8, markeredgewidth=0, zorder=3)
        return
    step = math.ceil(max(change.shape) / MOST_DOTS_ACROSS)
    change = change.where(is_clear)
    change = change[tuple(slice(min(step, size) // 2, None, step) for size in change.shape)]
    magnitude = np.abs(change.values)
    size = 3.5 if max(change.shape) < 20 else 1.8
    for colour, chosen in {"black": magnitude < 0.6 * limit, "white": magnitude >= 0.6 * limit}.items():
        rows, columns = np.nonzero(chosen)
        x = change["longitude"].values[columns]
        y = change["latitude"].values[rows]
        axis.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0)


def draw_members(scores: xr.Dataset) -> Figure:
    """One row for each forecast. A bounded field is drawn as it is, and any other as its anomaly if that is known."""
    labels = leading_forecasts(scores, MOST_FORECASTS)
    shown = thinned(scores[["example_members", "example_observation", "example_climate"]])
    is_anomaly = not scores["is_bound"].any() and bool(shown["example_climate"].notnull().any())
    origin = shown["example_climate"].values if is_anomaly else 0
    observed = shown["example_observation"].values - origin
    count = min(shown.sizes["example_member"], int(scores["members"].max()))
    members = shown["example_members"].sel(forecast=labels).values[:, :count] - origin
    members = np.where(np.isfinite(observed), members, np.nan)
    values = np.append(observed, members[0])
    low, high = np.quantile(values[np.isfinite(values)], [0.01, 0.99]) if np.isfinite(values).any() else (0, 1)
    if is_anomaly:
        colours = colormaps["RdBu_r"]
        scale = Normalize(-max(-low, high), max(-low, high))
    elif "dry" in scores["event"].values:  # the square root shows light rain, and white shows none
        colours = colormaps["YlGnBu"].with_extremes(under="white")
        trace = float(scores["threshold"].sel(event="dry"))
        scale = PowerNorm(0.5, trace, max(high, 10 * trace))
    else:
        colours = colormaps["viridis"]
        scale = Normalize(low, high)

    leads, lead_name = lead_axis(scores)
    title = f"Start: {shown['example_members'].attrs['start']}. {lead_name}: {leads[0]:g}"
    maps = MapPanels(shown, title, len(labels) * (count + 1), labels)
    axes = iter(maps.axes)
    for label, fields in zip(labels, members, strict=True):
        titles = ["Observed", *(f"Member {number}" for number in range(1, count + 1))]
        for position, (field, axis) in enumerate(zip([observed, *fields], axes, strict=False)):
            mesh = maps.draw(axis, field, titles[position], colours, scale)
            axis.set_visible(position <= int(scores["members"].sel(forecast=label)))
    maps.add_colour_bar(mesh, with_units("Anomaly" if is_anomaly else "Value", scores.attrs["target_units"]))
    return maps.figure
