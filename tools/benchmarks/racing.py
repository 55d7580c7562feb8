"""Contenders in processes of their own, so that none runs under another's allocator settings, taking turns."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import torch

PYTHON = [sys.executable, "-P"]  # so that PYTHONPATH alone says which poet_hpc runs
WORKER = [*PYTHON, str(Path(__file__).with_name("worker.py"))]
WARM_UPS = 1


class Lap(NamedTuple):
    seconds: float  # of CPU time in all threads, so that reading ahead counts; with a GPU, on the clock
    clock: float
    peak_gb: float


@dataclass(frozen=True)
class Contender:
    """A function of worker.py with its arguments, and the environment variables that it runs under."""

    words: Sequence[object]
    variables: Mapping[str, str] = field(default_factory=dict)
    ranks: int = 1
    cores: int | None = None  # by default, one for each rank

    def launcher(self) -> list[str]:
        """Pinned, so that a thread that reads ahead gains nothing from a spare core. A GPU needs that thread's help."""
        cores = sorted(os.sched_getaffinity(0))[-(self.cores or self.ranks) :]
        pinned = [] if torch.cuda.is_available() else ["taskset", "--cpu-list", ",".join(map(str, cores))]
        return pinned + (["mpiexec", "-n", str(self.ranks)] if self.ranks > 1 else [])

    def environment(self) -> dict[str, str]:
        untuned = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
        return {**untuned, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **self.variables}


@contextmanager
def running(contender: Contender, laps: int, warm_ups: int = WARM_UPS) -> Iterator[Callable[[], Lap]]:
    """A function that runs the next of so many laps. In between, the contender waits."""
    command = [*contender.launcher(), *WORKER, str(warm_ups + laps), *map(str, contender.words)]
    pipe, variables = subprocess.PIPE, contender.environment()
    with (
        TemporaryFile("w+") as errors,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, text=True, env=variables) as process,
    ):

        def lap() -> Lap:
            assert process.stdin and process.stdout
            print(file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                errors.seek(0)
                sys.exit(f"{' '.join(command)} failed:\n{errors.read()}")
            return Lap(*json.loads(line))

        for _ in range(warm_ups):
            lap()
        yield lap


def typical(laps: Sequence[Lap]) -> Lap:
    """The median times, and the highest peak."""
    seconds, clock, peaks = zip(*laps, strict=True)
    return Lap(statistics.median(seconds), statistics.median(clock), max(peaks))


def race(contenders: Mapping[str, Contender], laps: int) -> dict[str, Lap]:
    with ExitStack() as stack:
        timers = {name: stack.enter_context(running(each, laps)) for name, each in contenders.items()}
        rounds = [{name: timer() for name, timer in timers.items()} for _ in range(laps)]
    return {name: typical([each[name] for each in rounds]) for name in contenders}


def whole_command(contender: Contender) -> Lap:
    """Run `poet-hpc` with the contender's words, from the start of Python to its end."""
    command = [*contender.launcher(), *PYTHON, "-m", "poet_hpc", *contender.words]
    with running(Contender(["command", *command], contender.variables, cores=contender.ranks), 1, warm_ups=0) as lap:
        return lap()
