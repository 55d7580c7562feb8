"""From shards to a model file: fitting statistics, then epochs on DeepSpeed, with checkpoints and W&B."""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.training.checkpoints import newest_whole_checkpoint, read_checkpoint
    from poet_hpc.training.dashboard import build_dashboard, dashboard_as_json, save_dashboard
    from poet_hpc.training.engine import Engine
    from poet_hpc.training.feed import Feed
    from poet_hpc.training.passes import Passes
    from poet_hpc.training.preparation import describe_model, fresh_model, make_planner
    from poet_hpc.training.run_directory import contradictions
    from poet_hpc.training.signals import Stopped, note_progress, stopping_at_once
    from poet_hpc.training.tracking import describe_wandb, log_job_verification, log_verification
    from poet_hpc.training.trainer import train
else:
    __getattr__ = on_first_use(__name__)
