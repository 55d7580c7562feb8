"""Speed and memory on synthetic data, as ratios of interleaved runs. docs/results.md explains each figure.

    python -m tools.benchmark --out DIR [--only PART] [--peer FILE.py] [--baseline FOLDER] [--job COMMAND]...

Every rank gets one core, and a GPU if there is one. The peer is tools/plain_network.py, or with --peer a Python file
whose `network(channels, grid)` returns a module that maps (sequence, image, channel, latitude, longitude) to the same
without the channel, and whose `loss(members, observed)` returns a scalar.
"""

import shlex
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, product
from pathlib import Path
from typing import Annotated

import torch
import typer

from poet_hpc.files import remove, write_json
from poet_hpc.parallel.hardware import has_fast_bfloat16
from tools.benchmarks.datasets import SIZES, dataset
from tools.benchmarks.racing import Contender, Lap, race, running, typical, whole_command
from tools.benchmarks.stations import station_figures

# With these glibc keeps freed memory for reuse, as our commands tell it to, and a peer's page faults go away.
TUNED = {"MALLOC_MMAP_THRESHOLD_": "4000000000", "MALLOC_TRIM_THRESHOLD_": "8000000000"}
FORMS = {"paper's model": ["model.anomaly=false", "model.noise_channels=0"], "default model": []}
PREDICTED = len(SIZES["large"].years) * SIZES["large"].starts_per_year
TURNS = 3
PEER_LAPS = 4  # between two of our predictions

Rows = Iterator[tuple[str, float, str]]


@dataclass
class Bench:
    out: Path
    peer: str
    baseline: Path | None
    jobs: list[str]
    repeats: int
    _runs: Iterator[int] = field(default_factory=count)

    @cached_property
    def precisions(self) -> list[str]:
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        return ["fp32", "bf16"] if has_fast_bfloat16(device) else ["fp32"]

    def peers(self, function: str) -> dict[str, Contender]:
        words = [function, self.peer]
        return {"the tuned peer": Contender(words, TUNED), "the peer as it is": Contender(words)}

    def shards(self, config: Path) -> Path:
        folder = self.out / "runs" / f"{config.parent.name}-shards"
        if not folder.exists():
            whole_command(Contender(["pack", config, f"data.shards={folder}"]))
        return folder

    def new_folder(self) -> Path:
        return self.out / "runs" / str(next(self._runs))

    def training(self, data: str, *overrides: str, ranks: int = 1, lap: str = "train") -> Contender:
        """`poet-hpc train` in a new run_dir, on a synthetic data set."""
        config = dataset(self.out, data)
        places = f"data.shards={self.shards(config)}", f"run_dir={self.new_folder()}"
        return Contender([lap, config, *places, *overrides], ranks=ranks)

    def model(self, kind: str) -> Path:
        """After an epoch on a few members."""
        run = self.out / "runs" / kind
        if not run.exists():
            settings = f"model.kind={kind}", "train.epochs=1", "train.members=2", f"run_dir={run}"
            whole_command(self.training("paper", *settings))
        return run

    def predict(self, members: int, ranks: int = 1, years: str = "2001-2004", kind: str = "trajectory") -> Lap:
        files = dataset(self.out, "large").with_name("reforecasts")
        for file in files.iterdir():
            file.read_bytes()  # into the page cache, so that the figure is not the disk's
        choice = ["--members", members, "--years", years, "--out", self.new_folder().with_suffix(".nc")]
        words = ["predict", self.model(kind), files, *choice, "--precision", "fp32"]
        return whole_command(Contender(words, ranks=ranks))


def steps(bench: Bench) -> Rows:
    """One start of 9 members at the paper's shape."""
    models = {
        f"{name}, {precision}": bench.training("paper", "train.batch_size=1", f"train.precision={precision}", *form)
        for name, form in FORMS.items()
        for precision in bench.precisions
    }
    peers = bench.peers("other_step")
    laps = race(models | peers, bench.repeats)
    for name, lap in laps.items():
        yield f"training step, {name}", lap.seconds, "s a start"
        yield f"training step, {name}, peak memory", lap.peak_gb, "GB"
    for name, peer in product(models, peers):
        yield f"training step, {name}, against {peer}", laps[peer].seconds / laps[name].seconds, "x as fast"


