"""A reliability diagram and a ROC curve for each event."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from poet_hpc.reports.figures import style

RAREST_BIN = 0.002  # share of the cases; the frequency in a rarer bin is mostly noise


def draw_events(means: xr.Dataset, events: Sequence[str]) -> Figure:
    labels = style.leading_forecasts(means, len(style.COLOURS))
    figure, axes = style.panels(2 * len(events), 4 if len(events) > 1 else 2, 3.1)
    handles: dict[str, Artist] = {}
    for name, diagram, roc in zip(events, axes[::2], axes[1::2], strict=True):
        for position, label in enumerate(labels):
            one, line = means.sel(forecast=label, event=name), style.line_style(position)
            if label == means.attrs.get("reference"):
                line["color"] = style.GREY
            handles[label] = _draw_reliability(diagram, one, line)
            roc.plot(
                [*one["false_alarm_rate"].values, 0],
                [*one["hit_rate"].values, 0],
                markersize=2.5,
                linewidth=1.1,
                **line,
            )
        diagram.set(xlabel="Forecast chance", ylabel="Observed frequency")
        roc.set(xlabel="False alarm rate", ylabel="Hit rate")
        for axis, title in ((diagram, f"Reliability: {name}"), (roc, f"ROC: {name}")):
            axis.plot([0, 1], [0, 1], color="0.75", linewidth=1, zorder=0)
            axis.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), aspect=1, xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
            axis.set_title(style.plain(title, 32), loc="left", fontsize=10)
    style.add_legend(figure, handles)
    return figure


def _draw_reliability(axis: Axes, one: xr.Dataset, line: dict[str, Any]) -> Artist:
    shares = one["bin_share"].values
    shown = shares >= RAREST_BIN
    chance, frequency = one["bin_chance"].values[shown], one["bin_frequency"].values[shown]
    axis.vlines(chance, *one["bin_frequency_interval"].values[shown].T, color=line["color"], linewidth=0.9)
    axis.scatter(chance, frequency, 6 + 160 * shares[shown], color=line["color"], marker=line["marker"], linewidths=0)
    mean = float(one["forecast_share_overall"])
    ideal = mean + float(one["reliable_slope"]) * (np.array([0, 1]) - mean)
    axis.plot([0, 1], ideal, ":", color=line["color"], linewidth=1)
    return axis.plot(chance, frequency, linewidth=1.1, markevery=[], **line)[0]
