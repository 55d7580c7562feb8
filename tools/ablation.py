"""What each part and constant of the statistical model is worth, on years that are not for testing.

    python -m tools.ablation CONFIG[:FOLDS]... --out DIR

A config is scored on its validation years. With FOLDS, all its years but the test years validate, in so many runs.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any
from unittest.mock import patch

import numpy as np
import torch
import typer

from poet_hpc.cli.messages import reported
from poet_hpc.config.data import Splits
from poet_hpc.config.run import Config, load_config
from poet_hpc.models import Evidence
from poet_hpc.models.fitting.climatology import OCTAVES
from poet_hpc.parallel import hardware
from poet_hpc.parallel.identity import Identity
from poet_hpc.parallel.world import World
from poet_hpc.shards import ShardSet, open_shards, pack, start_years
from poet_hpc.training import Passes, describe_model, fresh_model, make_planner

CHOOSE = Evidence.choose


def forced(*parts: str, is_kept: bool) -> dict[str, Callable[..., Any]]:
    """These parts are always or never kept, whatever the evidence."""

    def choose(evidence: Evidence, part: str, simplest: Any, others: Iterable[Any], scores: Any) -> Any:
        if part not in parts:
            return CHOOSE(evidence, part, simplest, others, scores)
        return next(iter(others)) if is_kept else simplest

    return {"fitting.evidence.Evidence.choose": choose}


def one_band(maps: torch.Tensor, *others: Any) -> torch.Tensor:
    return torch.stack([0 * maps.nan_to_num(), 0 * maps.nan_to_num(), maps])


CHANGES: dict[str, dict[str, Any]] = {
    "no spatial filter": forced("filter", is_kept=False),
    "no quantile curve": {"fitting.fit.with_curve": lambda spatial, *_: spatial},
    "no normal scores": {
        f"{module}.has_normal_scores": lambda _: False for module in ("climate", "fitting.climate", "fitting.fit")
    },
    "always 16 classes of normal scores": {"fitting.climate.CLASSES": (16,)},
    "at most 4 harmonics": {"statistics.calendar.MOST_HARMONICS": 4},
    "no test of the harmonics": {"fitting.climatology.Series.with_season": lambda _, groups: groups | {*OCTAVES}},
    "all or nothing in place of shrinkage": {"fitting.climatology.shrinkage": torch.sign},
    "no trend": {"statistics.calendar.MIN_YEARS_FOR_TREND": 1000},
    "no ramps": {"statistics.calendar.MOST_RAMPS": 0},
    "no test that a drift lasts": forced("lasting drift", is_kept=True),
    "a term for every start": {"statistics.calendar.STARTS_IN_HARMONIC": 1, "statistics.calendar.STARTS_IN_RAMP": 1},
    "no spatial bands": {f"fitting.{module}.spatial_bands": one_band for module in ("climate", "climatology")},
    "no damping": forced("damping", is_kept=False),
    "no prior on the damping": {"statistics.calibration.SLOPE_PRIOR": 0.0},
    "no pooling of moments": {"fitting.statistical.POOLINGS": (1e-9,)},
    "no regression": forced("regression", is_kept=False),
    "no pressure gradients": {"statistical.PRESSURES": ()},
    "neither noise nor damping": forced("noise", "damping", is_kept=False),
    "no allowance for optimism": {"fitting.trial.Trial.optimism": lambda *_: 1.0},
    "no widening beyond the record": {"fitting.climatology.Series.error_growth": lambda *_: 0.0},
    "no least gain": {"fitting.evidence.LEAST_GAIN": 0.0},
    "a plain standard error": {"fitting.evidence.CONFIDENCE": 0.5},
    "no rule: any gain is kept": {"fitting.evidence.Evidence.clearly_gains": lambda _, gains: gains.sum() > 0},
}


def trials(argument: str, out: Path) -> list[Config]:
    file, _, folds = argument.partition(":")
    config = load_config(Path(file), [f"data.shards={out / Path(file).stem}"])
    pack(config.data, all_years=True)
    if not folds:
        return [config]
    test = config.data.splits.test
    years = np.setdiff1d(start_years(ShardSet(config.data.shards).init_times), test)
    splits = (Splits(valid=run.tolist(), test=test) for run in np.array_split(years, int(folds)))
    return [config.model_copy(update={"data": config.data.model_copy(update={"splits": one})}) for one in splits]


def validation_score(config: Config, world: World) -> float:
    """Of the model before its first step."""
    shards = open_shards(config)
    model = fresh_model(config, describe_model(config, shards), shards, world)
    passes = Passes(shards, world, make_planner(config, model.spec, world), model.spec, "acrps")
    return passes.validate(model, len(shards.member_ids)).metrics()["acrps"]


def main(
    configs: Annotated[list[str], typer.Argument(metavar="CONFIG[:FOLDS]...")],
    out: Annotated[Path, typer.Option(help="The folder for shards.")],
) -> None:
    """Print a Markdown table of the change in aCRPS."""
    hardware.tune_process(ranks_on_node=1)
    world = World(Identity(), torch.device("cpu"))
    problems = [trials(argument, out) for argument in configs]

    def scores() -> np.ndarray:
        return np.array([np.mean([validation_score(config, world) for config in problem]) for problem in problems])

    print(f"| change | {' | '.join(Path(argument.partition(':')[0]).stem for argument in configs)} |")
    print(f"|{' --- |' * (1 + len(configs))}")
    default = scores()
    print(f"| none (aCRPS) | {' | '.join(f'{score:.4f}' for score in default)} |", flush=True)
    for name, replacements in CHANGES.items():
        with ExitStack() as stack:
            for target, replacement in replacements.items():
                stack.enter_context(patch(f"poet_hpc.models.{target}", replacement))
            changes = np.round(100 * (scores() / default - 1), 1)
        print(f"| {name} | {' | '.join(f'{change:+.1f}%' if change else '0' for change in changes)} |", flush=True)


if __name__ == "__main__":
    with reported():
        typer.run(main)
