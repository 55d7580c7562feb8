"""The DeepSpeed engine: it reduces gradients, partitions optimiser state under ZeRO, and steps."""

import atexit
import logging
import os
import weakref
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from poet_hpc.config.deepspeed import working_keys
from poet_hpc.errors import UserError
from poet_hpc.parallel.world import World

_MOMENTS = ("exp_avg", "exp_avg_sq")


def deepspeed_config(section: Mapping[str, Any]) -> dict[str, Any]:
    """The user's section over our defaults."""
    given = working_keys(section)
    zero = given.get("zero_optimization", {})
    # DeepSpeed would clip gradients at 1, take gigabytes for its buckets, and wait for the GPU to time each step.
    defaults = {"stage": 0, "reduce_bucket_size": 1 << 23, "allgather_bucket_size": 1 << 23}
    if zero.get("stage"):
        defaults |= {"parameter_alignment": True, "compute_grad_norm": bool(given.get("gradient_clipping"))}
    return {
        "train_micro_batch_size_per_gpu": 1,
        "gradient_clipping": 0.0,
        "timers": {"throughput": {"enabled": False}},
        **given,
        "zero_optimization": {**defaults, **zero},
    }


class _Linearised(nn.Module):
    """A scalar whose gradient is the one given.

    Ranks run different numbers of chunks, or none, while ZeRO communicates in every backward pass.
    So each rank sums its chunks' gradients, and the engine sees one backward pass a step.
    """

    def __init__(self, weights: list[nn.Parameter]) -> None:
        super().__init__()
        self.weights = nn.ParameterList(weights)

    def forward(self, gradients: list[Tensor]) -> Tensor:
        weights, gradient = (torch.cat([part.flatten() for part in parts]) for parts in (self.weights, gradients))
        return weights @ gradient


def _import_deepspeed(device: torch.device) -> Any:
    """DeepSpeed, set to work quietly on this rank's device and in the job's own process group."""
    # It takes its GPU from LOCAL_RANK, which must be 0 for a task that is bound to one.
    os.environ["LOCAL_RANK"] = str(device.index or 0)
    os.environ.pop("OMPI_COMM_WORLD_LOCAL_RANK", None)
    os.environ.setdefault("DS_ACCELERATOR", "cuda" if device.type == "cuda" else "cpu")
    logging.getLogger("DeepSpeed").disabled = True  # it narrates its import on every rank
    # Its functions take the group of all ranks as a default argument. If they saw it, they would hold it for ever.
    all_ranks = torch.distributed.group.WORLD
    torch.distributed.group.WORLD = None
    try:
        import deepspeed
    finally:
        torch.distributed.group.WORLD = all_ranks
    logging.getLogger("DeepSpeed").disabled = False
    logging.getLogger("DeepSpeed").setLevel(logging.ERROR)
    # None of its compiled ops is needed. It would probe them all, and on CPUs build one for over a minute.
    deepspeed.ops.__compatible_ops__ = {}

    # It would make a copy of the group, with NCCL's timeout of 10 minutes, and never let go of it.
    deepspeed.utils.groups._WORLD_GROUP = all_ranks
    atexit.register(setattr, deepspeed.utils.groups, "_WORLD_GROUP", None)  # runs before the ranks disconnect
    deepspeed.init_distributed()
    if gather := getattr(torch.distributed, "all_gather_single", None):
        # ZeRO calls this by its former name, of which torch warns.
        deepspeed.comm.comm.cdb.all_gather_function = gather
    return deepspeed


class Engine:
    """Adam on the model's weights, fed with gradients that each rank has already computed for its share."""

    def __init__(self, model: nn.Module, section: Mapping[str, Any], world: World) -> None:
        deepspeed = _import_deepspeed(world.device)
        self._world = world
        self._weights = dict(model.named_parameters())
        weights = list(self._weights.values())
        self.optimizer = torch.optim.Adam(weights, fused=True)
        settings = deepspeed_config(section)
        self._partitioned = settings["zero_optimization"]["stage"] > 0
        try:
            self._engine, *_ = deepspeed.initialize(
                model=_Linearised(weights), optimizer=self.optimizer, config=settings
            )
        except (ValueError, AssertionError, TypeError) as error:
            if not section:
                raise
            raise UserError(f"DeepSpeed refuses the config's deepspeed section: {error}") from None
        if "steps_per_print" in settings and "log_level" not in settings:
            deepspeed.utils.logging.set_log_level_from_string("info")
        weakref.finalize(self, self._engine.destroy)  # its hooks would keep it, and the process group, alive

    def step(self, gradients: list[Tensor], learning_rate: float) -> None:
        """Update the weights with the sum of the ranks' gradients."""
        self.optimizer.param_groups[0]["lr"] = learning_rate
        # The engine averages over ranks.
        value = self._engine(gradients) * self._world.size
        with self._world.waiting():
            self._engine.backward(value)
        self._engine.step()

    def moments(self) -> dict[str, Tensor]:
        """Adam's state, whole and by weight, so that any number of ranks and any ZeRO stage can take it up."""
        from deepspeed.utils import safe_get_full_optimizer_state

        return {
            f"{moment}/{name}": safe_get_full_optimizer_state(weight, moment)
            if self._partitioned
            else self.optimizer.state[weight][moment]
            for name, weight in self._weights.items()
            for moment in _MOMENTS
        }

    def restore(self, moments: Mapping[str, Tensor], steps: int) -> None:
        from deepspeed.utils import safe_set_full_optimizer_state

        # The state exists only after a step; at a rate of zero, one changes no weight.
        self.step([torch.zeros_like(weight) for weight in self._weights.values()], learning_rate=0.0)
        for state in self.optimizer.state.values():
            state["step"].fill_(steps)
        for name, weight in self._weights.items():
            for moment in _MOMENTS:
                value = moments[f"{moment}/{name}"].to(weight.device)
                if self._partitioned:
                    safe_set_full_optimizer_state(weight, value, moment)
                else:
                    self.optimizer.state[weight][moment].copy_(value)
