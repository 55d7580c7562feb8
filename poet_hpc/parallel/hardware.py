"""Choices that depend on the machine: precision, threads, and how much goes through the network at once."""

import ctypes
import os
import platform

import torch

from poet_hpc.fields.contract import Schema
from poet_hpc.parallel.mpi import own_cores

# In grid points, summed over images. Each chunk has fixed costs, but on a CPU a larger one would only take memory.
CPU_CHUNK_POINTS = 200_000
GPU_CHUNK_POINTS = 1 << 21
CPU_GRAPH_POINTS = 600_000
GRAPH_BYTES_PER_POINT = 3000  # float32 activations kept for the backward pass, with room to work
# From a map of so many points, bfloat16 nearly halves a training step. Predicting a small grid is quick anyway, so it
# keeps float32's accuracy until a trajectory, which is the map at every lead, has the second number of points.
BFLOAT16_TRAINING_POINTS = 512
BFLOAT16_TRAJECTORY_POINTS = 1 << 15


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
