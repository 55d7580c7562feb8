"""What each ingredient adds: test aCRPS and spread/error on both SEAS5 splits and on synthetic global data.

    python tools/skill.py --out DIR [--seas5 FOLDER] [--only DATA_SET]

FOLDER holds seas5.nc and era5.nc. A rerun keeps finished scores, so data sets can run side by side into one DIR.
"""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from poet_hpc.config.run import Config, load_config
from poet_hpc.files import remove
from poet_hpc.idealized.synthetic import Planet
from poet_hpc.inference.prediction import predict
from poet_hpc.parallel import devices, hardware
from poet_hpc.parallel.identity import Identity
from poet_hpc.parallel.world import World
from poet_hpc.shards.packer import pack
from poet_hpc.training.trainer import train
from poet_hpc.verification.verify import verify_files
from poet_hpc.workflows import demo

CONFIGS = Path(__file__).parents[1] / "configs"
METHODS = {
    "`bias`": ["model.kind=bias"],
    "`mbm`": ["model.kind=mbm"],
    "the paper's network": ["model.anomaly=false", "model.noise_channels=0"],
    "+ anomaly form": ["model.trend=false", "model.noise_channels=0"],
    "+ noise": ["model.trend=false"],
    "+ trend: **the default**": [],
    "the default, trained on 3 members": ["train.members=3"],
}


@dataclass(frozen=True)
class DataSet:
    config: Path
    overrides: list[str]
    scored: str  # the large ensemble
    best: float | None = None


def seas5(folder: Path, *splits: str) -> DataSet:
    files = [f"data.forecasts={folder / 'seas5.nc'}", f"data.observations={folder / 'era5.nc'}"]
    return DataSet(CONFIGS / "seas5.yaml", [*files, *splits], str(folder / "seas5.nc"))


def synthetic(folder: Path) -> DataSet:
    """The demo's data on a coarser grid, with two validation years."""
    planet, years = Planet(replace(demo.SIZE, grid=(13, 24))), range(2013, 2017)
    demo.generate(planet, folder, years)
    overrides = [*demo.data_overrides(folder), "data.splits.valid=2011-2012", "train.members=9", "train.epochs=12"]
    return DataSet(CONFIGS / "demo.yaml", overrides, str(folder / demo.REAL_TIME), planet.best_acrps(years))


def summary(config: Config, scored: str, world: World) -> dict:
    file = config.run_dir / "scores" / "summary.json"
    if not file.exists():
        prediction = config.run_dir / "prediction.nc"
        pack(config.data)
        train(config, world)
        predict(config.run_dir, [scored], prediction, years=config.data.splits.test)
        verify_files({"model": [prediction]}, config.data.observations, [scored], file.parent, report=False)
        remove(prediction)
    return json.loads(file.read_text())


def column(data: DataSet, folder: Path, seeds: int, world: World) -> dict[str, str]:
    cells, by_lead = {}, {}
    for number, (method, overrides) in enumerate(METHODS.items()):
        if "model.anomaly=false" in overrides:  # it has the climate to learn as well
            overrides = [*overrides, f"train.epochs={2 * load_config(data.config, data.overrides).train.epochs}"]
        common = [*data.overrides, *overrides, f"data.shards={folder / 'shards'}", "wandb.mode=disabled"]
        configs = [
            load_config(data.config, [*common, f"train.seed={seed}", f"run_dir={folder / f'{number}-{seed}'}"])
            for seed in range(seeds)
        ]
        found = [
            summary(config, data.scored, world) for config in configs[: seeds if configs[0].model.is_network else 1]
        ]
        for row, key in (("raw", "raw"), (method, "forecast")):
            acrps, ratio = (np.mean([one[key][score] for one in found]) for score in ("acrps", "spread_error"))
            cells[row] = f"{acrps:.4f} ({ratio:.2f})"
        by_lead[tuple(overrides)] = np.mean([one["forecasts"]["model"]["acrps_by_lead"] for one in found], axis=0)
    cells["best possible"] = f"{data.best:.4f} (1)" if data.best else ""
    cells["the default against `bias`, at its worst lead"] = (
        f"{np.max(by_lead[()] / by_lead['model.kind=bias',]) - 1:+.1%}"
    )
    return cells


def main(
    out: Annotated[Path, typer.Option(help="The folder to work in.")],
    seas5_folder: Annotated[Path, typer.Option("--seas5", help="Holds seas5.nc and era5.nc.")] = Path("data/seas5"),
    only: Annotated[list[str] | None, typer.Option(help="interleaved, chronological or synthetic.")] = None,
    seeds: Annotated[int, typer.Option(min=1)] = 3,
) -> None:
    """Print a Markdown table of means over seeds."""
    makers = {
        "interleaved": lambda: seas5(seas5_folder),
        "chronological": lambda: seas5(seas5_folder, "data.splits={valid: 2007-2010, test: 2011-2016}"),
        "synthetic": lambda: synthetic(out / "synthetic" / "data"),
    }
    if unknown := set(only or ()) - makers.keys():
        raise typer.BadParameter(f"{', '.join(unknown)} is not one of {', '.join(makers)}.")
    hardware.tune_process(ranks_on_node=1)
    world = World(Identity(), devices.choose_device(0))
    columns = {name: column(makers[name](), out / name, seeds, world) for name in only or makers}
    print(f"| method | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for row in next(iter(columns.values())):
        print(f"| {row} | {' | '.join(cells[row] for cells in columns.values())} |")


if __name__ == "__main__":
    typer.run(main)
