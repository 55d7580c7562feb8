"""Speed and memory on synthetic data, as ratios of interleaved runs. docs/results.md explains each figure.

    python -m tools.benchmark --out DIR [--only PART] [--peer FILE.py] [--baseline FOLDER] [--region CONFIG]

Every rank gets one core, and a GPU if there is one. The peer is tools/plain_network.py, or with --peer a Python file
whose `network(channels, grid)` returns a module that maps (sequence, image, channel, latitude, longitude) to the same
without the channel, and whose `loss(members, observed)` returns a scalar.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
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
PAPER_FORM = ("model.anomaly=false", "model.noise_channels=0", "train.loss=acrps")
# Of one trajectory through the paper's network with direct convolutions, by torch's FLOP counter.
FORWARD_GFLOP, TRAINING_GFLOP = 6.0, 16.9
PREDICTED = len(SIZES["large"].years) * SIZES["large"].starts_per_year

Rows = Iterator[tuple[str, float, str]]


@dataclass
class Bench:
    out: Path
    peer: str
    baseline: Path | None
    region: Path | None
    repeats: int
    _runs: Iterator[int] = field(default_factory=count)

    @cached_property
    def precisions(self) -> list[str]:
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        return ["fp32", "bf16"] if has_fast_bfloat16(device) else ["fp32"]

    @cached_property
    def limits(self) -> dict[str, float]:
        """The best GFLOP/s that any lap of any library reaches, by precision."""
        rates = {}
        for library in ("convolution", *self.precisions):
            with running(Contender(["multiply", library], TUNED), 20) as lap:
                rates[library] = 1 / min(lap().seconds for _ in range(20))
        return {name: max(rates[name], rates["convolution"]) for name in self.precisions}

    def peers(self, function: str) -> dict[str, Contender]:
        words = [function, self.peer]
        return {"the tuned peer": Contender(words, TUNED), "the peer as it is": Contender(words)}

    def shards(self, config: Path, baseline: bool = False) -> Path:
        """Each version packs its own."""
        folder = self.out / "runs" / f"{config.parent.name}-{'baseline-' if baseline else ''}shards"
        if not folder.exists():
            whole_command(Contender(["pack", config, f"data.shards={folder}"], self._version(baseline)))
        return folder

    def _version(self, baseline: bool) -> dict[str, str]:
        return {"PYTHONPATH": str(self.baseline)} if baseline else {}

    def training(
        self, data: str | Path, *overrides: str, baseline: bool = False, ranks: int = 1, lap: str = "train"
    ) -> Contender:
        """`poet-hpc train` in a new run_dir, on a synthetic data set or any config."""
        config = data if isinstance(data, Path) else dataset(self.out, data)
        places = f"data.shards={self.shards(config, baseline)}", f"run_dir={self.out / 'runs' / str(next(self._runs))}"
        return Contender([lap, config, *places, "wandb.mode=disabled", *overrides], self._version(baseline), ranks)

    def model(self, kind: str) -> Path:
        """After an epoch on a few members."""
        run = self.out / "runs" / kind
        if not run.exists():
            settings = f"model.kind={kind}", "train.epochs=1", "train.members=2", f"run_dir={run}"
            whole_command(self.training("paper", *settings))
        return run

    def predict(self, members: int, ranks: int = 1, years: str = "2001-2006", kind: str = "trajectory") -> Lap:
        files = dataset(self.out, "large").with_name("reforecasts")
        choice = ["--members", members, "--years", years, "--out", self.out / "runs" / f"{next(self._runs)}.nc"]
        return whole_command(Contender(["predict", self.model(kind), files, *choice], ranks=ranks))

    @cached_property
    def predicting_alone(self) -> Lap:
        return self.predict(100)


def limit(bench: Bench) -> Rows:
    for precision, rate in bench.limits.items():
        yield f"matrix-multiply limit, {precision}", rate, "GFLOP/s"


def steps(bench: Bench) -> Rows:
    """One start of 9 members at the paper's shape."""
    ours = {
        f"{name}, {precision}": bench.training("paper", "train.batch_size=1", f"train.precision={precision}", *form)
        for name, form in (("paper's model", PAPER_FORM), ("default model", ()))
        for precision in bench.precisions
    }
    others, fastest = bench.peers("other_step"), bench.precisions[-1]
    others[f"context model, {fastest}"] = bench.training("paper", "train.batch_size=1", "model.kind=context")
    for precision in bench.precisions if bench.baseline else ():
        settings = "train.batch_size=1", f"train.precision={precision}"
        others[f"baseline, {precision}"] = bench.training("paper", *settings, baseline=True)
    laps = race(ours | others, bench.repeats)
    for name, lap in laps.items():
        yield f"training step, {name}", lap.seconds, "s a start"
        yield f"training step, {name}, peak memory", lap.peak_gb, "GB"
    for name in ours:
        for peer in bench.peers(""):
            yield f"training step, {name}, against {peer}", laps[peer].seconds / laps[name].seconds, "x as fast"
    ratio = laps[f"context model, {fastest}"].seconds / laps[f"default model, {fastest}"].seconds
    yield "training step, context model, over the default model", ratio, "x time"
    for precision, rate in bench.limits.items():
        reached = 9 * TRAINING_GFLOP / laps[f"paper's model, {precision}"].seconds
        yield f"training step, paper's model, {precision}, share of the limit", 100 * reached / rate, "%"
    for precision in bench.precisions if bench.baseline else ():
        now, before = laps[f"default model, {precision}"], laps[f"baseline, {precision}"]
        yield f"training step, default model, {precision}, over the baseline", now.seconds / before.seconds, "x time"
        yield f"training step, default model, {precision}, over the baseline", now.peak_gb / before.peak_gb, "x memory"


