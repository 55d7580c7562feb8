"""The one list of steps, and the few lines that a run ends with.

`run` does the steps in order, and slurm/submit.sh makes a job of each.
"""

import json
import logging
import shlex
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from poet_hpc.config.deepspeed import working_keys
from poet_hpc.config.run import Config
from poet_hpc.config.years import format_years, parse_years
from poet_hpc.errors import UserError, did_you_mean
from poet_hpc.reports import RAW
from poet_hpc.workflows.run.job import VERIFICATION, WholeJob, folder_of
from poet_hpc.workflows.run.tasks import Ranks

log = logging.getLogger(__name__)


BULLET = textwrap.TextWrapper(100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
FEW_YEARS = 10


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


def read_summary(config: Config) -> dict[str, Any]:
    return json.loads((config.run_dir / VERIFICATION / "summary.json").read_bytes())


def _table(summary: dict[str, Any]) -> list[str]:
    forms = {"acrps": "#.4g", "acrps_skill": "+.1%", "spread_error": ".2f"}
    rows = {"": [f"aCRPS ({summary['units']})", "skill (climate)", "spread/error"]} | {
        label: ["-" if scores[name] is None else format(scores[name], form) for name, form in forms.items()]
        for label, scores in summary["forecasts"].items()
    }
    return [f"{label:12}" + "".join(f"{cell:>17}" for cell in cells) for label, cells in rows.items()]


def _findings(summary: dict[str, Any], kind: str) -> list[str]:
    return [
        *(sentence for sentence in summary["verdict"] if sentence.startswith(f"'{kind}'")),
        *summary.get("audit", {}).get("verdict", [])[:1],
        *(sentence for sentence in summary["warnings"] if f"'{kind}'" in sentence),
    ]


def _next_commands(config: Config) -> list[str]:
    run_dir = str(config.run_dir)
    observations = [word for path in config.data.observations for word in ("--obs", path)]
    commands = (
        ["predict", run_dir, "FORECAST", "--out", "corrected.nc"],
        ["outlook", "corrected.nc", *observations, "--climate", "YEARS", "--scores", run_dir, "--out", "outlook"],
    )
    return [f"  poet-hpc {shlex.join(words)}" for words in commands]


def conclude(config: Config, folds: int | None) -> list[str]:
    summary = read_summary(config)
    kind = config.model.kind
    splits = config.data.splits
    cases = summary["cases"]
    scored = summary["forecasts"]
    findings = _findings(summary, kind)
    if not folds and splits.are_dates:
        findings.append(f"This rests on {cases['starts']} starts. To score every start, run again with --folds 5.")
    elif not folds and (years := len(parse_years(cases["years"]))) < FEW_YEARS:
        findings.append(f"This rests on {years} test year(s). To score every year, run again with --folds 5.")
    test = f"days {format_years(splits.test)}" if splits.are_dates else f"years {cases['years']}"
    how = f"Cross-validated in {folds} fold(s) over {cases['years']}" if folds else f"On the test {test}"
    rivals = [label for label in scored if label not in (kind, RAW)]
    return [
        f"{how}, with {cases['starts']} starts and {scored[kind]['members']} members:",
        *_table(summary),
        "",
        *(BULLET.fill(finding) for finding in findings),
        "",
        f"The report is {config.run_dir / VERIFICATION / 'report.html'}",
        f"The model{', fitted on all years,' * bool(folds)} is in {config.run_dir}, and the baselines "
        f"({', '.join(rivals)}) are in {folder_of(config, rivals[0]).parent}.",
        "To correct a forecast, and issue it against the observed climate of some years:",
        *_next_commands(config),
    ]
