"""A rank's device, and the choices that depend on it: precision, threads, and how much is computed at once."""

import contextlib
import ctypes
import logging
import os
import platform
import socket
from collections.abc import Sequence
from typing import TypedDict

import torch

from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.contract import Schema
from poet_hpc.parallel.mpi import own_cores

log = logging.getLogger(__name__)


# In grid points, summed over images. Each chunk has fixed costs, but on a CPU a larger one would only take memory.
CPU_CHUNK_POINTS = 200_000
GPU_CHUNK_POINTS = 1 << 21
CPU_GRAPH_POINTS = 600_000
GRAPH_BYTES_PER_POINT = 3000  # float32 activations kept for the backward pass, with room to work
# From a map of so many points, bfloat16 nearly halves a training step. Predicting a small grid is quick anyway, so it
# keeps float32's accuracy until a trajectory, which is the map at every lead, has the second number of points.
BFLOAT16_TRAINING_POINTS = 512
BFLOAT16_TRAJECTORY_POINTS = 1 << 15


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
    properties = torch.cuda.get_device_properties(device)
    marks = []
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


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()


def choose_precision(setting: str, device: torch.device, schema: Schema, training: bool = False) -> torch.dtype:
    """`auto` is bfloat16 where that saves time worth having."""
    if setting != "auto":
        return torch.bfloat16 if setting == "bf16" else torch.float32
    is_large = len(schema.leads) * schema.points > BFLOAT16_TRAJECTORY_POINTS
    pays = is_large or (training and schema.points >= BFLOAT16_TRAINING_POINTS)
    return torch.bfloat16 if pays and has_fast_bfloat16(device) else torch.float32


def samples_per_chunk(device: torch.device, points_per_sample: int) -> int:
    return max(1, (CPU_CHUNK_POINTS if device.type == "cpu" else GPU_CHUNK_POINTS) // points_per_sample)


def samples_in_memory(device: torch.device, points_per_sample: int) -> int:
    """How many samples' activations to hold for a backward pass: up to half of a GPU's memory."""
    points = CPU_GRAPH_POINTS
    if device.type == "cuda":
        points = torch.cuda.get_device_properties(device).total_memory // 2 // GRAPH_BYTES_PER_POINT
    return max(1, points // points_per_sample)


def cores_of_job() -> int:
    """Those on this node. Not every site binds a job to the cores that it was given, so Slurm's count matters too."""
    bound = len(own_cores())
    return min(bound, int(os.environ.get("SLURM_CPUS_ON_NODE") or bound))


def tune_process(ranks_on_node: int) -> None:
    """Process-wide settings, for commands only: a library should leave them to its host."""
    torch.set_float32_matmul_precision("highest")  # fitting has matrix products of values near 300 K
    torch.backends.cuda.matmul.allow_bf16_reduced_precision_reduction = False  # gradients sum millions of points
    torch.backends.cudnn.allow_tf32 = True
    torch.backends.cudnn.benchmark = True
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, min(torch.get_num_threads(), cores_of_job() // ranks_on_node)))
    if platform.libc_ver()[0] == "glibc":
        # Otherwise each large tensor is mapped afresh, and a third of the time goes to page faults.
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 32 << 20)
        libc.mallopt(trim_threshold, 1 << 30)
        libc.mallopt(arena_max, 1)  # the reading thread's own arena would unmap its buffers all the same
