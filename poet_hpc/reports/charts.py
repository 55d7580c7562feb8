"""Charts of scores: by forecast and lead (the paper's figures 6 and 7), of ranks, of events, an audit and training."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from poet_hpc.config.model import NETWORKS
from poet_hpc.reports import style

MOST_LINES = len(style.COLOURS)
CURVES = {"acrps": "aCRPS", "spread": "Spread", "rmse": "RMSE of the ensemble mean", "spread_error": "Spread/error"}
RAREST_BIN = 0.002  # share of the cases; the frequency in a rarer bin is mostly noise
AUDIT_TITLES = {
    "independent": "The model is independent of ensemble size",
    "honest": "The model depends on ensemble size, honestly",
    "unreliable": "The model depends on ensemble size, and is not reliable",
    "trap": "The model depends on ensemble size, and its aCRPS is not fair",
}
SIZE_NAMES = {"members": "Members given to the model", "draws": "Draws of the single forecast"}


@dataclass(frozen=True)
class Panel:
    variable: str
    basis: str
    title: str


def draw_overview(means: xr.Dataset) -> Figure:
    """One row for each forecast: its aCRPS beside the spread/error that says whether to believe it."""
    labels = [style.plain(label, 42) for label in means["forecast"].values]
    rows = np.arange(len(labels))
    row_height = 0.14 + 0.14 * max(label.count("\n") + 1 for label in labels)
    figure, axes = style.panels(2, 2, row_height * len(labels) + 0.9, sharey=True)
    titles = style.with_units("aCRPS", means.attrs["target_units"]) + ": lower is better", "Spread/error: 1 is reliable"
    for axis, metric, title in zip(axes, ("acrps", "spread_error"), titles, strict=True):
        axis.hlines(rows, *means[f"{metric}_overall_interval"].sel(basis="values").values.T, color=style.COLOURS[0])
        axis.plot(means[f"{metric}_overall"].sel(basis="values"), rows, "o", color=style.COLOURS[0], markersize=5)
        axis.set_title(title, loc="left", fontsize=11)
        axis.grid(axis="y", color="0.92")
    style.ratio_axis(axes[1], "x")
    axes[0].set_yticks(rows, labels)
    axes[0].set_ylim(len(labels) - 0.5, -0.5)
    return figure


def draw_acrps_by_lead(means: xr.Dataset, bases: Sequence[str]) -> Figure:
    labels = [str(label) for label in means["forecast"].values]
    others = [label for label in labels if label != means.attrs.get("reference", label)]
    variable, name = ("acrps_change", "Change in aCRPS") if others else ("acrps", "aCRPS")
    title = style.with_units(name, means.attrs["target_units"])
    return _by_lead(means, others or labels, [Panel(variable, basis, f"{title}, {basis}") for basis in bases])


def draw_reliability_by_lead(means: xr.Dataset, bases: Sequence[str]) -> Figure:
    shown = [Panel("spread_error", basis, f"Spread/error, {basis}") for basis in bases]
    shown.append(Panel("activity", bases[-1], f"Activity ratio, {bases[-1]}"))
    return _by_lead(means, [str(label) for label in means["forecast"].values], shown)


def _groups(means: xr.Dataset, labels: list[str]) -> list[list[str]]:
    """The lines of each row of panels: all together if they are few, and otherwise by kind of model."""
    if len(labels) <= MOST_LINES:
        return [labels]
    by_kind: dict[str, list[str]] = {}
    for label in labels:
        kind = means["kind"].sel(forecast=label).item()
        by_kind.setdefault(kind if kind in NETWORKS else "", []).append(label)
    return [part.tolist() for same in by_kind.values() for part in np.array_split(same, -(-len(same) // MOST_LINES))]


def _by_lead(means: xr.Dataset, labels: list[str], shown: Sequence[Panel]) -> Figure:
    groups = _groups(means, labels)
    figure, axes = style.panels(len(groups) * len(shown), len(shown), 3.4 if len(groups) == 1 else 2.8)
    leads, lead_name = style.lead_axis(means)
    gap = np.diff(leads).min() if len(leads) > 1 else 1
    for row, group in enumerate(groups):
        handles: dict[str, Line2D] = {}
        for axis, panel in zip(axes[row * len(shown) :], shown, strict=False):
            for position, label in enumerate(group):
                one = means.sel(forecast=label, basis=panel.basis)
                bounds = one[name].values if (name := f"{panel.variable}_interval") in one else None
                line = style.line_style(position)
                if label == means.attrs.get("reference"):
                    line |= {"color": style.GREY, "linestyle": "--"}
                beside = leads + 0.08 * gap * (position - (len(group) - 1) / 2)
                handles[label] = style.plot_with_bars(axis, beside, one[panel.variable].values, bounds, line)
            if panel.variable.endswith("change"):
                axis.axhline(0, color="0.6", linewidth=1, zorder=0)
            elif panel.variable in ("spread_error", "activity"):
                style.ratio_axis(axis)
            axis.set_title(panel.title, loc="left", fontsize=10)
            axis.set(xlabel=lead_name, xlim=(leads[0] - gap / 2, leads[-1] + gap / 2))
            if len(leads) <= 8:
                axis.set_xticks(leads)
        style.legend_on(axis, handles, 28, loc="center left", bbox_to_anchor=(1.02, 0.5))
    return figure


def draw_rank_histograms(means: xr.Dataset, bases: Sequence[str]) -> Figure:
    count = means.sizes["forecast"]
    figure, axes = style.panels(count, min(count, 4), 2.8 if count < 4 else 2.0)
    handles: dict[str, Artist] = {}
    for axis, label in zip(axes, means["forecast"].values, strict=True):
        one = means.sel(forecast=label)
        bins = int(one["independent_members"]) + 1
        for basis, colour in zip(bases, style.COLOURS, strict=False):
            heights = one["rank_histogram_overall"].sel(basis=basis).values[:bins] * bins
            edges = np.arange(bins + 1) - 0.5
            filled = basis == "values"
            handles[basis] = axis.stairs(heights, edges, color=colour, fill=filled, alpha=0.55 if filled else 1)
        handles["reliable"] = axis.axhline(1, color=style.GREY, linewidth=0.8, linestyle="--")
        axis.set_ylim(0, max(2, axis.get_ylim()[1]))
        axis.set_title(style.plain(label, 120 // min(count, 4)), loc="left", fontsize=9)
        axis.set_xlabel("Members below the observation", fontsize=9)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axis in axes[:: min(count, 4)]:
        axis.set_ylabel("Frequency / expected", fontsize=9)
    style.add_legend(figure, handles)
    return figure


def draw_events(means: xr.Dataset, events: Sequence[str]) -> Figure:
    """A reliability diagram and a ROC curve for each event."""
    labels = style.leading_forecasts(means, len(style.COLOURS))
    figure, axes = style.panels(2 * len(events), 4 if len(events) > 1 else 2, 3.1)
    handles: dict[str, Artist] = {}
    for name, diagram, roc in zip(events, axes[::2], axes[1::2], strict=True):
        for position, label in enumerate(labels):
            one = means.sel(forecast=label, event=name)
            line = style.line_style(position)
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
    chance = one["bin_chance"].values[shown]
    frequency = one["bin_frequency"].values[shown]
    axis.vlines(chance, *one["bin_frequency_interval"].values[shown].T, color=line["color"], linewidth=0.9)
    axis.scatter(chance, frequency, 6 + 160 * shares[shown], color=line["color"], marker=line["marker"], linewidths=0)
    mean = float(one["forecast_share_overall"])
    ideal = mean + float(one["reliable_slope"]) * (np.array([0, 1]) - mean)
    axis.plot([0, 1], ideal, ":", color=line["color"], linewidth=1)
    return axis.plot(chance, frequency, linewidth=1.1, markevery=[], **line)[0]


def draw_audit(result: dict[str, Any], path: Path) -> None:
    by_size = result["sizes"]
    units = result["units"]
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
    figure.suptitle(AUDIT_TITLES[result["outcome"]])
    style.save(figure, path)


def plot_training_curves(histories: Mapping[str, Sequence[Mapping[str, Any]]], path: Path, units: str) -> None:
    """Each run's lines of metrics.jsonl, beside the raw forecast's scores: the paper's figure 3."""
    figure, axes = style.panels(len(CURVES), 2, 2.7)
    handles = {}
    for axis, (metric, title) in zip(axes, CURVES.items(), strict=True):
        drawn = []
        for position, (label, history) in enumerate(histories.items()):
            for key, name in ((f"valid/{metric}", label), (f"raw/{metric}", "raw forecast")):
                lines = [line for line in history if line.get(key) is not None]
                if not lines:
                    continue
                epochs, values = (np.array([line[column] for line in lines], float) for column in ("epoch", key))
                drawn.extend(values[np.isfinite(values)])
                if key.startswith("raw"):
                    handles[name] = axis.axhline(values[-1], color=style.GREY, linestyle="--", linewidth=1)
                else:
                    every = max(1, len(lines) // 8)
                    (handles[name],) = axis.plot(
                        epochs, values, markevery=every, markersize=4, **style.line_style(position)
                    )
        if metric == "spread_error":
            style.ratio_axis(axis)
        elif drawn and 0 < 20 * min(drawn) < max(drawn):
            # An ensemble transformer trained on few members can reach many times the others' spread.
            axis.set_yscale("log")
            axis.yaxis.set_major_formatter("{x:g}")
        axis.set_title(title if metric == "spread_error" else style.with_units(title, units), loc="left", fontsize=11)
        axis.set_xlabel("Epoch")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if handles:
        style.add_legend(figure, dict(sorted(handles.items(), key=lambda item: item[0] == "raw forecast")))
    style.save(figure, path)
