"""The few lines that a run ends with."""

import json
import shlex
import textwrap
from typing import Any

from poet_hpc.config.run import Config
from poet_hpc.config.years import format_years, parse_years
from poet_hpc.reports import RAW
from poet_hpc.workflows.run.job import VERIFICATION, folder_of

BULLET = textwrap.TextWrapper(100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
FEW_YEARS = 10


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
    summary, kind = read_summary(config), config.model.kind
    splits = config.data.splits
    cases, scored, findings = summary["cases"], summary["forecasts"], _findings(summary, kind)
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
