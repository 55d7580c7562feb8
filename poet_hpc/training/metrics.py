"""The line that each epoch adds to metrics.jsonl."""

import math
import resource
import sys
from typing import Any

import torch

from poet_hpc.training.passes import Scores

OVERDISPERSED = 1.15


def score_line(epoch: int, loss: float, valid: Scores, raw: Scores) -> dict[str, Any]:
    line: dict[str, Any] = {"epoch": epoch, "train/loss": loss, "valid/loss": valid.starts.mean_loss}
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
