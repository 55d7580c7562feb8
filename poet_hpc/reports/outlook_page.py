"""outlook.html, which needs no other file, and its figures."""

import base64
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from poet_hpc.config.years import format_years
from poet_hpc.fields.description import Description
from poet_hpc.fields.forecast_arrays import grid_of
from poet_hpc.fields.stations import is_row
from poet_hpc.files import atomic, write_text
from poet_hpc.progress import track
from poet_hpc.reports.outlook_figures import CHANCE_STEPS, Sheet, anomaly_step, draw_plume, favoured, tercile_colours
from poet_hpc.reports.station_tables import outlook_table
from poet_hpc.reports.wording import (
    Shown,
    capitalised,
    file_stem,
    lead_name,
    listed,
    moment_name,
    period_name,
    tick_name,
)
from poet_hpc.version import __version__

MOST_LEADS = 12
DPI = 180
PREFIX = "outlook_"  # of the figures, which may share their folder with those of a verification


def _picture(figure: Figure, path: Path, description: str) -> dict[str, str]:
    with atomic(path) as draft, warnings.catch_warnings():
        # A name in a script that the figure's font lacks is still whole in the page's own text.
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        figure.savefig(draft, dpi=DPI)
    address = "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
    return {"file": path.name, "description": description, "address": address}


def _share(part: float) -> str:
    return "less than 1%" if part < 0.005 else "nearly all" if 0.995 <= part < 1 - 1e-6 else f"{part:.0%}"


def summary_of(sheet: Sheet, are_terciles: bool) -> str:
    """What a lead's maps say, by shares of the area that has a forecast and a climate."""
    case = sheet.case
    areas = grid_of(case).areas().clip(1e-6) * case["anomaly"].notnull().values
    point, over, area = ("station", "at", "stations") if is_row(case) else ("grid point", "over", "area")
    if not areas.any():
        return f"No {point} has both a forecast and a climate."
    areas = areas / areas.sum()
    is_drawn = areas > 0
    sentences = []
    for reason, (_, points) in reversed(sheet.covers.items()):
        if (covered := areas[points & is_drawn].sum()) > 0:
            words = {"no skill": "The forecast has no proven skill", "too dry": "It is usually too dry for categories"}
            sentences.append(
                f"{words.get(reason, 'The climate hardly varies')} {over} {_share(covered)} of the {area}."
            )
        is_drawn = is_drawn & ~points
    names = [str(name) for name in case["category_name"].values]
    probability = case["probability"].values
    if is_drawn.any() and are_terciles:
        category, strength = favoured(probability)
        shares = {name: areas[is_drawn & (category == k) & (strength > 0)].sum() for k, name in enumerate(names)}
        ranked = sorted((name for name in names if shares[name] > 0), key=lambda name: -shares[name])
        parts = [f"{name} {over} {_share(shares[name])}" for name in ranked[1:]]
        first = [f"{capitalised(name)} is favoured {over} {_share(shares[name])} of the {area}" for name in ranked[:1]]
        sentences.append(f"{listed(first + parts)}." if ranked else "No category is favoured.")
    elif is_drawn.any():
        means = probability[:, is_drawn] @ areas[is_drawn] / areas[is_drawn].sum()
        parts = [f"{mean:.0%} that it is {name}" for mean, name in zip(means, names, strict=True)]
        sentences.append(f"Over the coloured {area}, the average chance is {listed(parts)}.")
    return " ".join(reversed(sentences))


def _maps(sheet: Sheet, are_terciles: bool, step: float, stem: Path) -> list[dict[str, str]]:
    if are_terciles:
        drawn = {"most likely category": sheet.most_likely()}
    else:
        drawn = {f"chance of category {k + 1}": sheet.chance_of(k) for k in range(sheet.case.sizes["category"])}
    drawn["mean anomaly"] = sheet.anomaly(step)
    if "skill" in sheet.case:
        is_crossed = sheet.case["skill"].attrs["cross_validated"]
        drawn["skill"] = sheet.skill("Cross-validated skill" if is_crossed else "Skill of past forecasts")
    return [
        _picture(figure, stem.with_name(f"{stem.name}_{file_stem(what)}.png"), f"{sheet.period}: map of the {what}")
        for what, figure in drawn.items()
    ]


