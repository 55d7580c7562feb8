"""Several commands in a row: the whole job, its chain of Slurm jobs, and the demo."""

from typing import TYPE_CHECKING

from poet_hpc.lazy import on_first_use

if TYPE_CHECKING:
    from poet_hpc.workflows.dashboard import dashboard_of
    from poet_hpc.workflows.demo import run_demo
    from poet_hpc.workflows.own_files import describe_ours
    from poet_hpc.workflows.run.conclusion import conclude, read_summary
    from poet_hpc.workflows.run.packing import finished_shards, pack_if_missing, require_inputs
    from poet_hpc.workflows.run.steps import find_step, list_steps, run_steps
    from poet_hpc.workflows.run.tasks import Ranks
    from poet_hpc.workflows.selftest.command import run_selftest
    from poet_hpc.workflows.slurm import Submission, submit_jobs
else:
    __getattr__ = on_first_use(__name__)
