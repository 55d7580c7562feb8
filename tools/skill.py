"""A table of test scores for each method, on any config's data.

    python -m tools.skill CONFIG [KEY=VALUE...] --out DIR [--method NAME]... [--folds K]

It scores the config's test years, or with --folds every year, in the folds of `poet-hpc run`. A rerun keeps the
predictions that are finished. Without --method it compares `emos` and `trajectory`.
"""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
import xarray as xr

from poet_hpc.cli.messages import reported
from poet_hpc.cli.options import ConfigFile, Overrides
from poet_hpc.config.data import DataConfig, Splits
from poet_hpc.config.model import BASELINES
from poet_hpc.config.run import Config, load_config
from poet_hpc.fields.periods import Years
from poet_hpc.inference import predict
from poet_hpc.parallel import hardware
from poet_hpc.parallel.identity import Identity
from poet_hpc.parallel.world import World
from poet_hpc.shards import ShardSet, pack, start_years
from poet_hpc.training import train
from poet_hpc.verification import verify_files
from poet_hpc.workflows.run.folds import make_folds

METHODS = {kind: [f"model.kind={kind}"] for kind in (*BASELINES, "trajectory", "context")}
METHODS["trajectory-on-3"] = ["model.kind=trajectory", "train.members=3"]
METHODS["poet-trunk"] = ["model.kind=trajectory", "model.trunk=poet"]
METHODS["paper"] = ["model.kind=trajectory", "model.anomaly=false", "model.noise_channels=0"]
COLUMNS = {"crps": "CRPS", "spread_error": "spread/error", "acrps_skill": "skill", "rpss": "RPSS"}


def trials(data: DataConfig, folds: int | None) -> list[tuple[Splits, Years]]:
    """The splits that each model learns from, and the years that it is tested on."""
    if folds and data.splits.are_dates:
        raise typer.BadParameter("--folds needs splits by year.")
    pack(data, all_years=bool(folds))
    if not folds:
        return [(data.splits, data.splits.test)]
    shards = ShardSet(data.shards)
    years = np.unique(start_years(shards.init_times)).tolist()
    return [(fold.splits, fold.years) for fold in make_folds(shards, data.splits, years, folds, past_only=False)]


def prediction(config: Config, splits: Splits, years: Years, world: World, shared: dict) -> Path:
    folder = config.run_dir / str(years[0]).replace("/", "_")
    data = config.data.model_copy(update={"splits": splits})
    if not (file := folder / "prediction.nc").exists():
        train(config.model_copy(update={"data": data, "run_dir": folder}), world, shared)
        predict(folder, data.forecasts, file, years=years)
    return file


def with_interval(scores: xr.Dataset, name: str, form: str) -> str:
    lower, upper = scores[f"{name}_interval"].values
    return f"{float(scores[name]):{form}} ({lower:{form}} to {upper:{form}})"


def print_table(file: Path, labels: dict[str, list[str]]) -> None:
    """Each row is the mean over its `labels`, which are seeds. So are the ends of its intervals."""
    scores = xr.load_dataset(file).sel(basis="values", region="global")
    scores = scores[[name for name in scores if "_overall" in str(name)]]
    baselines = [labels[kind][0] for kind in BASELINES if kind in labels] or ["raw"]
    best = min(baselines, key=lambda label: float(scores["crps_overall"].sel(forecast=label)))
    print(f"| method | aCRPS | {' | '.join(COLUMNS.values())} | CRPS minus that of {best} |")
    print(f"|{' --- |' * (len(COLUMNS) + 3)}")
    for method, of_seeds in labels.items():
        mean = scores.sel(forecast=of_seeds, versus=best).mean("forecast")
        others = " | ".join(f"{float(mean[f'{name}_overall']):.4f}" for name in COLUMNS)
        acrps, change = with_interval(mean, "acrps_overall", ".4f"), with_interval(mean, "crps_overall_versus", "+.4f")
        print(f"| {method} | {acrps} | {others} | {change} |")


def main(
    config: ConfigFile,
    out: Annotated[Path, typer.Option(help="The folder to work in.")],
    overrides: Overrides = None,
    method: Annotated[list[str] | None, typer.Option(help=f"Any of {', '.join(METHODS)}.")] = None,
    folds: Annotated[int | None, typer.Option(min=2)] = None,
    seeds: Annotated[int, typer.Option(min=1, help="For each network.")] = 3,
) -> None:
    """Print a Markdown table of means over seeds. OUT/scores holds every other score."""
    if unknown := set(method or ()) - METHODS.keys():
        raise typer.BadParameter(f"{', '.join(unknown)} is not one of {', '.join(METHODS)}.")
    hardware.tune_process(ranks_on_node=1)
    world = World(Identity(), hardware.choose_device(0))
    common = [*(overrides or ()), f"data.shards={out / 'shards'}", "wandb.mode=disabled"]
    data = load_config(config, common).data
    to_try = [(splits, years, dict[Any, Any]()) for splits, years in trials(data, folds)]
    labels, files = {"raw": ["raw"]}, {}
    for name in method or ["emos", "trajectory"]:
        labels[name] = [name] if name in BASELINES else [f"{name}-{seed}" for seed in range(seeds)]
        for seed, label in enumerate(labels[name]):
            settings = load_config(config, [*common, *METHODS[name], f"train.seed={seed}", f"run_dir={out / label}"])
            files[label] = [prediction(settings, splits, years, world, shared) for splits, years, shared in to_try]
    dates = data.splits.test if data.splits.are_dates else None
    verify_files(
        files, data.observations, data.forecasts, out / "scores", target=data.target, years=dates, report=False
    )
    print_table(out / "scores" / "scores.nc", labels)


if __name__ == "__main__":
    with reported():
        typer.run(main)