def region(bench: Bench) -> Rows:
    """An epoch of the default model, with its validation and checkpoint."""
    versions = {"ours": False} | ({"baseline": True} if bench.baseline else {})
    config = bench.region or "regional"
    laps = race({name: bench.training(config, baseline=old, lap="epoch") for name, old in versions.items()}, 1)
    for name, lap in laps.items():
        yield f"epoch on a region, {name}", lap.seconds, "s"
    if bench.baseline:
        yield "epoch on a region, against the baseline", laps["baseline"].seconds / laps["ours"].seconds, "x as fast"


def prediction(bench: Bench) -> Rows:
    """Our whole command, from files to file, with the peer's bare forward pass before and after it."""
    bench.model("trajectory")
    with ExitStack() as stack:
        peers = {name: stack.enter_context(running(each, 4)) for name, each in bench.peers("other_forward").items()}
        laps = {name: [lap(), lap()] for name, lap in peers.items()}
        ours = bench.predicting_alone.clock / PREDICTED
        theirs = {name: typical([*laps[name], lap(), lap()]).clock for name, lap in peers.items()}
    yield f"predicting 100 members, the whole command on {PREDICTED} starts", ours, "s a start"
    for name, seconds in theirs.items():
        yield f"forward pass of 100 members, {name}", seconds, "s a start"
        yield f"predicting, against {name}", seconds / ours, "x as fast"
    yield "predicting, share of the limit", 100 * 100 * FORWARD_GFLOP / ours / max(bench.limits.values()), "%"
    yield "predicting 100 members, peak memory", bench.predicting_alone.peak_gb, "GB"


def scaling(bench: Bench) -> Rows:
    clocks = []
    for ranks in (1, 2):  # not in turns, since the second rank would work on while the first waits
        contender = bench.training("paper", "train.batch_size=2", ranks=ranks)
        clocks.append(race({"ours": contender}, min(bench.repeats, 4))["ours"].clock)
    yield "training, 2 ranks against 1", clocks[0] / clocks[1], "x as fast"
    ratio = bench.predicting_alone.clock / bench.predict(100, ranks=2).clock
    yield f"predicting {PREDICTED} starts, 2 ranks against 1", ratio, "x as fast"


def memory(bench: Bench) -> Rows:
    """How the peak grows with the ensemble."""
    peaks = []
    for members in (9, 100):
        with running(bench.training("large", "train.batch_size=1", f"train.members={members}"), 1) as lap:
            peaks.append(lap().peak_gb)
    yield "peak memory of training, 100 members against 9", peaks[1] / peaks[0], "x"
    small = bench.predict(9).peak_gb
    yield "peak memory of prediction, 100 members against 9", bench.predicting_alone.peak_gb / small, "x"
    for members in (9, 50, 100):  # it holds some members while it sums the rest, and computes those again
        peak = bench.predict(members, years="2003", kind="context").peak_gb
        yield f"peak memory of prediction, context model, 2 starts of {members} members", peak, "GB"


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
    laps = race({name: Contender(["acrps", name]) for name in ("ours", "scores", "scoringrules")}, bench.repeats)
    faster = min(laps["scores"].seconds, laps["scoringrules"].seconds)
    yield "aCRPS of 100 members against the faster library", faster / laps["ours"].seconds, "x as fast"


PARTS = {part.__name__: part for part in (limit, steps, region, prediction, scaling, loader, score, packing, memory)}
PARTS["stations"] = lambda bench: station_figures(bench.out)


def main(
    out: Annotated[Path, typer.Option(help="A folder for 12 GB of synthetic data, which a rerun keeps.")],
    only: Annotated[list[str] | None, typer.Option(help=f"Any of {', '.join(PARTS)}, with commas between.")] = None,
    peer: Annotated[Path | None, typer.Option(exists=True, help="Another implementation to compare with.")] = None,
    baseline: Annotated[Path | None, typer.Option(help="A checkout of another version to compare with.")] = None,
    region: Annotated[Path | None, typer.Option(exists=True, help="A config to time in the part `region`.")] = None,
    repeats: Annotated[int, typer.Option(min=1)] = 5,
) -> None:
    """Print the figures, and save them in benchmark.json."""
    parts = ",".join(only or PARTS).split(",")
    if unknown := set(parts) - PARTS.keys():
        raise typer.BadParameter(f"{', '.join(unknown)} is not one of {', '.join(PARTS)}.")
    if baseline and not (baseline / "poet_hpc").is_dir():
        raise typer.BadParameter(f"{baseline} holds no folder poet_hpc.")
    source = str(peer.resolve()) if peer else "plain"
    bench = Bench(out.resolve(), source, baseline and baseline.resolve(), region and region.resolve(), repeats)
    remove(bench.out / "runs")
    (bench.out / "runs").mkdir(parents=True)
    found, started = {}, time.monotonic()
    for part in parts:
        for name, value, units in PARTS[part](bench):
            print(f"{name:76}{value:8.2f} {units}", flush=True)
            found[f"{name} ({units})"] = value
        write_json(out / "benchmark.json", found)
        print(f"({part} ended after {time.monotonic() - started:.0f} s)", flush=True)


if __name__ == "__main__":
    typer.run(main)
