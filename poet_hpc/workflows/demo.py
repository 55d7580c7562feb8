"""`demo`: the whole job on synthetic data, ending with the trap and an outlook."""

import logging
from pathlib import Path
from typing import Any

from poet_hpc.config.run import Config, load_config
from poet_hpc.errors import UserError
from poet_hpc.fields.periods import calendar_years
from poet_hpc.files import write_text
from poet_hpc.idealized import Planet, Size
from poet_hpc.inference import predict
from poet_hpc.parallel import hardware
from poet_hpc.parallel.identity import identify
from poet_hpc.parallel.world import World
from poet_hpc.products import issue_outlook
from poet_hpc.shards import pack
from poet_hpc.training import train
from poet_hpc.verification import read_history, verify_files

log = logging.getLogger(__name__)

SIZE = Size(years=range(2001, 2015), starts_per_year=12, members=9, grid=(10, 18))
REAL_TIME = "real-time"
REAL_TIME_MEMBERS = 100
MARK = ".poet-hpc-demo"
# Like PoET, the ensemble transformer adds no noise. Making spread from the members alone leads it into the trap,
# and a high learning rate gets it there within the demo's few epochs.
KINDS = {"trajectory": [], "ensemble": ["model.noise_channels=0", "train.learning_rate=5e-3"]}
# Rounding decides in which epoch that happens, so it trains on to each of these until its spread/error shows it.
ENSEMBLE_EPOCHS = (9, 12, 15, 20)
TRAPPED_SPREAD_ERROR = 1.4
PLACES = ("Paris=49,2", "Nairobi=-1,37")


def generate(planet: Planet, folder: Path, real_time_years: range) -> None:
    if not (folder / "best.json").exists():  # written last
        planet.write_forecasts(folder / REAL_TIME, real_time_years, REAL_TIME_MEMBERS)
        planet.write(folder)


def data_overrides(folder: Path) -> list[str]:
    static = [f"data.static.{name}={folder / 'static.nc'}" for name in ("land_sea_mask", "topography")]
    return [f"data.forecasts={folder / 'reforecasts'}", f"data.observations={folder / 'observations'}", *static]


def _train_into_trap(config: Config, world: World) -> None:
    for epochs in ENSEMBLE_EPOCHS:
        train(config.model_copy(update={"train": config.train.model_copy(update={"epochs": epochs})}), world)
        if read_history(config.run_dir)[-1]["valid/spread_error"] > TRAPPED_SPREAD_ERROR:
            return


def _show_trap(scores: dict[str, Any], best_acrps: float, small: int | None) -> None:
    print(f"{'':26}{'aCRPS (K)':>10}{'spread/error':>14}")
    for label, row in scores.items():
        print(f"{label:26}{row['acrps']:10.3f}{row['spread_error']:14.2f}")
    print(f"{'best possible':26}{best_acrps:10.3f}{1:14.2f}\n")
    for kind in KINDS:
        few, many = (scores[f"{kind}, {members} members"] for members in (small, REAL_TIME_MEMBERS))
        print(
            f"From {small} to {REAL_TIME_MEMBERS} members the {kind} transformer's aCRPS changes by "
            f"{many['acrps'] / few['acrps'] - 1:+.1%}, and its spread/error is {many['spread_error']:.2f}."
        )
    print("The trap: a fair score can be gamed when members see each other, so judge it with spread/error.")


def run_demo(config_file: Path, out: Path) -> None:
    if identify().size > 1:
        raise UserError("The demo runs as one process. Start it without a launcher.")
    if out.is_dir() and any(out.iterdir()) and not (out / MARK).exists():
        raise UserError(f"{out} already holds other files. Name a new folder with --out.")
    mark = f"Everything in this folder is synthetic, and can be deleted.\n{SIZE}\n"
    if (out / MARK).exists() and (out / MARK).read_text() != mark:
        raise UserError(f"{out} holds the demo of another version. Delete it, or name a new folder with --out.")
    write_text(out / MARK, mark)
    out = out.resolve()
    paths = [*data_overrides(out / "data"), f"data.shards={out / 'shards'}"]
    configs = {
        kind: load_config(config_file, [*paths, f"run_dir={out / kind}", f"model.kind={kind}", *overrides])
        for kind, overrides in KINDS.items()
    }
    data = configs["trajectory"].data
    small = configs["trajectory"].train.members
    test_years = calendar_years(data.splits.test)
    years = range(test_years[0], test_years[-1] + 1)
    real_time = out / "data" / REAL_TIME

    log.info("== Generating synthetic reforecasts in %s", out / "data")
    planet = Planet(SIZE)
    generate(planet, out / "data", years)
    log.info("== pack")
    pack(data)
    hardware.tune_process(ranks_on_node=1)
    world = World(identify(), hardware.choose_device(0))
    predictions = {}
    for kind, config in configs.items():
        log.info("== train: the %s transformer, on %d members", kind, small)
        if kind == "ensemble":
            _train_into_trap(config, world)
        else:
            train(config, world)
        log.info("== predict")
        for members in (REAL_TIME_MEMBERS, small):
            label = f"{kind}, {members} members"
            predictions[label] = out / f"{kind}-{members}.nc"
            predict(config.run_dir, [str(real_time)], predictions[label], members=members)

    log.info("== verify")
    summary = verify_files(
        {label: [path] for label, path in predictions.items()},
        data.observations,
        [real_time],
        out / "report",
        mask=data.static.land_sea_mask,
        histories={kind: read_history(config.run_dir) for kind, config in configs.items()},
    )
    log.info("== outlook")
    label = f"trajectory, {REAL_TIME_MEMBERS} members"
    issue_outlook(
        [predictions[label]],
        data.observations,
        SIZE.years[:-1],
        out / "outlook",
        note="Synthetic data",
        start=planet.starts(years[-1])[SIZE.starts_per_year // 2],
        raw=[real_time],
        scores=out / "report",
        label=label,
        places=PLACES,
    )
    print(f"\nSynthetic test years {years[0]}-{years[-1]}; both models were trained on {small} members.")
    print("As in PoET, the ensemble transformer's members see each other, and it adds no noise to them.\n")
    _show_trap(summary["forecasts"], planet.best_acrps(years), small)
    print(f"\nThe report is {out / 'report' / 'report.html'}\nThe outlook is {out / 'outlook' / 'outlook.html'}")
