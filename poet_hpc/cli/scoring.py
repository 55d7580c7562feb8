"""The commands that judge forecasts and models."""

from pathlib import Path
from typing import Annotated

import typer

from poet_hpc.cli.options import Observations, Out, ReadSettings, Years
from poet_hpc.config.years import parse_years
from poet_hpc.parallel.mpi import join_team

commands = typer.Typer()

Members = Annotated[int | None, typer.Option(min=1, help="Use only the first so many members.", show_default="all")]
Seed = Annotated[int, typer.Option(min=0, max=2**32, help="Seeds all random draws.")]


@commands.command()
def verify(
    forecasts: Annotated[
        list[str],
        typer.Argument(
            metavar="FORECAST...", help="Each a whole ensemble: a file, folder or quoted pattern, or LABEL=that."
        ),
    ],
    obs: Observations,
    out: Out,
    raw: Annotated[list[str] | None, typer.Option(metavar="FILE", help="The raw forecast, to compare with.")] = None,
    years: Years = None,
    target: Annotated[str | None, typer.Option(help="The field to score, if the files hold several.")] = None,
    mask: Annotated[str | None, typer.Option(metavar="FILE", help="A land-sea mask, to score each apart.")] = None,
    members: Members = None,
    reference: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="The forecast that changes are measured from.", show_default="raw"),
    ] = None,
    quantiles: Annotated[
        str | None, typer.Option(metavar="Q,Q...", help="Also score these tails of the climate, such as 0.1,0.9.")
    ] = None,
    threshold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VALUE", help="Also score passing a limit, such as '25 degC' or '<0 degC'; may be repeated."
        ),
    ] = None,
    seed: Seed = 0,
    settings: ReadSettings = None,
    run: Annotated[list[str] | None, typer.Option(metavar="RUN_DIR", help="Add this run's training curves.")] = None,
    report: Annotated[bool, typer.Option(help="Draw the figures and report.html.")] = True,
    wandb: Annotated[bool, typer.Option("--wandb", help="Log the summary, figures and report to W&B.")] = False,
) -> None:
    """Score any ensembles against observations, side by side, and write a report."""
    from poet_hpc.verification import RAW, labelled, read_history, verify_files

    team = join_team()
    summary = verify_files(
        labelled(forecasts, [RAW] if raw else []),
        obs,
        raw,
        out,
        years=None if years is None else parse_years(years),
        overrides=settings or [],
        target=target,
        mask=mask,
        members=members,
        reference=reference,
        quantiles=[] if quantiles is None else quantiles.split(","),
        thresholds=threshold or (),
        seed=seed,
        histories={label: read_history(Path(path)) for label, path in labelled(run or []).items()},
        report=report,
        team=team,
    )
    if team.rank == 0:
        print(*summary["verdict"], f"Wrote {out / ('report.html' if report else 'summary.json')}", sep="\n")
        if wandb:
            from poet_hpc.training import log_verification

            log_verification(out, [*labelled(run or []).values(), *labelled(forecasts).values()])


@commands.command()
def audit(
    model: Annotated[Path, typer.Argument(help="A model file or a run directory.")],
    forecasts: Annotated[list[str], typer.Argument(metavar="FORECAST...", help="The files of one raw ensemble.")],
    obs: Observations,
    out: Out,
    years: Years = None,
    members: Members = None,
    seed: Seed = 0,
    settings: ReadSettings = None,
) -> None:
    """Test whether a model depends on the size of the ensemble, and if so, whether honestly."""
    from poet_hpc.inference import load_model
    from poet_hpc.ingest import open_observations, report_repairs
    from poet_hpc.parallel.hardware import tune_process
    from poet_hpc.verification import audit as run_audit

    team = join_team()
    tune_process(team.ranks_on_host())
    loaded = load_model(model)
    overrides = settings or []
    chosen = None if years is None else parse_years(years)
    inputs = loaded.open_forecasts(forecasts, years=chosen, members=members, overrides=overrides, team=team)
    options = loaded.read_options(overrides)
    places = loaded.spec.data.observed_places
    observations = open_observations(obs, inputs[loaded.target], options, places=places, team=team)
    traits = loaded.spec.model.traits
    result = run_audit(
        loaded.as_maps,
        inputs,
        observations,
        out,
        couples_members=traits.couples_members,
        games_fair_scores=traits.games_fair_scores,
        seed=seed,
        team=team,
    )
    for data in (inputs, observations):
        report_repairs(data, team)
    if team.rank == 0:
        print(*result["verdict"], f"Wrote {out / 'audit.json'} and audit.png", sep="\n")


@commands.command()
def idealized(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write table1.csv and figure2.png here.")] = None,
    members: Annotated[
        list[int] | None,
        typer.Option(max=10_000, help="An ensemble size; may be repeated.", show_default="the paper's"),
    ] = None,
    seed: Seed = 0,
) -> None:
    """The paper's Gaussian example: how a calibration games aCRPS (table 1 and figure 2)."""
    from poet_hpc.files import make_output_folder
    from poet_hpc.idealized import gaussian

    optima = gaussian.with_sampled_optima(gaussian.closed_forms(members or gaussian.PAPER_SIZES), seed)
    print(gaussian.as_text(optima))
    if out:
        make_output_folder(out)
        gaussian.write_table_and_figure(optima, out)
        print(f"\nWrote {out / 'table1.csv'} and figure2.png")
