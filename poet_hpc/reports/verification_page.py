"""report.html, which needs no other file, and its figures."""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr
from matplotlib.figure import Figure

from poet_hpc.files import write_text
from poet_hpc.progress import track
from poet_hpc.reports import charts, wording
from poet_hpc.reports.maps import MOST_LEADS, draw_maps, draw_members, draw_tercile_skill, mapped_field
from poet_hpc.reports.reliability import RELIABLE, SCALES
from poet_hpc.reports.station_tables import score_table
from poet_hpc.reports.style import save
from poet_hpc.reports.verdict import Verdict, whole_grid
from poet_hpc.scores.metrics import TROPICS_EDGE

Histories = Mapping[str, Sequence[Mapping[str, Any]]]


@dataclass(frozen=True)
class Picture:
    path: Path

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.path.read_bytes()).decode()


def write_report(
    scores: xr.Dataset,
    verdict: Verdict,
    summary: Mapping[str, Any],
    out: Path,
    histories: Histories | None = None,
    audit_figure: Path | None = None,
) -> None:
    """Write `out`/report.html and `out`/figures."""
    folder = out / "figures"
    means = whole_grid(scores)
    bases = [str(basis) for basis in scores["basis"].values if scores["cases"].sel(basis=basis).any()]
    # A bound that nothing ever reaches, as zero is for a weekly mean wind, is not worth a figure.
    reached = (means["forecast_share_overall"] + means["observed_share_overall"]).max("forecast")
    events = [str(name) for name in means["event"].values[(reached > 0) | (reached.notnull() & ~means["is_bound"])]]
    first = str(scores["forecast"].values[0])
    has_maps = scores.sizes["latitude"] * scores.sizes["longitude"] > 1  # of one place, the charts say it all
    has_example = has_maps and bool(scores["example_observation"].notnull().any())
    has_skill = has_maps and bool(scores["rpss_map"].sel(forecast=first).notnull().any())
    drawings: dict[str, Callable[[], Figure] | None] = {
        "overview": partial(charts.draw_overview, means),
        "acrps_by_lead": partial(charts.draw_acrps_by_lead, means, bases),
        "reliability_by_lead": partial(charts.draw_reliability_by_lead, means, bases),
        "rank_histograms": partial(charts.draw_rank_histograms, means, bases),
        "example_members": partial(draw_members, scores) if has_example else None,
        "events": partial(charts.draw_events, means, events) if events else None,
        "tercile_skill": partial(draw_tercile_skill, scores, first) if has_skill else None,
    }
    figures = {} if audit_figure is None else {"audit": Picture(audit_figure)}
    for name, draw in track(drawings.items(), "Drawing charts", len(drawings)):
        if draw:
            figures[name] = Picture(save(draw(), folder / f"{name}.png"))
        else:
            (folder / f"{name}.png").unlink(missing_ok=True)
    if histories:
        figures["training_curves"] = Picture(folder / "training_curves.png")
        charts.plot_training_curves(histories, figures["training_curves"].path, scores.attrs["target_units"])

    labels = [str(label) for label in scores["forecast"].values]
    compared = [label for label in labels if label != scores.attrs.get("reference")]
    mapped = (compared or labels) if has_maps else []
    maps = {
        label: Picture(save(draw_maps(scores, label), folder / f"map_{number:02d}_{wording.file_stem(label)}.png"))
        for number, label in track(enumerate(mapped, 1), "Drawing maps", len(mapped))
    }
    for earlier in set(folder.glob("map_[0-9][0-9]_*.png")) - {picture.path for picture in maps.values()}:
        earlier.unlink()

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("poet_hpc.reports"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    templates.filters.update(number=wording.number, span=wording.span, share=wording.share, counted=wording.counted)
    page = templates.get_template("verification.html.j2").render(
        summary=summary,
        events=events,
        box=scores.attrs["box"],
        scales=SCALES,
        verdict=verdict,
        bases=bases,
        figures=figures,
        maps=maps,
        maps_show_change=any(mapped_field(scores, label) == "acrps_map_change" for label in mapped),
        has_empty_points=not scores["cases"].sel(basis="values").all(),
        regions=_regional_table(scores),
        stations=score_table(scores),
        resamples=scores.attrs["resamples"],
        most_leads=MOST_LEADS,
        reliable=RELIABLE,
        tropics_edge=TROPICS_EDGE,
    )
    write_text(out / "report.html", page)


def _regional_table(scores: xr.Dataset) -> dict[str, list[tuple[float, float]]]:
    """aCRPS and spread/error of each forecast, by region; nothing if the grid lies in one region."""
    regions = [str(region) for region in scores["region"].values]
    if not {"tropics", "extratropics"} <= set(regions):
        regions = [region for region in regions if "tropics" not in region]
    values = scores[["acrps_overall", "spread_error_overall"]].sel(basis="values").to_dataarray().T
    return {region: values.sel(region=region).values.tolist() for region in regions} if len(regions) > 1 else {}
