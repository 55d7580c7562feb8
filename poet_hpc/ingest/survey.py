"""What `inspect` understands of a set of files, which may mix forecasts, observations and static fields."""

from dataclasses import dataclass, field, replace

import numpy as np

from poet_hpc.config.reading import DEFAULTS, ReadOptions
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.durations import DAY
from poet_hpc.fields.grids import is_global
from poet_hpc.fields.periods import Period, date_text, month_of, month_start
from poet_hpc.ingest.assembly.gaps import absent_starts, mark_empty_fields, what_it_holds
from poet_hpc.ingest.assembly.schedules import missing_dates
from poet_hpc.ingest.assembly.series import Series
from poet_hpc.ingest.blocks import Block, Contents, Hints, sources_of
from poet_hpc.ingest.catalogue import scan, select
from poet_hpc.ingest.forecasts import Plan, default_units, guesses_about, make_plan
from poet_hpc.ingest.formats.sources import Sources
from poet_hpc.ingest.meaning.totals import holds_totals


@dataclass
class Survey:
    forecasts: list[Block] = field(default_factory=list)
    observations: list[Block] = field(default_factory=list)
    static: list[Block] = field(default_factory=list)
    plan: Plan | None = None
    lines: list[str] = field(default_factory=list)

    def add(self, label: str, *texts: str) -> None:
        rows = [row for text in texts for row in text.splitlines()]
        self.lines += [f"  {label if index == 0 else '':<10} {row}" for index, row in enumerate(rows)]


def _has_members_or_steps(block: Block) -> bool:
    if len(block.members) > 1 or block.members[0] > 0:
        return True
    is_later = np.any((block.end if block.begin is None else block.begin) > block.start)
    return block.timing == "forecast" and bool(is_later or len(np.unique(block.start)) < len(block.start))


def _is_forecast(block: Block, certain: list[Block]) -> bool:
    """A lone member may be a control forecast or an analysis. The forecasts beside it, or its times, say which."""
    if _has_members_or_steps(block):
        return True
    if certain:
        return any(block.timing == other.timing and np.isin(block.start, other.start).all() for other in certain)
    lengths = np.unique(np.unique(block.start, return_counts=True)[1])
    return len(lengths) == 1 and lengths[0] > 1 and bool(np.max(block.end - block.start) <= 62 * DAY)


def _by_name(blocks: list[Block]) -> dict[str, list[Block]]:
    named: dict[str, list[Block]] = {}
    for block in blocks:
        named.setdefault(block.name, []).append(block)
    return named


def _listed(values: list[str]) -> str:
    return ", ".join(values if len(values) <= 8 else [*values[:3], "...", values[-1]])


def _dates(times: np.ndarray) -> str:
    return f"{len(times)}: {_listed([date_text(time) for time in [*times[:8], *times[8:][-1:]]])}"


def _absent_times(times: np.ndarray) -> list[str]:
    if len(times) > 1 and np.diff(times).min() >= 28 * DAY and np.any(np.diff(times) % (7 * DAY)):
        times = np.unique(month_start(month_of(times)))  # monthly means are stamped anywhere in their months
    absent = missing_dates(times)
    return [f"no file has {some_of([date_text(time) for time in absent])}"] if len(absent) else []


def _describe_fields(survey: Survey, heading: str, blocks: list[Block]) -> None:
    survey.lines.append(f"{heading}: {sources_of(blocks)}")
    variables = []
    for name, its in _by_name(blocks).items():
        theirs = sorted({block.variable for block in its} - {name})
        units = " or ".join(dict.fromkeys(block.units or "no units" for block in its))
        as_rate = f", totals read as {default_units(name, its)}" if holds_totals(its[0]) else ""
        variables.append(f"{name} ({units}{as_rate})" + (f", from '{some_of(theirs)}'" if theirs else ""))
    survey.add("variables", *variables)
    grids = {str(b.grid) + (" (global)" if is_global(b.grid.ordered.longitude) else ""): 0 for b in blocks}
    survey.add("grid", *grids)


