"""Members beside the observation. If they are possible futures, nothing but the title tells them from it."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from poet_hpc.reports.figures import style
from poet_hpc.reports.figures.map_panels import MapPanels, thinned

MOST_FORECASTS = 4


def draw_members(scores: xr.Dataset) -> Figure:
    """One row for each forecast. A bounded field is drawn as it is, and any other as its anomaly if that is known."""
    labels = style.leading_forecasts(scores, MOST_FORECASTS)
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
        colours, scale, extend = colormaps["RdBu_r"], Normalize(-max(-low, high), max(-low, high)), "both"
    elif "dry" in scores["event"].values:  # the square root shows light rain, and white shows none
        colours, extend = colormaps["YlGnBu"].with_extremes(under="white"), "both"
        trace = float(scores["threshold"].sel(event="dry"))
        scale = PowerNorm(0.5, trace, max(high, 10 * trace))
    else:
        colours, scale, extend = colormaps["viridis"], Normalize(low, high), "both"

    maps = MapPanels(shown, len(labels) * (count + 1), count + 1)
    axes = iter(maps.axes)
    for label, fields in zip(labels, members, strict=True):
        titles = ["Observed", *(f"Member {number}" for number in range(1, count + 1))]
        for position, (field, axis) in enumerate(zip([observed, *fields], axes, strict=False)):
            mesh = maps.draw(axis, field, titles[position], colours, scale)
            if position == 0:
                axis.set_ylabel(style.plain(label, 16), fontsize=10)
    bar = maps.figure.colorbar(mesh, ax=maps.axes, extend=extend, shrink=0.8, aspect=30)
    bar.set_label(style.with_units("Anomaly" if is_anomaly else "Value", scores.attrs["target_units"]))
    leads, lead_name = style.lead_axis(scores)
    maps.figure.suptitle(f"Start: {shown['example_members'].attrs['start']}. {lead_name}: {leads[0]:g}", fontsize=12)
    return maps.figure
