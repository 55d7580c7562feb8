"""A first config for the files that `inspect` has seen."""

import shlex
from typing import Any

import yaml

from poet_hpc.config.kinds import KINDS
from poet_hpc.config.reading import ReadOptions
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.periods import month_of
from poet_hpc.ingest.blocks import Block
from poet_hpc.ingest.formats.sources import identify_files
from poet_hpc.ingest.static import is_mask
from poet_hpc.ingest.survey import Survey

UNSURE = ["UNITS"]


def _line(key: str, value: Any, comment: str = "") -> str:
    # With double quotes any text stays on one line.
    style = None if all(str(item).isprintable() for item in (value if isinstance(value, list) else [value])) else '"'
    written = yaml.safe_dump([value], default_flow_style=True, default_style=style, width=2**31, allow_unicode=True)
    return f"  {key}: {written.strip()[1:-1]}" + (f"  # {comment}" if comment else "")


def _as_given(paths: list[str], blocks: list[Block]) -> list[str]:
    """The user's own patterns and folders, where all their files are of this kind."""
    wanted = {block.source for block in blocks}
    listed = []
    for path in paths:
        files = [str(file) for file in identify_files([path])]
        listed += [path] if wanted.issuperset(files) else [file for file in files if file in wanted]
    return listed


def _splits(years: list[int]) -> str:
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
    years = sorted({int(year) for block in survey.forecasts for year in set(month_of(block.start) // 12 + 1970)})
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
        _splits(years),
        "model:",
        _line("kind", "trajectory", " | ".join(KINDS)),
        "run_dir: work/run",
    ]
    return "\n".join(lines) + "\n"
