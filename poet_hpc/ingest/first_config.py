"""A first config for the files that `inspect` has seen."""

import shlex
from typing import Any

import numpy as np
import yaml

from poet_hpc.config.model import KINDS
from poet_hpc.config.reading import ReadOptions
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.periods import to_dates, year_of
from poet_hpc.ingest.blocks import Block
from poet_hpc.ingest.formats.sources import identify_files
from poet_hpc.ingest.static import is_mask
from poet_hpc.ingest.survey import Survey

UNSURE = ["UNITS"]
SHORT_RECORD = np.timedelta64(3 * 365 - 31, "D")  # from the first start to the last
SHARE_OF_SHORT_RECORD = 0.15  # for validation, and as much again for the test
FEWEST_DAYS = 14


def _line(key: str, value: Any, comment: str = "") -> str:
    # With double quotes any text stays on one line.
    style = None if all(str(item).isprintable() for item in (value if isinstance(value, list) else [value])) else '"'
    written = yaml.safe_dump([value], default_flow_style=True, default_style=style, width=2**31, allow_unicode=True)
    return f"  {key}: {written.strip()[1:-1]}" + (f"  # {comment}" if comment else "")


def _as_given(paths: list[str], blocks: list[Block]) -> list[str]:
    """The user's own patterns and folders, where all their files are of this kind."""
    wanted = {file for block in blocks for file in block.files}
    listed = []
    for path in paths:
        files = [str(file) for file in identify_files([path])]
        listed += [path] if wanted.issuperset(files) else [file for file in files if file in wanted]
    return listed


def _splits_by_date(days: np.ndarray) -> str:
    """A short record has no year to spare."""
    count = round(len(days) * SHARE_OF_SHORT_RECORD)
    valid, test = days[-2 * count : -count], days[-count:]
    splits = {"valid": [f"{valid[0]}/{valid[-1]}"], "test": [f"{test[0]}/{test[-1]}"]}
    return _line("splits", splits, "start dates; all others are for training")


def _splits(starts: np.ndarray) -> str:
    days = np.unique(to_dates(starts).astype("datetime64[D]"))
    if len(days) >= FEWEST_DAYS and days[-1] - days[0] < SHORT_RECORD:
        return _splits_by_date(days)
    years = np.unique(year_of(starts)).tolist()
    if len(years) < 2:
        return _line("splits", {"valid": [years[0]]}, "CHANGE: training needs forecasts from another year too")
    count = max(1, round(len(years) / 7))
    valid, test = (years[-1:], []) if len(years) == 2 else (years[-2 * count : -count], years[-count:])
    splits = {name: [format_years(held)] for name, held in (("valid", valid), ("test", test)) if held}
    return _line("splits", splits, "start years; all others are for training")


def _unit_lines(survey: Survey) -> list[str]:
    """For values that do not fit their units. Only the user can say which are true, so the lines are comments."""
    lines = []
    for key, fields in survey.misfits.items():
        likeliest = {name: (candidates or UNSURE)[0] for name, candidates in fields.items()}
        others = [units for candidates in fields.values() for units in candidates[1:]]
        comment = "CHANGE: the values do not fit their units. Check these, and remove the first #"
        lines.append(
            "  # " + _line(key, likeliest, comment + f" ({', '.join(others)} would fit too)" * bool(others))[2:]
        )
    return lines


def _places_line(survey: Survey) -> list[str]:
    line = _line("places", "observations", "gives results on the observations' finer grid")
    if survey.needs_observed_places:
        return [line]
    return [f"  # {line.lstrip()}"] if survey.has_finer_observations else []


def next_step(survey: Survey, config: str) -> str:
    """What to do with the config that was just written."""
    settings = [
        shlex.quote(f"data.{key}={{{', '.join(f'{name}: {(units or UNSURE)[0]}' for name, units in fields.items())}}}")
        for key, fields in survey.misfits.items()
    ]
    command = " ".join(["poet-hpc run", shlex.quote(config), *settings])
    if settings:
        return f"Wrote {config}. It lacks the true units (see PROBLEM above). If these are right, run:\n  {command}"
    return f"Wrote {config}. Check it, then run: {command}"


def starter_config(survey: Survey, paths: list[str], options: ReadOptions) -> str:
    if not survey.forecasts:
        raise UserError("A config needs forecasts, and these files hold none. Name the forecast files too.")
    names = list(dict.fromkeys(block.name for block in survey.forecasts))
    static = {
        "land_sea_mask" if is_mask(block) else "topography": block.source
        for block in survey.static
        if is_mask(block) or block.name in ("orog", "z")
    }
    reading = options.model_dump(mode="json", exclude_defaults=True)
    if survey.plan:
        reading = {"period": str(survey.plan.period)} | reading
    comments = {"period": "what each lead covers, such as 7d, month or instant"}
    if survey.lacks_observations and "skip_incomplete" not in reading:
        reading["skip_incomplete"] = True
        comments["skip_incomplete"] = "the observations do not cover every start"
    observations = _as_given(paths, survey.observations)
    lines = [
        "data:",
        _line("forecasts", _as_given(paths, survey.forecasts)),
        _line("observations", observations or ["observations.nc"], "" if observations else "CHANGE: your observations"),
        _line("target", survey.target, "the field to correct"),
        _line("inputs", names, "the fields that the network sees"),
        *([_line("static", static)] if static else []),
        *(_line(key, value, comments.get(key, "")) for key, value in reading.items()),
        *([_line("members", survey.common_members, "that all starts have")] if survey.common_members else []),
        *_unit_lines(survey),
        *_places_line(survey),
        _line("shards", "work/shards"),
        _splits(np.concatenate([block.start for block in survey.forecasts])),
        "model:",
        _line("kind", "trajectory", " | ".join(KINDS)),
        "run_dir: work/run",
    ]
    return "\n".join(lines) + "\n"
