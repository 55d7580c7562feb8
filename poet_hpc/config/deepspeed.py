"""The `deepspeed` section. DeepSpeed ignores keys that it does not know, so each one is checked here.

Nothing here imports DeepSpeed, and so a job is checked in a moment, before it is queued.
"""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from poet_hpc.config.section import Settings
from poet_hpc.errors import UserError, did_you_mean

ZERO = "zero_optimization"


class Zero(Settings):
    """The keys of ZeRO's stages 1 and 2."""

    stage: Literal[0, 1, 2] = 0
    reduce_bucket_size: int | None = Field(None, gt=0)
    allgather_bucket_size: int | None = Field(None, gt=0)
    allgather_partitions: bool = True
    contiguous_gradients: bool = True
    ignore_unused_parameters: bool = True
    overlap_comm: bool = False
    reduce_scatter: bool = True
    round_robin_gradients: bool = False
    use_multi_rank_bucket_allreduce: bool = True


class DeepSpeedKeys(Settings):
    """The keys that work here. Only those that the user gave are passed on."""

    zero_optimization: Zero = Zero()
    gradient_clipping: float = Field(0.0, ge=0)
    communication_data_type: Literal["fp32", "bf16", "fp16"] = "fp32"
    prescale_gradients: bool = False
    gradient_predivide_factor: float = Field(1.0, gt=0)
    steps_per_print: int | None = Field(None, ge=1)
    log_level: Literal["debug", "info", "warning", "error", "critical"] = "error"
    disable_python_gc: bool = False
    deterministic_mode: bool = False

    @model_validator(mode="after")
    def _refuse_scaling_under_zero(self) -> Self:
        if self.zero_optimization.stage and (self.prescale_gradients or self.gradient_predivide_factor != 1):
            raise ValueError(f"prescale_gradients and gradient_predivide_factor need {ZERO}.stage 0.")
        return self


_REFUSED = {
    "poet-hpc decides it from train.batch_size": ("train_batch_size", "train_micro_batch_size_per_gpu"),
    "a step is one whole batch. To hold less in memory, set train.trajectories_in_memory": (
        "gradient_accumulation_steps",
        "managed_gradient_accumulation",
        "activation_checkpointing",
    ),
    "the optimiser is Adam, set by train.learning_rate and its neighbours": ("optimizer", "scheduler"),
    "poet-hpc decides it from train.precision, and keeps weights and gradients in float32": (
        *("fp16", "bf16", "bfloat16", "amp", "torch_autocast"),
        *("data_types.grad_accum_dtype", "data_types.param_dtype", "data_types.buffer_dtype", "grad_accum_dtype"),
    ),
    "DeepSpeed never sees the loss, so it would log a meaningless one. The wandb section and metrics.jsonl have it": (
        *("wandb", "tensorboard", "csv_monitor", "comet"),
    ),
    "DeepSpeed sees only the sum of the gradients and Adam's step. The speed/ metrics cover the whole step": (
        *("wall_clock_breakdown", "memory_breakdown", "flops_profiler", "comms_logger", "timers", "dump_state"),
    ),
    "poet-hpc writes its own checkpoints. See train.checkpoint_steps": (
        *("checkpoint", "datastates", f"{ZERO}.elastic_checkpoint", f"{ZERO}.load_from_fp32_weights"),
    ),
    "DeepSpeed does not run the network. Set train.compile": ("compile",),
    "poet-hpc reads its own shards": ("data_efficiency", "dataloader_drop_last"),
    "ranks share out members and starts, and each holds the whole network. See train.group_size": (
        *("pipeline", "tensor_parallel", "expert_parallel", "sequence_parallel_size", "autotuning", "hybrid_engine"),
    ),
    "poet-hpc sets it, so that any number of ranks takes the same steps": (
        *("gradient_allreduce_op", f"{ZERO}.parameter_alignment", f"{ZERO}.compute_grad_norm"),
    ),
    "the optimiser's state is a few MB, and stays on its device": (
        *(f"{ZERO}.{key}" for key in ("offload_optimizer", "offload_param", "cpu_offload", "cpu_offload_param")),
        *(f"{ZERO}.{key}" for key in ("cpu_offload_use_pin_memory", "zenflow", "reflow")),
        "aio",
    ),
    "it belongs to ZeRO 3, and the weights are a few MB that stay whole": (f"{ZERO}.sub_group_size", f"{ZERO}.stage3_"),
}
_REASONS = {key: reason for reason, keys in _REFUSED.items() for key in keys}