def host(bench: Bench) -> Rows:
    """What the reading thread does for a start, and the fitting before the first step."""
    readers = {name: bench.training("paper", *form, lap="feed") for name, form in FORMS.items()}
    for name, lap in race(readers, 15).items():
        yield f"reading a batch, {name}", 1000 * lap.seconds, "ms a start"
    for name, form in FORMS.items():
        with running(bench.training("paper", *form, lap="fitting"), 1, warm_ups=0) as timer:
            yield f"fitting, {name}", timer().seconds, "s a start"


def jobs(bench: Bench) -> Rows:
    """Whole commands from the user's files, by this version and the baseline in turn."""
    for job in bench.jobs:
        command, config, *overrides = shlex.split(job)
        seconds = dict.fromkeys((Path(__file__).parents[1], bench.baseline), 0.0)
        for version in filter(None, seconds):
            places = f"data.shards={bench.new_folder()}", f"run_dir={bench.new_folder()}"
            for step in ["pack", "train"] if command == "train" else [command]:
                contender = Contender([step, config, *overrides, *places], {"PYTHONPATH": str(version)})
                seconds[version] += whole_command(contender).seconds
        now, before = seconds.values()
        yield job, now, "s"
        if bench.baseline:
            yield f"{job}, against the baseline", before / now, "x as fast"


def prediction(bench: Bench) -> Rows:
    """Our whole command, from files to file, in turn with the peer's bare forward pass."""
    bench.model("trajectory")
    ours = []
    with ExitStack() as stack:
        laps = PEER_LAPS * (TURNS + 1)
        peers = {name: stack.enter_context(running(each, laps)) for name, each in bench.peers("other_forward").items()}
        of_peers = {name: [lap() for _ in range(PEER_LAPS)] for name, lap in peers.items()}
        for _ in range(TURNS):
            ours.append(bench.predict(100))
            for name, lap in peers.items():
                of_peers[name] += [lap() for _ in range(PEER_LAPS)]
    seconds = typical(ours).clock / PREDICTED
    yield f"predicting 100 members, the whole command on {PREDICTED} starts", seconds, "s a start"
    for name, of_peer in of_peers.items():
        yield f"forward pass of 100 members, {name}", typical(of_peer).clock, "s a start"
        yield f"predicting, against {name}", typical(of_peer).clock / seconds, "x as fast"
    yield "predicting 100 members, peak memory", typical(ours).peak_gb, "GB"


def scaling(bench: Bench) -> Rows:
    """Whole runs take turns, since within one the second rank would work on while the first waits."""
    training, predicting = {1: 0.0, 2: 0.0}, {1: 0.0, 2: 0.0}
    for ranks in (1, 2, 2, 1):
        # All training starts fit in one batch, so a lap is a whole epoch, with its validation and its checkpoint.
        training[ranks] += race({"epoch": bench.training("paper", ranks=ranks)}, bench.repeats)["epoch"].clock
        predicting[ranks] += bench.predict(100, ranks).clock
    yield "training, 2 ranks against 1", training[1] / training[2], "x as fast"
    yield f"predicting {PREDICTED} starts, 2 ranks against 1", predicting[1] / predicting[2], "x as fast"


def memory(bench: Bench) -> Rows:
    """How the peak grows with the ensemble."""
    peaks = []
    for members in (9, 100):
        with running(bench.training("large", "train.batch_size=1", f"train.members={members}"), 1) as lap:
            peaks.append(lap().peak_gb)
    yield "peak memory of training, 100 members against 9", peaks[1] / peaks[0], "x"
    small = bench.predict(9).peak_gb
    yield "peak memory of prediction, 100 members against 9", bench.predict(100).peak_gb / small, "x"
    for members in (9, 50, 100):  # it holds some members while it sums the rest, and computes those again
        peak = bench.predict(members, years="2003", kind="context").peak_gb
        yield f"peak memory of prediction, context model, 3 starts of {members} members", peak, "GB"


