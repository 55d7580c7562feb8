from .dashboard import (
    build_dashboard as build_dashboard,
    dashboard_as_json as dashboard_as_json,
    save_dashboard as save_dashboard,
)
from .engine import Engine as Engine
from .feed import Feed as Feed
from .passes import Passes as Passes
from .preparation import describe_model as describe_model, fresh_model as fresh_model, make_planner as make_planner
from .run_directory import (
    contradictions as contradictions,
    newest_whole_checkpoint as newest_whole_checkpoint,
    read_checkpoint as read_checkpoint,
)
from .signals import Stopped as Stopped, note_progress as note_progress, stopping_at_once as stopping_at_once
from .tracking import (
    describe_wandb as describe_wandb,
    log_job_verification as log_job_verification,
    log_verification as log_verification,
)
from .trainer import train as train
