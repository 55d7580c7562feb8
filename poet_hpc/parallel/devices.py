"""Which device a rank computes on."""

import logging
import os

import torch

log = logging.getLogger(__name__)


def choose_device(local_rank: int) -> torch.device:
    """This rank's GPU, whether it sees all of the node's or is bound to some; the CPU if there is none."""
    if not torch.cuda.is_available():
        if os.environ.get("SLURM_GPUS_ON_NODE", "0") != "0":
            log.warning(
                "Slurm gave this job GPUs, but torch %s finds none, so it runs on CPUs. "
                "Check in slurm/site.sh that this build of torch suits the node's driver.",
                torch.__version__,
            )
        return torch.device("cpu")
    # A program that imports poet_hpc may have chosen its GPU already.
    device = torch.device("cuda", local_rank % torch.cuda.device_count() if local_rank else torch.cuda.current_device())
    make_current(device)
    return device


def make_current(device: torch.device) -> None:
    """Needed in each thread that pins memory, which would otherwise open a context on the node's first GPU."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
