"""Which device a rank computes on, and whether the ranks' devices can work together."""

import contextlib
import logging
import os
import socket
from collections.abc import Sequence
from typing import TypedDict

import torch

from poet_hpc.errors import UserError, some_of

log = logging.getLogger(__name__)


class DeviceFacts(TypedDict):
    """What a rank tells the others of its device."""

    node: str
    type: str  # cuda, which ROCm builds also say, or cpu
    name: str
    gpu: str | None  # equal for ranks that share a GPU; None if that cannot be told


def node_name() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def was_given_gpus() -> bool:
    return os.environ.get("SLURM_GPUS_ON_NODE", "0") != "0"


def choose_device(local_rank: int) -> torch.device:
    """This rank's GPU, whether it sees all of the node's or is bound to some; the CPU if there is none."""
    if not torch.cuda.is_available():
        if was_given_gpus():
            log.warning(
                "Slurm gave this job GPUs, but torch %s finds none on %s, so it runs on CPUs. "
                "Check in slurm/site.sh that this build of torch suits the node's driver.",
                *(torch.__version__, node_name()),
            )
        return torch.device("cpu")
    try:
        # A program that imports poet_hpc may have chosen its GPU already.
        index = local_rank % torch.cuda.device_count() if local_rank else torch.cuda.current_device()
        device = torch.device("cuda", index)
        make_current(device)
        torch.ones(2, device=device).sum().item()  # a faulty or busy GPU is still listed, and fails on first use
    except RuntimeError as error:
        raise UserError(
            f"The GPU of {node_name()} does not work ({str(error).splitlines()[0]}). Check that this build of torch "
            f"suits it. If other nodes work, leave it out (sbatch --exclude={node_name()}) and tell its operators."
        ) from None
    return device


def make_current(device: torch.device) -> None:
    """Needed in each thread that pins memory, which would otherwise open a context on the node's first GPU."""
    if device.type == "cuda":
        torch.cuda.set_device(device)


def describe_device(device: torch.device) -> DeviceFacts:
    if device.type != "cuda":
        return DeviceFacts(node=node_name(), type=device.type, name="CPU", gpu=None)
    properties, marks = torch.cuda.get_device_properties(device), []
    # Some ROCm builds have no UUID, or one that cannot be read, or the same for every GPU. So all marks must agree.
    for mark in ("uuid", "pci_domain_id", "pci_bus_id", "pci_device_id"):
        with contextlib.suppress(AttributeError, RuntimeError, ValueError):
            marks.append(str(getattr(properties, mark)))
    is_known = any(mark.strip("0-") for mark in marks)
    visible = [os.environ.get(f"{runtime}_VISIBLE_DEVICES") for runtime in ("CUDA", "HIP", "ROCR")]
    gpu = str([device.index, visible, marks]) if is_known else None
    return DeviceFacts(node=node_name(), type=device.type, name=properties.name, gpu=gpu)


def require_matching_devices(ranks: Sequence[DeviceFacts]) -> None:
    """Ranks with a GPU would talk through NCCL and the others through gloo, and each would wait for the other."""
    without = sorted({rank["node"] for rank in ranks if rank["type"] != "cuda"})
    if without and any(rank["type"] == "cuda" for rank in ranks):
        raise UserError(
            f"torch finds no working GPU on {some_of(without)}, though it does for other ranks of this job. Ask for "
            f"GPUs on every node (--gpus-per-node). If you did, leave out the faulty ones with "
            f"`sbatch --exclude={','.join(without)}`, and tell the cluster's operators."
        )
    gpus = [(rank["node"], rank["gpu"]) for rank in ranks if rank["gpu"]]
    if len(set(gpus)) < len(gpus):
        raise UserError(
            f"{len(gpus)} ranks were started on {len(set(gpus))} GPUs. To train, start one task for each GPU. "
            "Only `predict` and `run --step predict` can share one."
        )
