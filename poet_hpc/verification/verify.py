"""From files to summary.json, scores.nc, the tables and the report."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from poet_hpc import ingest
from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import grid_of
from poet_hpc.fields.periods import Years
from poet_hpc.fields.regridding import picking
from poet_hpc.fields.stations import with_station_axis
from poet_hpc.files import atomic, make_output_folder, write_json, write_text
from poet_hpc.ingest import Sources, as_list
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.reports import RAW, as_csv, events_as_csv, judge, summarise, write_score_maps, write_scores_csv
from poet_hpc.verification import inputs
from poet_hpc.verification.cases import nearby_years
from poet_hpc.verification.inputs import Audit, read_audit
from poet_hpc.verification.scoring import score

if TYPE_CHECKING:
    from poet_hpc.reports import Histories


def score_sources(
    forecasts: Mapping[str, Sources],
    observations: Sources,
    raw: "Sources | None",
    *,
    years: Iterable[int | str] | None = None,
    overrides: Sequence[str] = (),
    target: str | None = None,
    mask: "Sources | None" = None,
    members: int | Mapping[str, int] | None = None,
    reference: str | None = None,
    quantiles: Sequence[float | str] = (),
    thresholds: Sequence[str] = (),
    seed: int = 0,
    team: Team = ALONE,
) -> xr.Dataset:
    """Open files or xarray objects, and score them.

    All inputs are brought to the first forecast's period, places and units; but a grid is gathered to observations at
    stations. `raw` is one more forecast, labelled "raw", and the default `reference`. Files are read as the first
    model among the forecasts read its own, under the KEY=VALUE `overrides`. `members` takes the first so many of every
    forecast, or of those it names. Only the first rank of `team` gets the maps.
    """
    sources = dict(forecasts)
    if not sources:
        raise UserError("There is no forecast to score. Give at least one.")
    if raw is not None and as_list(raw):
        if RAW in sources:
            raise UserError(f"The label '{RAW}' belongs to --raw. Give the forecast another, as LABEL=PATH.")
        sources[RAW] = raw
    made_by = {label: inputs.provenance(files) for label, files in sources.items()}
    options = inputs.read_options(made_by.values(), overrides)
    sizes = members if isinstance(members, Mapping) else dict.fromkeys(sources, members)

    years = None if years is None else list(years)

    def open_one(label: str, years: Years | None, like: xr.Dataset | None) -> xr.Dataset:
        name = target if like is None else str(next(iter(like)))
        selection = {"years": years, "members": sizes.get(label), "team": team}
        return inputs.open_ensemble(sources[label], made_by[label], name, options, like, **selection)

    def open_all(labels: Iterable[str], years: Years | None, opened: dict[str, xr.Dataset]) -> None:
        for label in labels:
            opened[label] = open_one(label, years, next(iter(opened.values()), None))

    opened: dict[str, xr.Dataset] = {}
    try:
        open_all(forecasts, years, opened)
    except UserError:
        # Pieces of one ensemble fail here first, if some of them lie outside the years.
        if years is not None and len(forecasts) > 1:
            with suppress(UserError):
                open_all(forecasts, None, opened := {})
            inputs.refuse_pieces(opened)
        raise
    inputs.refuse_pieces(opened)
    first = next(iter(opened.values()))
    if not any(isinstance(entry, str) for entry in years or ()):
        years = np.unique(first["init_time"].dt.year).tolist()
    open_all(sources.keys() - opened.keys(), years, opened)

    fields = {label: next(iter(dataset.values())) for label, dataset in opened.items()}
    shared = {dim: reduce(np.intersect1d, (f[dim].values for f in fields.values())) for dim in ("init_time", "lead")}
    if not len(shared["init_time"]):
        raise UserError(
            f"--raw has none of the starts of {first.attrs['sources']}. Give the forecast it was made from."
        )
    scored = next(iter(fields.values())).sel(shared)
    climate = nearby_years(scored["init_time"].dt.year.values.tolist())
    observed, other_years = ingest.open_with_other_years(observations, scored, options, climate, team)
    grid = grid_of(scored)
    if grid.lacks_coordinates or not picking(grid, grid_of(observed)):  # the observations have said where to score
        first = observed.to_dataset().assign_attrs(first.attrs)
        fields = {label: open_one(label, years, first)[scored.name] for label in opened}
    land = None if mask is None else ingest.open_static(mask, "land_sea_mask", first)
    reference = reference or (RAW if RAW in fields else None)
    scores = score(
        fields,
        observed,
        other_years=other_years,
        reference=reference,
        land_sea_mask=land,
        quantiles=quantiles,
        thresholds=thresholds,
        seed=seed,
        team=team,
        maps_everywhere=False,
    )
    for data in (*fields.values(), observed):
        ingest.report_repairs(data, team)
    return scores.assign_attrs(period=first.attrs["period"])


def verify_files(
    forecasts: Mapping[str, Sources],
    observations: Sources,
    raw: "Sources | None",
    out: Path,
    *,
    histories: "Histories | None" = None,
    audit: Path | None = None,
    report: bool = True,
    team: Team = ALONE,
    **choices: Any,
) -> dict[str, Any]:
    """`score_sources` with its results written in `out`. Returns what summary.json holds.

    `audit` is the folder of a finished audit, whose findings join the summary and the report.
    """
    make_output_folder(out)
    audited = None if audit is None else read_audit(audit)
    scores = score_sources(forecasts, observations, raw, team=team, **choices)
    return team.on_first(lambda: write_results(scores, out, histories, report, audited))


def write_results(
    scores: xr.Dataset, out: Path, histories: "Histories | None" = None, report: bool = True, audit: Audit | None = None
) -> dict[str, Any]:
    """Write the result of `score` in `out`. summary.json comes last, so it marks a finished verification."""
    verdict = judge(scores)
    summary = summarise(scores, verdict) | ({"audit": audit.result} if audit else {})
    for earlier in ("summary.json", "report.html"):
        (out / earlier).unlink(missing_ok=True)
    with atomic(out / "scores.nc") as draft:
        with_station_axis(scores).to_netcdf(draft)
    write_score_maps(scores, out / "maps")
    write_text(out / "scores.csv", as_csv(scores))
    write_text(out / "events.csv", events_as_csv(scores))
    write_scores_csv(scores, out / "station_scores.csv")
    if report:
        from poet_hpc.reports import write_report  # matplotlib is slow to import

        write_report(scores, verdict, summary, out, histories, audit.figure if audit else None)
    write_json(out / "summary.json", summary)
    return summary
