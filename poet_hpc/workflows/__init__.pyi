from .dashboard import dashboard_of as dashboard_of
from .demo import run_demo as run_demo
from .own_files import describe_own_file as describe_own_file
from .run.packing import (
    finished_shards as finished_shards,
    pack_if_missing as pack_if_missing,
    require_inputs as require_inputs,
)
from .run.steps import (
    conclude as conclude,
    find_step as find_step,
    list_steps as list_steps,
    read_summary as read_summary,
    run_steps as run_steps,
)
from .run.tasks import Ranks as Ranks
from .selftest.command import run_selftest as run_selftest
from .slurm import Submission as Submission, submit_jobs as submit_jobs
