"""Synthetic worlds that show what the `context` kind is for. Each goes through pack, train and apply.

    python tools/worlds.py --out DIR [--only WORLD]

In the Gaussian worlds the observation is signal + noise, both of unit variance, and a member carries a share of the
signal and noise of its own, so the best forecast is known. In the last world the noise's size changes from case to
case, the members show half of it, and their bias depends on the signal.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
import xarray as xr
from scipy.stats import norm

import poet_hpc
from poet_hpc.config.run import Config
from poet_hpc.parallel import hardware
from poet_hpc.parallel.identity import Identity
from poet_hpc.parallel.world import World
from poet_hpc.shards import pack
from poet_hpc.training import train

GRID = {"latitude": np.arange(7.0, -1, -1), "longitude": np.arange(8.0)}
SIZES = (5, 9, 25, 100)
TRAINING_YEARS, VALIDATION_YEARS, TEST_YEARS = range(1991, 2011), range(2011, 2015), range(2015, 2020)

# From a generator and the shape (start, member, lead, latitude, longitude) to members, and observations of one member.
Sampler = Callable[[np.random.Generator, tuple[int, ...]], tuple[np.ndarray, np.ndarray]]


def gaussian(share: float, random: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    signal, noise = random.normal(size=(2, shape[0], 1, *shape[2:]))
    return share * signal + random.normal(size=shape), signal + noise


def changeable(random: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    signal, noise, unrest = random.normal(size=(3, shape[0], 1, *shape[2:]))
    size = 0.7 * np.exp(0.7 * unrest)
    return signal + 0.6 * np.abs(signal) + 0.5 * size * random.normal(size=shape), signal + size * noise


SHARES = {"a third of the signal": 1 / 3, "all of the signal": 1.0, "twice the signal": 2.0}
WORLDS: dict[str, Sampler] = {name: partial(gaussian, share) for name, share in SHARES.items()}
WORLDS["changing spread and bias"] = changeable


def sample(world: Sampler, years: range, members: int, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """Monthly starts with one lead of a day, and what was observed then."""
    starts = np.arange(f"{years[0]}-01", f"{years[-1] + 1}-01", dtype="datetime64[M]").astype("datetime64[ns]")
    shape = (len(starts), members, 1, *map(len, GRID.values()))
    forecast, observed = world(np.random.default_rng([seed, years[0]]), shape)
    about, day = {"units": "K", "cell_methods": "time: point"}, np.array([24], "timedelta64[h]")
    axes = {"init_time": starts, "member": np.arange(members), "lead": day.astype("timedelta64[ns]")} | GRID
    return (
        xr.Dataset({"t2m": (list(axes), 280 + forecast.astype("f4"), about)}, axes),
        xr.Dataset(
            {"t2m": (["time", *GRID], 280 + observed[:, 0, 0].astype("f4"), about)}, {"time": starts + day} | GRID
        ),
    )


def best_crps(share: float, forecast: xr.Dataset, observed: xr.Dataset) -> float:
    """The score on these very cases of 100 members drawn from the true distribution, given the raw members' mean."""
    slope = share / (share**2 + 1 / SIZES[-1])
    spread = np.sqrt(2 - slope * share)
    z = (observed["t2m"].values - 280 - slope * (forecast["t2m"].values.mean((1, 2)) - 280)) / spread
    of_distribution = spread * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return float(of_distribution.mean() + spread * np.pi**-0.5 / SIZES[-1])


def trained(folder: Path, kind: str, members: int, seed: int, epochs: int | None, world: World) -> poet_hpc.Model:
    data = {"forecasts": str(folder / "forecasts.nc"), "observations": str(folder / "observations.nc")}
    data |= {"target": "t2m", "shards": str(folder / f"shards-{members}")}
    settings = {
        "data": data | {"members": members, "splits": {"valid": list(VALIDATION_YEARS)}},
        "model": {"kind": kind, "trend": False},
        "train": {"epochs": epochs, "seed": seed},
        "wandb": {"mode": "disabled"},
        "run_dir": str(folder / f"{kind}-{members}"),
    }
    config = Config.model_validate(settings)
    pack(config.data)
    train(config, world)
    return poet_hpc.load_model(config.run_dir)


def scores(model: poet_hpc.Model, forecast: xr.Dataset, observed: xr.Dataset, sizes: tuple[int, ...]) -> list[float]:
    """The plain CRPS of all members, and then spread/error at each size."""
    ratios = {}
    for size in sizes:
        members = model.apply(forecast.isel(member=slice(size))).values[:, :, 0].astype(float)
        errors = np.sort(members - observed["t2m"].values[:, None], axis=1)
        ranks = np.arange(1 - size, size, 2)[:, None, None]
        crps = np.mean(np.abs(errors).mean(1) - (ranks * errors).sum(1) / size**2)
        ratios[size] = np.sqrt((size + 1) / size * errors.var(1, ddof=1).mean() / np.mean(errors.mean(1) ** 2))
    return [crps, *(ratios.get(size, np.nan) for size in SIZES)]


def main(
    out: Annotated[Path, typer.Option(help="The folder to work in.")],
    only: Annotated[list[int] | None, typer.Option(help="A world's number, from 0.")] = None,
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    epochs: Annotated[int | None, typer.Option(min=1)] = None,
) -> None:
    """Print a Markdown table of means over seeds, each of which has data of its own."""
    hardware.tune_process(ranks_on_node=1)
    ranks = World(Identity(), hardware.choose_device(0))
    print(f"| world | kind, trained on | CRPS of 100 | spread/error on {' | '.join(map(str, SIZES))} |")
    print(f"|{' --- |' * (3 + len(SIZES))}")
    for number in only or range(len(WORLDS)):
        name, rows = list(WORLDS)[number], dict[str, list[list[float]]]()
        for seed in range(seeds):
            folder = out / f"world-{number}-seed-{seed}"
            if not (folder / "observations.nc").exists():
                folder.mkdir(parents=True, exist_ok=True)
                record = sample(WORLDS[name], range(TRAINING_YEARS[0], TEST_YEARS[0]), 9, seed)
                for content, file in zip(record, ("forecasts.nc", "observations.nc"), strict=True):
                    content.to_netcdf(folder / file)
            test = sample(WORLDS[name], TEST_YEARS, SIZES[-1], seed)
            if name in SHARES:
                rows.setdefault("the best possible", []).append(
                    [best_crps(SHARES[name], *test), *[np.nan] * len(SIZES)]
                )
            for kind, members in (("mbm", 9), ("trajectory", 9), ("context", 9), ("context", 3)):
                model = trained(folder, kind, members, seed, epochs, ranks)
                sizes = SIZES if kind == "context" else SIZES[-1:]
                rows.setdefault(f"`{kind}`, {members}", []).append(scores(model, *test, sizes))
        for label, of_seeds in rows.items():
            crps, *ratios = np.mean(of_seeds, axis=0)
            cells = " | ".join(f"{ratio:.2f}".replace("nan", "") for ratio in ratios)
            print(f"| {name} | {label} | {crps:.4f} | {cells} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
