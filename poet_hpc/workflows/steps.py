"""The steps of a whole job, each a command that waits for others."""

import logging
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from poet_hpc.config.run import Config
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    name: str
    command: str
    arguments: Sequence[object]
    after: Sequence[str] = ()

    @property
    def words(self) -> list[str]:
        return [str(argument) for argument in self.arguments]


def repeated(flag: str, values: Sequence[object]) -> list[object]:
    return [word for value in values for word in (flag, value)]


def held_out_years(config: Config) -> list[str]:
    if not config.data.splits.test:
        raise UserError("data.splits.test is empty, so there are no years to predict and verify. Give it some.")
    return ["--years", format_years(config.data.splits.test)]


def scoring_options(config: Config, raw: Sequence[str]) -> list[object]:
    mask = config.data.static.land_sea_mask
    return [*repeated("--obs", config.data.observations), *repeated("--raw", raw), *(["--mask", mask] if mask else [])]


def main_chain(config: Config, arguments: Sequence[object]) -> list[Job]:
    """pack, train, then predict and verify the test years. `arguments` are the config's file and overrides."""
    run, forecasts = config.run_dir, config.data.forecasts
    prediction = run / "prediction.nc"
    scoring = [*scoring_options(config, forecasts), "--run", run, "--out", run / "verification"]
    return [
        Job("pack", "pack", arguments),
        Job("train", "train", arguments, ["pack"]),
        Job("predict", "predict", [run, *forecasts, *held_out_years(config), "--out", prediction], ["train"]),
        Job("verify", "verify", [prediction, *scoring], ["predict"]),
    ]


def run_here(jobs: Sequence[Job]) -> None:
    for job in jobs:
        log.info("== poet-hpc %s", shlex.join([job.command, *job.words]))
        if status := subprocess.run(
            [sys.executable, "-m", "poet_hpc", job.command, *job.words], check=False
        ).returncode:
            raise UserError(f"'{job.name}' ended with status {status}. A rerun continues from it.")