def _plan(survey: Survey, chosen: dict[str, list[Block]], options: ReadOptions) -> Plan:
    try:
        return make_plan(chosen, options)
    except UserError:
        if options.period:
            raise
        hints = Hints.for_forecasts(options)
        fields = {name: Series(its, None, hints) for name, its in chosen.items()}
        periods = [series.own_period() for series in fields.values()]
        if len(set(periods)) == 1 and periods[0]:
            raise
    examples = dict(zip(periods[::-1], list(fields)[::-1], strict=True))
    survey.add("steps", *(what_it_holds(name, fields[name]) for name in examples.values()))
    longest = max(int(np.max(block.end - block.start)) for its in chosen.values() for block in its)
    period = "month" if Period(months=1) in periods else "7d" if longest >= 14 * DAY else "1d"
    survey.add("period", f"differs between steps or fields, so data.period must be set; with {period}:")
    return make_plan(chosen, options.model_copy(update={"period": period}))


def _describe_forecasts(survey: Survey, options: ReadOptions) -> None:
    blocks = survey.forecasts
    _describe_fields(survey, "Forecasts", blocks)
    survey.add("starts", _dates(np.unique(np.concatenate([block.start for block in blocks]))))
    holes = absent_starts(blocks)
    members = np.unique(np.concatenate([block.members for block in blocks]))
    survey.add("members", f"{len(members)}: {_listed([str(member) for member in members])}")
    if 0 < members[-1] - members[0] + 1 - len(members) < len(members):
        holes.append(
            f"no file has member {some_of(np.setdiff1d(np.arange(members[0], members[-1]), members).tolist())}"
        )
    try:
        chosen = select(Contents(blocks), _by_name(blocks), Hints.for_forecasts(options))
        if options.skip_incomplete:
            for its in chosen.values():
                mark_empty_fields(its)
        plan = survey.plan = _plan(survey, chosen, options)
    except UserError as error:
        survey.add("gaps", str(error), *holes)
        return
    meaning = "instantaneous" if plan.period.is_instant else f"each the end of a mean over {plan.period}"
    if plan.period.months:
        meaning = f"{plan.period.months}-month means, each ending in that month; 1 is the start month"
    leads = _listed([f"{lead:g}" for lead in plan.leads])
    survey.add("leads", f"{len(plan.leads)}: {leads} {plan.period.lead_units} ({meaning})")
    survey.add("gaps", *(plan.gaps + holes or ["none"]))
    survey.add("guesses", *guesses_about(plan.fields))


def _describe_observations(survey: Survey) -> None:
    blocks = survey.observations
    _describe_fields(survey, "Observations", blocks)
    times = np.unique(np.concatenate([b.end if b.begin is None else b.begin for b in blocks]))
    survey.add("times", _dates(times))
    periods = {Period.spanned(block.begin, block.end) for block in blocks if block.begin is not None}
    survey.add("means over", *(str(period or "uneven periods") for period in periods))
    survey.add("gaps", *(_absent_times(times) or ["none"]))


def survey_files(sources: Sources, options: ReadOptions = DEFAULTS) -> Survey:
    """Gaps are reported, not raised. Only sources of which nothing can be read are refused."""
    hints = Hints.for_forecasts(options)
    contents = scan(sources, replace(hints, names=options.observation_names | options.names))
    survey = Survey()
    certain = list(filter(_has_members_or_steps, contents.blocks))
    for block in contents.blocks:
        if block.is_static or (block.name == "z" and len(block.end) == 1):
            survey.static.append(block)
        else:
            (survey.forecasts if _is_forecast(block, certain) else survey.observations).append(block)
    if survey.forecasts:
        _describe_forecasts(survey, options)
    if survey.observations:
        _describe_observations(survey)
    if survey.static:
        _describe_fields(survey, "Static fields", survey.static)
    survey.lines += [f"Not read: {refusal}" for refusal in dict.fromkeys(contents.refusals.values())]
    return survey