def _table(plume: xr.Dataset, shown: Shown, periods: Sequence[str]) -> list[dict[str, Any]]:
    """A row for each lead. Values get the decimals that show a tenth of the climate's spread."""
    spread = float(plume["observed"].std("year").median()) * abs(shown.scale)
    decimals = int(np.clip(-math.floor(math.log10(spread / 10)), 0, 8)) if spread > 0 else 1
    rows = []
    for lead, period in enumerate(periods):
        one = plume.isel(lead=lead)
        category, strength = favoured(one["probability"].values)
        anomaly = float(one["members"].mean() - one["observed"].mean()) * shown.scale
        row = {
            "period": period,
            "is_missing": math.isnan(anomaly),
            "tied": bool(one["tied"]),
            "chances": [f"{chance:.0%}" for chance in one["probability"].values],
            "usual": [f"{chance:.0%}" for chance in one["usual_probability"].values],
            "favoured": int(category) if strength else None,
            "limits": [f"{limit:z.{decimals}f}" for limit in shown(one["limit"].values)],
            "anomaly": f"{anomaly:+z.{decimals}f}",
            "skill": f"{float(one['skill']):z.2f}".replace("nan", "n/a") if "skill" in one else None,
            "unskilled": "skill" in one and not one["skill"] > 0,
        }
        rows.append(row)
    return rows


def write_outlook_page(
    outlook: xr.Dataset, plumes: Sequence[xr.Dataset], field: Description, out: Path, note: str = ""
) -> list[str]:
    """Write `out`/outlook.html and `out`/figures from one start of outlook.nc. Returns a sentence for each lead."""
    shown = Shown.of(field)
    folder = out / "figures"
    start = moment_name(outlook["init_time"].values)
    names = [str(name) for name in outlook["category_name"].values]
    are_terciles = "near normal" in names
    has_quantiles = "quantiles" in outlook.attrs
    spans = list(zip(outlook["period_start"].values, outlook["period_end"].values, strict=True))
    periods = [period_name(*span) for span in spans]
    years = outlook["climate_years"].values
    climate = format_years(int(year) for plume in plumes for year in plume["year"].values).replace(",", ", ")
    if "climate_days" in outlook.attrs:
        climate = outlook.attrs["climate"].replace(",", ", ")
    origin = ". ".join(filter(None, [note.rstrip("."), f"From {start}", f"Climate {climate}"]))
    outlines = [plume.attrs["outline"] for plume in plumes if plume.attrs["outline"]]

    drawn_leads = np.unique(np.linspace(0, len(spans) - 1, MOST_LEADS).round().astype(int)).tolist()
    step = anomaly_step(outlook["anomaly"].values * shown.scale)
    sections: list[dict[str, Any]] = []
    for lead in track(drawn_leads, "Drawing maps", len(drawn_leads)):
        name = lead_name(outlook["lead"].values[lead], outlook["lead"].attrs["units"], *spans[lead])
        sheet = Sheet(outlook.isel(lead=lead), shown, f"{periods[lead]} ({name})", origin, outlines)
        maps = _maps(sheet, are_terciles, step, folder / f"{PREFIX}{lead + 1:02d}")
        section = {"period": periods[lead], "lead": name, "summary": summary_of(sheet, are_terciles), "maps": maps}
        sections.append(section | {"stations": outlook_table(sheet.case, shown)})

    places = []
    ticks = [tick_name(*span) for span in spans]
    limits_name = "near normal" if are_terciles else "quantiles of the climate" if has_quantiles else "thresholds"
    for number, plume in enumerate(plumes, 1):
        figure = draw_plume(plume, shown, ticks, limits_name, origin)
        picture = _picture(figure, folder / f"{PREFIX}plume_{number}.png", f"Members at {plume.attrs['name']}")
        places.append(plume.attrs | {"picture": picture, "rows": _table(plume, shown, ticks)})
    pictures = [picture for section in sections for picture in section["maps"]] + [one["picture"] for one in places]
    for earlier in set(folder.glob(f"{PREFIX}*.png")) - {folder / picture["file"] for picture in pictures}:
        earlier.unlink()

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("poet_hpc.reports"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = templates.get_template("outlook.html.j2").render(
        about=outlook.attrs,
        field=shown,
        note=note,
        start=start,
        climate=climate,
        years=sorted({int(years.min()), int(years.max())}),
        includes_own_year=bool(np.isin(outlook["period_start"].dt.year, plumes[0]["year"]).any()),
        leads=len(spans),
        sections=sections,
        places=places,
        categories=[capitalised(name) for name in names],
        are_terciles=are_terciles,
        has_quantiles=has_quantiles,
        tints=[ramp[0] for ramp in tercile_colours(shown)],
        least_chance=CHANCE_STEPS[0],
        skill=outlook["skill"].attrs if "skill" in outlook else None,
        version=__version__,
    )
    write_text(out / "outlook.html", page)
    return [f"{section['period']}: {section['summary']}" for section in sections]