# Values that ask for what poet-hpc does anyway.
_AS_IT_IS: dict[str, tuple[Any, ...]] = {
    "gradient_accumulation_steps": (1,),
    "gradient_allreduce_op": ("mean",),
    "data_types.grad_accum_dtype": ("fp32",),
    "data_types.param_dtype": ("fp32",),
    "optimizer": ({"type": "Adam"}, {"type": "adam"}),
    "zero_allow_untested_optimizer": (True,),
    "zero_force_ds_cpu_optimizer": (True,),
    f"{ZERO}.parameter_alignment": (True,),
}
_WORKING = [
    *(key for key in DeepSpeedKeys.model_fields if key != ZERO),
    *(f"{ZERO}.{key}" for key in Zero.model_fields),
]


def _by_dotted_key(section: Mapping[str, Any]) -> dict[str, Any]:
    """The section, with the keys of the two blocks that hold unrelated settings drawn out."""
    flat: dict[str, Any] = {}
    for key, value in section.items():
        if key in (ZERO, "data_types") and isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": inner_value for inner, inner_value in value.items()}
        else:
            flat[key] = value
    return flat


def _is_left_to_us(value: Any) -> bool:
    """`auto` is how a shared ds_config.json leaves a value to the program that reads it."""
    if isinstance(value, Mapping):
        return all(map(_is_left_to_us, value.values()))
    return value is None or value == "auto"


def _asks_for_nothing(key: str, value: Any) -> bool:
    if not isinstance(value, Mapping):
        return value is False or value in _AS_IT_IS.get(key, ())
    if value.get("enabled") in (False, "auto") or value.get("device") in ("none", "auto"):
        return True
    asked = {name: inner for name, inner in value.items() if inner is not False and not _is_left_to_us(inner)}
    return not asked or asked in _AS_IT_IS.get(key, ())


def _reason(key: str) -> str | None:
    return _REASONS.get(f"{ZERO}.stage3_" if key.startswith(f"{ZERO}.stage3_") else key)


def _fault(key: str, value: Any) -> str | None:
    """Why a key and its value can neither be passed on nor left out."""
    if key == f"{ZERO}.stage" and not _is_left_to_us(value) and value not in (0, 1, 2):
        return f"deepspeed.{key} must be 0, 1 or 2: the weights are a few MB, and stay whole."
    if key in _WORKING:
        return None
    if key in (ZERO, "data_types"):
        return None if not value else f"deepspeed.{key} must hold keys and values, not {value!r}."
    if not (_reason(key) or key in _AS_IT_IS):
        block, _, name = key.rpartition(".")
        valid = Zero.model_fields if block == ZERO else DeepSpeedKeys.model_fields
        return f"deepspeed: unknown key '{key}'. {did_you_mean(name, valid)}"
    if _is_left_to_us(value) or _asks_for_nothing(key, value):
        return None
    return f"deepspeed.{key} cannot be set: {_reason(key) or 'it takes only true or false'}."


def working_keys(section: Mapping[str, Any], source: str = "the config") -> dict[str, Any]:
    """The section without the keys that ask for nothing. Raises a UserError that names every key which cannot work."""
    flat = _by_dotted_key(section)
    if faults := [fault for key, value in flat.items() if (fault := _fault(key, value))]:
        raise UserError("\n".join(f"{source}: {fault}" for fault in faults))
    given: dict[str, Any] = {}
    for key, value in flat.items():
        if key in _WORKING and not _is_left_to_us(value):
            block, _, name = key.rpartition(".")
            (given.setdefault(block, {}) if block else given)[name] = value
    return DeepSpeedKeys.checked(given, f"{source}: deepspeed").model_dump(exclude_unset=True)