def loader(bench: Bench) -> Rows:
    """With a second core, on which the first read's checksums are tested."""
    shards = bench.shards(dataset(bench.out, "paper"))
    reads = {"later": "later reads", "first": "first read", "confirmed": "first read until its checksums are confirmed"}
    contenders = {read: Contender(["loader", shards, read], cores=2) for read in reads}
    with ExitStack() as stack:
        contenders["raw"] = Contender(["raw_read", shards], cores=2)
        timers = {read: stack.enter_context(running(each, 20)) for read, each in contenders.items()}
        laps: dict[str, list[Lap]] = {read: [] for read in timers}
        for _ in range(20):
            for read, lap in timers.items():
                laps[read].append(lap())
                time.sleep(0.1)  # for checks that are still going on
    raw = typical(laps["raw"]).clock
    yield "raw read of cached shards", 1 / raw, "GB/s"
    for read, label in reads.items():
        yield f"loader against a raw read, {label}", raw / typical(laps[read]).clock, "x as fast"


def packing(bench: Bench) -> Rows:
    config = dataset(bench.out, "many")

    def pack_until(year: int) -> Lap:
        remove(config.with_name("shards"))
        return whole_command(Contender(["pack", config, f"data.splits={{valid: 2001, train: 2002-{year}}}"]))

    few, many = pack_until(2002), pack_until(2020)
    yield "packing 240 starts of 37 x 72 points", many.clock, "s"
    yield "packing 240 starts against 24, time", many.clock / few.clock, "x"
    yield "packing 240 starts against 24, peak memory", many.peak_gb / few.peak_gb, "x"


def score(bench: Bench) -> Rows:
    laps = race({name: Contender(["acrps", name]) for name in ("poet-hpc", "scores", "scoringrules")}, bench.repeats)
    faster = min(laps["scores"].seconds, laps["scoringrules"].seconds)
    yield "aCRPS of 100 members against the faster library", faster / laps["poet-hpc"].seconds, "x as fast"


PARTS = {part.__name__: part for part in (steps, host, jobs, prediction, scaling, loader, score, packing, memory)}
PARTS["stations"] = lambda bench: station_figures(bench.out)


def main(
    out: Annotated[Path, typer.Option(help="A folder for 12 GB of synthetic data, which a rerun keeps.")],
    only: Annotated[list[str] | None, typer.Option(help=f"Any of {', '.join(PARTS)}, with commas between.")] = None,
    peer: Annotated[Path | None, typer.Option(exists=True, help="Another implementation to compare with.")] = None,
    baseline: Annotated[Path | None, typer.Option(help="A checkout of another version, to run each job too.")] = None,
    job: Annotated[list[str] | None, typer.Option(help="For the part `jobs`, such as 'run my.yaml'.")] = None,
    repeats: Annotated[int, typer.Option(min=1)] = 5,
) -> None:
    """Print the figures, and save them in benchmark.json."""
    parts = ",".join(only or PARTS).split(",")
    if unknown := set(parts) - PARTS.keys():
        raise typer.BadParameter(f"{', '.join(unknown)} is not one of {', '.join(PARTS)}.")
    if baseline and not (baseline / "poet_hpc").is_dir():
        raise typer.BadParameter(f"{baseline} holds no folder poet_hpc.")
    source = str(peer.resolve()) if peer else "plain"
    bench = Bench(out.resolve(), source, baseline and baseline.resolve(), job or [], repeats)
    remove(bench.out / "runs")
    (bench.out / "runs").mkdir(parents=True)
    figures = {}
    started = time.monotonic()
    for part in parts:
        for name, value, units in PARTS[part](bench):
            print(f"{name:76}{value:8.2f} {units}", flush=True)
            figures[f"{name} ({units})"] = value
        write_json(out / "benchmark.json", figures)
        print(f"({part} ended after {time.monotonic() - started:.0f} s)", flush=True)


if __name__ == "__main__":
    typer.run(main)
