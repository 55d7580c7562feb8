"""Do two-rank jobs always end cleanly, and does a run survive being killed?

    python -m tools.endurance --jobs 100 --kills 100

Importing torch and DeepSpeed costs more than a short job does. So most ranks are forked from this process, which has
imported them. They run the real command and leave through Python's ordinary shutdown. Every tenth job starts afresh.
"""

import argparse
import atexit
import gc
import importlib
import logging
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import yaml
from safetensors.numpy import load_file

from poet_hpc import cli
from poet_hpc.idealized.synthetic import Planet, Size

SIZE = Size(years=range(2001, 2005), starts_per_year=2, members=3, leads=2, grid=(7, 8), fields=2)
STEPS_IN_EPOCH = 3
COMPLAINT = re.compile(r"warn|error|terminate|traceback|\[[WE]\d+ |still running", re.IGNORECASE)
PATIENCE_SECONDS = 600
# Not wandb: it makes a temporary folder as it is imported, which the first rank to exit would remove.
PRELOADED = (
    *("deepspeed", "deepspeed.runtime.zero.muon.muon_optimizer", "torch._dynamo"),
    *("matplotlib.backends.backend_agg", "poet_hpc.reports.charts"),
    *("poet_hpc.training.trainer", "poet_hpc.shards.packer", "poet_hpc.workflows.run.packing"),
)


def _report_threads() -> None:
    """A gloo thread that is alive as Python shuts down aborts the process only now and then, so look for it too."""
    if any("gloo" in path.read_text() for path in Path("/proc/self/task").glob("*/comm")):
        print("gloo is still running", flush=True)


def _become_rank(words: list[str], environment: dict[str, str], log: Path, afresh: bool) -> None:
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.environ.update(environment)
    if afresh:
        os.execv(sys.executable, [sys.executable, "-m", "poet_hpc", *words])
    atexit.register(_report_threads)  # registered first, so it runs last
    sys.argv = ["poet-hpc", *words]
    cli.main()  # its SystemExit passes up through this file, which must therefore have no `finally` on the way


class Job:
    """Two ranks of `poet-hpc train`, with the variables that torchrun would give them."""

    def __init__(self, folder: Path, *overrides: str, afresh: bool = False) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "WORLD_SIZE": "2"}
        self._log, self._pids = folder / "log", []
        self._log.write_text("")
        self.statuses: dict[int, int] = {}
        for rank in ("0", "1"):
            if (pid := os.fork()) == 0:
                words = ["train", str(folder / "config.yaml"), *overrides]
                _become_rank(words, meeting | {"RANK": rank, "LOCAL_RANK": rank}, self._log, afresh)
            self._pids.append(pid)

    @property
    def output(self) -> str:
        return self._log.read_text()

    def has_ended(self) -> bool:
        for rank, pid in enumerate(self._pids):
            if rank not in self.statuses and (ended := os.waitpid(pid, os.WNOHANG))[0]:
                self.statuses[rank] = os.waitstatus_to_exitcode(ended[1])
        return len(self.statuses) == len(self._pids)

    def wait(self, until: Callable[[], object] = lambda: False, pause: float = 0.02) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (until() or self.has_ended()):
            if time.monotonic() > deadline:
                for rank in (0, 1):
                    self.send(rank, signal.SIGKILL)
                sys.exit(f"A job hangs:\n{self.output}")
            time.sleep(pause)

    def send(self, rank: int, number: int) -> None:
        if rank not in self.statuses:
            os.kill(self._pids[rank], number)

    def is_clean(self) -> bool:
        self.wait()
        complaints = COMPLAINT.search(self.output.replace("spread/error", "").replace("warning: Over-dispersion", ""))
        if complaints or any(self.statuses.values()):
            print(f"Exit statuses {self.statuses}:\n{self.output}", flush=True)
            return False
        return True


def short_jobs(folder: Path, count: int) -> bool:
    clean = 0
    for number in range(count):
        shutil.rmtree(folder / "run", ignore_errors=True)
        stage = f"deepspeed.zero_optimization.stage={(2, 0, 2, 1)[number % 4]}"
        wandb = f"wandb.mode={'offline' if number % 5 == 4 else 'disabled'}"
        clean += Job(folder, "train.epochs=1", stage, wandb, afresh=number % 10 == 9).is_clean()
        if number % 10 == 9:
            print(f"{clean} clean of {number + 1} so far", flush=True)
    print(f"{clean} of {count} jobs ended with status 0 on both ranks, no warning and no thread left.", flush=True)
    return clean == count


