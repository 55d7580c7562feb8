"""What training measures: the line that each epoch adds to metrics.jsonl, and the steps within an epoch."""

import math
import resource
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from poet_hpc.parallel.prefetch import Prefetcher
from poet_hpc.parallel.world import World
from poet_hpc.training.passes import Scores
from poet_hpc.training.run_directory import Progress

OVERDISPERSED = 1.15
STEPS_BETWEEN_ROWS = 10


def score_line(epoch: int, loss: float, valid: Scores, raw: Scores) -> dict[str, Any]:
    line: dict[str, Any] = {"epoch": epoch, "train/loss": loss, "valid/loss": valid.mean_loss}
    for name, scores in (("valid", valid), ("raw", raw)):
        line |= {f"{name}/{metric}": value for metric, value in scores.metrics().items()}
        for lead in range(len(scores.weight)):
            metrics = scores.metrics(slice(lead, lead + 1))
            line |= {f"{name}_by_lead/{metric}_{lead + 1}": metrics[metric] for metric in ("acrps", "spread_error")}
    # A lead may have no observations, and JSON has no NaN.
    return {key: value if math.isfinite(value) else None for key, value in line.items()}


def peak_megabytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) >> 20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)


def has_drifted(history: list[dict[str, Any]]) -> bool:
    """Whether the last epoch is the first of this run to be clearly over-dispersive."""
    above = [(line["valid/spread_error"] or 0) > OVERDISPERSED for line in history]
    return above[-1] and not any(above[:-1])


def describe(line: dict[str, Any], units: str) -> str:
    def number(key: str, digits: int = 4) -> str:
        return "undefined" if line[key] is None else f"{line[key]:.{digits}g}"

    return (
        f"loss {number('train/loss')}; validation aCRPS {number('valid/acrps')} {units} (raw {number('raw/acrps')}), "
        f"spread/error {number('valid/spread_error', 3)} (raw {number('raw/spread_error', 3)})"
    )


class _Counters(NamedTuple):
    seconds: float
    trajectories: int
    data_wait: float
    peer_wait: float


class _Unread(NamedTuple):
    """A row whose loss and gradient norm are on their way from the device."""

    row: dict[str, float]
    values: Tensor
    arrival: torch.cuda.Event | None


class StepMeter:
    """Measures the steps of one epoch, on all ranks together, and gives `log` a row every few steps.

    The host never waits for the device: a row is logged at the first step after its values have arrived.
    """

    def __init__(self, world: World, reader: Prefetcher[Any], log: Callable[[dict[str, float]], None]) -> None:
        self._world = world
        self._reader = reader
        self._log = log
        self._trajectories = 0
        self._losses: list[Tensor] = []
        self._unread: deque[_Unread] = deque()
        self._at_start = self._at_last_row = self._counters()

    def _counters(self) -> _Counters:
        waited = self._reader.seconds_waited, self._world.seconds_waited
        return _Counters(time.perf_counter(), self._trajectories, *waited)

    def _speed(self, since: _Counters) -> dict[str, float]:
        """The waits are those of the rank that waited longest."""
        now = self._counters()
        data_ms, peer_ms = self._world.largest(
            round(1000 * (now.data_wait - since.data_wait)), round(1000 * (now.peer_wait - since.peer_wait))
        )
        seconds = time.perf_counter() - since.seconds
        return {
            "trajectories_per_second": (now.trajectories - since.trajectories) / seconds,
            "data_wait_share": data_ms / 1000 / seconds,
            "peer_wait_share": peer_ms / 1000 / seconds,
        }

    def add(self, progress: Progress, loss: Tensor, gradients: list[Tensor], trajectories: int, is_last: bool) -> None:
        """Count a finished step. `loss` and `gradients` are this rank's parts, and `trajectories` are all ranks'."""
        is_first = not self._trajectories
        self._trajectories += trajectories
        self._losses.append(loss)
        if is_first or is_last or progress.steps % STEPS_BETWEEN_ROWS == 0:
            self._send_row(progress, gradients)
        self._log_arrived(wait=False)

    def _send_row(self, progress: Progress, gradients: list[Tensor]) -> None:
        parts = [torch.stack(self._losses).mean(), *gradients]
        whole = self._world.total(torch.cat([part.flatten() for part in parts]))
        values = torch.stack([whole[0], whole[1:].norm()]).to("cpu", non_blocking=True)
        arrival = torch.cuda.current_stream(whole.device).record_event() if whole.is_cuda else None
        row = {"step": progress.steps, "step/learning_rate": progress.learning_rate}
        row |= {f"step/{name}": value for name, value in self._speed(self._at_last_row).items()}
        self._unread.append(_Unread(row, values, arrival))
        self._losses.clear()
        self._at_last_row = self._counters()

    def _log_arrived(self, wait: bool) -> None:
        while self._unread:
            row, values, arrival = self._unread[0]
            if arrival is not None and wait:
                arrival.synchronize()
            elif arrival is not None and not arrival.query():
                return
            self._unread.popleft()
            loss, norm = values.tolist()
            self._log(row | {"step/loss": loss, "step/gradient_norm": norm})

    def flush(self) -> None:
        """Wait for the device, and log the rows that are still on their way."""
        self._log_arrived(wait=True)

    def epoch_speed(self) -> dict[str, float]:
        """The speed of all the steps, for the epoch's line."""
        self.flush()
        (memory,) = self._world.largest(peak_megabytes(self._world.device))
        speed = self._speed(self._at_start) | {"peak_memory_mb": memory}
        return {f"speed/{name}": value for name, value in speed.items()}
