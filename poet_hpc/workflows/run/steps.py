"""The one list of steps. `run` does them in order, and slurm/submit.sh makes a job of each."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from poet_hpc.config.deepspeed import working_keys
from poet_hpc.config.run import Config
from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.workflows.run.job import WholeJob
from poet_hpc.workflows.run.tasks import Ranks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class JobStep:
    name: str
    action: Callable[[WholeJob], None]
    after: Sequence[str] = ()
    on_gpus: bool = True
    trains: bool = False  # only then do its ranks each need a GPU of their own


def list_steps(config: Config, folds: int | None = None, past_only: bool = False) -> list[JobStep]:
    """In an order that works. Steps that are not `after` each other may also run side by side."""
    if past_only and folds is None:
        raise UserError("--past-only is a way to make folds, so it needs --folds K.")
    pack = JobStep("pack", WholeJob.pack, on_gpus=False)
    train = JobStep("train", WholeJob.train, ["pack"], trains=True)
    if folds is None:
        if not config.data.splits.test:
            raise UserError(
                "data.splits.test is empty, so there are no years to predict and verify. "
                "Give it some, or cross-validate on all years with --folds K."
            )
        middle = [train, JobStep("predict", WholeJob.predict, ["train"])]
    else:
        if not isinstance(folds, int) or folds < (1 if past_only else 2):
            raise UserError(f"--folds is {folds}. Cross-validation needs a whole number of at least 2, such as 5.")
        middle = [
            JobStep(f"fold-{k + 1}", partial(WholeJob.fold, number=k), ["pack"], trains=True) for k in range(folds)
        ]
        middle.append(train)
    return [pack, *middle, JobStep("verify", WholeJob.verify, [step.name for step in middle], on_gpus=False)]


def find_step(steps: Sequence[JobStep], name: str) -> JobStep:
    by_name = {step.name: step for step in steps}
    if name not in by_name:
        raise UserError(f"--step: this job has no step '{name}'. {did_you_mean(name, by_name)}")
    return by_name[name]


@contextmanager
def _each_remark_once() -> Iterator[None]:
    """Every task opens the same files, and would say the same things of them."""
    first: dict[str, logging.LogRecord] = {}

    def is_new(record: logging.LogRecord) -> bool:
        is_remark = record.levelno == logging.WARNING or record.name.startswith("poet_hpc.ingest")
        return not is_remark or first.setdefault(record.getMessage(), record) is record

    handlers = [
        *logging.getLogger("poet_hpc").handlers,
        *logging.getLogger().handlers,
        *filter(None, [logging.lastResort]),
    ]
    for handler in handlers:
        handler.addFilter(is_new)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_new)


def run_steps(config: Config, folds: int | None, past_only: bool, ranks: Ranks, only: str | None = None) -> None:
    """Do every step, or `only` one."""
    working_keys(config.deepspeed)  # a mistake there would otherwise show only after the packing
    steps = list_steps(config, folds, past_only)
    job = WholeJob(config, folds, past_only, ranks)
    with _each_remark_once():
        for number, step in enumerate(steps, 1):
            if only in (None, step.name):
                log.info("== Step %d of %d: %s", number, len(steps), step.name)
                step.action(job)
