"""report.html, which needs no other file, and its figures."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from poet_hpc.files import write_text
from poet_hpc.progress import track
from poet_hpc.reports import wording
from poet_hpc.reports.figures import charts
from poet_hpc.reports.figures.score_maps import MOST_LEADS, draw_maps, mapped_field
from poet_hpc.reports.figures.style import file_stem, save
from poet_hpc.reports.figures.training_curves import plot_training_curves
from poet_hpc.reports.summary import summarise
from poet_hpc.reports.verdict import RELIABLE, Verdict
from poet_hpc.scores.regions import TROPICS_EDGE

Histories = Mapping[str, Sequence[Mapping[str, Any]]]


@dataclass(frozen=True)
class Picture:
    path: Path

    @property
    def address(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.path.read_bytes()).decode()


def write_report(scores: xr.Dataset, verdict: Verdict, out: Path, histories: Histories | None = None) -> None:
    """Write `out`/report.html and `out`/figures."""
    folder = out / "figures"
    means = scores.drop_dims(["latitude", "longitude"]).sel(region="global")
    bases = [str(basis) for basis in scores["basis"].values if scores["cases"].sel(basis=basis).any()]
    drawn = {
        "overview": charts.draw_overview(means),
        "acrps_by_lead": charts.draw_acrps_by_lead(means, bases),
        "reliability_by_lead": charts.draw_reliability_by_lead(means, bases),
        "rank_histograms": charts.draw_rank_histograms(means, bases),
    }
    figures = {name: Picture(save(figure, folder / f"{name}.png")) for name, figure in drawn.items()}
    if histories:
        figures["training_curves"] = Picture(folder / "training_curves.png")
        plot_training_curves(histories, figures["training_curves"].path, scores.attrs["target_units"])

    labels = [str(label) for label in scores["forecast"].values]
    mapped = [label for label in labels if label != scores.attrs.get("reference")] or labels
    maps = {
        label: Picture(save(draw_maps(scores, label), folder / f"map_{number:02d}_{file_stem(label)}.png"))
        for number, label in track(enumerate(mapped, 1), "Drawing maps", len(mapped))
    }
    for earlier in set(folder.glob("map_[0-9][0-9]_*.png")) - {picture.path for picture in maps.values()}:
        earlier.unlink()

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("poet_hpc.reports"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    templates.filters.update(number=wording.number, span=wording.span, counted=wording.counted)
    page = templates.get_template("verification.html.j2").render(
        summary=summarise(scores, verdict),
        verdict=verdict,
        bases=bases,
        figures=figures,
        maps=maps,
        maps_show_change=any(mapped_field(scores, label) == "acrps_map_change" for label in mapped),
        has_empty_points=not scores["cases"].sel(basis="values").all(),
        regions=_regional_table(scores),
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