def _kill_once(folder: Path, overrides: list[str], phase: str, last_step: int, chance: random.Random) -> int | None:
    """Start the run again and kill a rank of it. Returns that rank, or None if it had already ended."""
    checkpoints = folder / "run" / "checkpoints"
    before, job = set(checkpoints.glob("*")), Job(folder, *overrides)
    job.wait(lambda: "Layout:" in job.output)
    if phase == "checkpointing":
        job.wait(lambda: set(checkpoints.glob(".*draft*")) - before, pause=0.002)
    elif phase == "training":
        job.wait(lambda: set(checkpoints.glob("step-*")) - before)
    else:
        job.wait(lambda: any(checkpoints.glob(f"step-{last_step:09d}*")))
    time.sleep(chance.uniform(0, {"checkpointing": 0.005, "training": 0.3, "finishing": 1.5}[phase]))
    victim = chance.randrange(2)
    job.send(victim, signal.SIGKILL)
    time.sleep(chance.uniform(0, 0.5))
    job.send(1 - victim, signal.SIGTERM)  # as a launcher would
    job.wait()
    return victim if job.statuses[victim] == -signal.SIGKILL else None


def _weights(run: Path) -> list[dict[str, bytes]]:
    """Of the model, and of the last checkpoint, which also has Adam's state."""
    files = [run / "model.safetensors", max(run.glob("checkpoints/step-*.safetensors"))]
    return [{name: value.tobytes() for name, value in load_file(file).items()} for file in files]


def killed_run(folder: Path, count: int, seed: int) -> bool:
    chance, epochs = random.Random(seed), max(4, count)
    overrides = [f"train.epochs={epochs}", "train.checkpoint_steps=2", "deepspeed.zero_optimization.stage=2"]
    shutil.rmtree(folder / "run", ignore_errors=True)
    if not Job(folder, *overrides, f"run_dir={folder / 'whole'}").is_clean():
        return False
    kills: Counter[tuple[str, int]] = Counter()
    last_step = epochs * STEPS_IN_EPOCH
    while kills.total() < count:
        is_late = kills.total() >= 0.8 * count or any(folder.glob(f"run/checkpoints/step-{last_step:09d}*"))
        phase = "finishing" if is_late else chance.choice(["training", "checkpointing"])
        if (rank := _kill_once(folder, overrides, phase, last_step, chance)) is not None:
            kills[phase, rank] += 1
    same = Job(folder, *overrides).is_clean() and _weights(folder / "run") == _weights(folder / "whole")
    print(*(f"{kills[phase, rank]} kills of rank {rank} in {phase}" for phase, rank in sorted(kills)), sep="\n")
    print(f"After {count} kills, the weights {'equal' if same else 'DIFFER FROM'} the whole run's, bit for bit.")
    return same


def _prepare(folder: Path) -> None:
    Planet(SIZE).write(folder)
    data = {"forecasts": str(folder / "reforecasts"), "observations": str(folder / "observations"), "target": "t2m"}
    data_section = data | {"shards": str(folder / "shards"), "splits": {"valid": SIZE.years[-1]}}
    settings = {"data": data_section, "train": {"batch_size": 2}, "wandb": {"mode": "disabled"}}
    (folder / "config.yaml").write_text(yaml.safe_dump(settings | {"run_dir": str(folder / "run")}))
    subprocess.run([sys.executable, "-m", "poet_hpc", "pack", folder / "config.yaml"], check=True)
    logging.disable(logging.WARNING)  # DeepSpeed narrates its import
    for module in PRELOADED:
        importlib.import_module(module)
    logging.disable(logging.NOTSET)
    gc.freeze()  # so that each rank's collector does not copy every page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int, default=100)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--load", type=int, default=os.cpu_count(), help="busy processes to run meanwhile")
    arguments = parser.parse_args()
    os.environ.update(DS_ACCELERATOR="cpu", CUDA_VISIBLE_DEVICES="", OMP_NUM_THREADS="1", WANDB_ERROR_REPORTING="false")
    folder = Path(tempfile.mkdtemp(prefix="poet-endurance-"))
    _prepare(folder)
    for _ in range(arguments.load):  # each ends by itself once this process has
        subprocess.Popen([sys.executable, "-c", f"import os\nwhile os.getppid() == {os.getpid()}: pass"])
    passed = short_jobs(folder, arguments.jobs) if arguments.jobs else True
    passed &= killed_run(folder, arguments.kills, arguments.seed) if arguments.kills else True
    print(f"The load average is {os.getloadavg()[1]:.1f}, on {os.cpu_count()} cores.")
    if not passed:
        sys.exit(f"FAILED. The files are kept in {folder}.")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
