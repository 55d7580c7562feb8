"""Each key of DeepSpeed's works, asks for nothing, or is refused with its reason before any rank starts."""

import json

import pytest
import torch
import yaml

from poet_hpc.config.deepspeed import DeepSpeedKeys, Zero
from poet_hpc.parallel.world import join_world
from poet_hpc.training import Engine
from tests.support import history
from tests.training.forked import finish_all, start_ranks

USUAL_FILE = {
    "train_batch_size": "auto",
    "train_micro_batch_size_per_gpu": "auto",
    "gradient_accumulation_steps": 1,
    "gradient_clipping": "auto",
    "steps_per_print": 2000,
    "wall_clock_breakdown": False,
    "fp16": {"enabled": "auto", "loss_scale": 0, "initial_scale_power": 16},
    "bf16": {"enabled": False},
    "optimizer": {"type": "Adam", "params": {"lr": "auto", "betas": "auto"}},
    "data_types": {"grad_accum_dtype": "fp32"},
    "activation_checkpointing": {"partition_activations": False, "number_checkpoints": None},
    "tensorboard": {"enabled": False, "output_path": "logs"},
    "zero_allow_untested_optimizer": True,
    "zero_optimization": {
        "stage": 2,
        "offload_optimizer": {"device": "none", "pin_memory": True},
        "allgather_bucket_size": 2e6,
        "reduce_bucket_size": "auto",
        "overlap_comm": True,
    },
}


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("gradient_cliping=1", "unknown key 'gradient_cliping'. Did you mean 'gradient_clipping'?"),
        ("zero_optimisation.stage=1", "Did you mean 'zero_optimization'?"),
        ("zero_optimization.overlap_com=false", "Did you mean 'overlap_comm'?"),
        ("zero_optimization=true", "must hold keys and values"),
        ("zero_optimization.offload_optimizer.device=cpu", "offload_optimizer cannot be set: the optimiser's state"),
        ("zero_optimization.stage3_max_live_parameters=1e9", "belongs to ZeRO 3"),
        ("gradient_clipping=much", "gradient_clipping: input should be a valid number"),
        ("gradient_clipping=-1", "greater than or equal to 0"),
        ("wandb.enabled=true", "meaningless one. The wandb section"),
        ("csv_monitor.enabled=true", "metrics.jsonl"),
        ("tensorboard.enabled=true", "metrics.jsonl"),
        ("data_types.grad_accum_dtype=bf16", "train.precision"),
        ("bf16.enabled=true", "train.precision"),
        ("optimizer.type=AdamW", "the optimiser is Adam"),
        ("activation_checkpointing.partition_activations=true", "train.trajectories_in_memory"),
    ],
)
def test_a_key_that_cannot_work_is_refused_at_submission(project, refused, override, words):
    for command in ("preflight", "submit"):
        assert words in refused(command, project.config, f"deepspeed.{override}")


def test_a_usual_file_is_taken_and_overrides_reach_into_it(project, refused, tmp_path):
    file = tmp_path / "ds_config.json"
    file.write_text(json.dumps(USUAL_FILE, indent="\t"))
    assert project.load(f"deepspeed={file}", "deepspeed.zero_optimization.stage=1").deepspeed == {
        "steps_per_print": 2000,
        "zero_optimization": {"stage": 1, "allgather_bucket_size": 2_000_000, "overlap_comm": True},
    }
    file.write_text(json.dumps(USUAL_FILE | {"train_batch_size": 8, "prescale_gradient": True}))
    message = refused("preflight", project.config, f"deepspeed={file}")
    assert "train.batch_size" in message
    assert "Did you mean 'prescale_gradients'?" in message
    assert "absent.json" in refused("preflight", project.config, "deepspeed=absent.json")


def test_a_run_that_saved_a_misspelt_key_still_continues(project, tmp_path):
    saved = project.train(tmp_path, "train.epochs=1", "train.members=2") / "config.yaml"
    saved.write_text(yaml.safe_dump(yaml.safe_load(saved.read_text()) | {"deepspeed": {"gradient_cliping": 1}}))
    assert len(history(project.train(tmp_path, "train.members=2"))) == 2


OF_ZERO = {"reduce_bucket_size": 4, "allgather_bucket_size": 4} | {
    name: not field.default for name, field in Zero.model_fields.items() if field.annotation is bool
}
SECTIONS = [
    *({"zero_optimization": {"stage": stage, key: value}} for stage in (1, 2) for key, value in OF_ZERO.items()),
    *({"gradient_clipping": 1.0, "zero_optimization": {"stage": stage}} for stage in (0, 1, 2)),
    *({"communication_data_type": kind, "zero_optimization": {"stage": 2}} for kind in ("bf16", "fp16")),
    {"communication_data_type": "bf16"},
    {"prescale_gradients": True},
    {"gradient_predivide_factor": 2.0},
    {"disable_python_gc": True, "deterministic_mode": False, "log_level": "critical"},
    {"steps_per_print": 1},
]


def step_with_each_section():
    world = join_world()
    for section in SECTIONS:
        model = torch.nn.Linear(5, 3)
        engine = Engine(model, section, world)
        gradients = {
            name: torch.arange(weight.numel()).view(weight.shape) / 4 for name, weight in model.named_parameters()
        }
        engine.step([gradient * (world.rank + 1) for gradient in gradients.values()], learning_rate=0.1)
        norm = 3 * torch.cat([gradient.flatten() for gradient in gradients.values()]).norm()
        scale = 3 / norm if section.get("gradient_clipping") else 3
        moments = engine.moments()
        for name, gradient in gradients.items():  # after one step, Adam's first moment is a tenth of the gradient
            torch.testing.assert_close(10 * moments[f"exp_avg/{name}"], scale * gradient, msg=str(section))


def test_every_key_that_is_taken_gives_the_sum_of_the_ranks_gradients():
    assert {key for section in SECTIONS for key in section} == DeepSpeedKeys.model_fields.keys()
    assert finish_all(start_ranks(2, step_with_each_section)).count("step=1") == 1
