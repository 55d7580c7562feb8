"""The starts, members and leads that a set of forecast fields gives."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from poet_hpc.config.reading import ReadOptions
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.periods import Period, Years, in_years, year_of
from poet_hpc.ingest.assembly.gaps import complete_leads, find_gaps, require_leads, what_it_holds
from poet_hpc.ingest.assembly.series import StepSeries
from poet_hpc.ingest.blocks import Block, sources_of
from poet_hpc.ingest.catalogue import lines
from poet_hpc.ingest.hints import Hints

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """The axes of the result, and what the sources lack of them."""

    fields: dict[str, StepSeries]
    period: Period
    starts: np.ndarray
    members: np.ndarray
    leads: np.ndarray

    @property
    def blocks(self) -> list[Block]:
        return [block for series in self.fields.values() for block in series.blocks]

    @cached_property
    def gaps(self) -> tuple[np.ndarray, list[str]]:
        """Whether each start is complete, and a line for each kind of gap."""
        return find_gaps(self.fields, self.period, self.starts, self.members, self.leads)

    def narrowed(self, leads: np.ndarray, members: np.ndarray, count: int | None) -> "Plan":
        """With these leads, and the first so many of these members."""
        if count is not None and not 1 <= count <= len(members):
            raise UserError(
                f"{sources_of(self.blocks)}: {count} members are asked for, and there are {len(members)}. "
                f"Ask for 1 to {len(members)}, or add the files of the others."
            )
        return replace(self, leads=leads, members=members[:count])


def guesses_about(fields: Mapping[str, StepSeries]) -> list[str]:
    about: dict[str, list[str]] = {}
    for name, series in fields.items():
        for guess in dict.fromkeys(series.guesses):
            about.setdefault(guess, []).append(name)
    return [f"{sources_of(fields[names[0]].blocks)}: {some_of(names, 4)}: {guess}." for guess, names in about.items()]


def _own_period(fields: Mapping[str, StepSeries]) -> Period:
    periods = {name: series.own_period() for name, series in fields.items()}
    if len(set(periods.values())) == 1 and (period := next(iter(periods.values()))):
        return period
    examples = {str(period or "uneven"): name for name, period in periods.items()}
    raise UserError(
        f"{sources_of(block for series in fields.values() for block in series.blocks)}: the steps do not share one "
        f"period ({', '.join(f'{name}: {period}' for period, name in examples.items())}). "
        "Choose one with data.period, such as 7d."
    )


def _starts(blocks: Sequence[Block], years: Years | None) -> np.ndarray:
    starts = np.unique(np.concatenate([np.unique(block.start) for block in blocks]))
    if years is None:
        return starts
    if not in_years(starts, years).any():
        raise UserError(
            f"{sources_of(blocks)}: no forecast starts in {format_years(years)}. "
            f"Choose from the years {format_years(year_of(starts).tolist())}."
        )
    return starts[in_years(starts, years)]


def _members(blocks: Sequence[Block], starts: np.ndarray) -> np.ndarray:
    held = []
    for block in blocks:
        rows = np.flatnonzero(starts[np.searchsorted(starts, block.start) % len(starts)] == block.start)
        held.append(block.members[block.holds(rows, np.arange(len(block.members))).any(axis=0)])
    return np.unique(np.concatenate(held))


def make_plan(
    chosen: Mapping[str, list[Block]],
    options: ReadOptions,
    hints: Hints,
    years: Years | None = None,
    members: int | None = None,
) -> Plan:
    blocks = [block for field_blocks in chosen.values() for block in field_blocks]
    if timeless := [block for block in blocks if block.timing == "none"]:
        raise UserError(
            f"{sources_of(timeless)}: '{timeless[0].variable}' has no start date, so it is not a forecast. "
            "If a coordinate holds one, name it with data.names: {init_time: NAME}."
        )
    starts = _starts(blocks, years)
    period = Period.parse(options.period) if options.period else None
    fields = {name: StepSeries(field_blocks, period, hints) for name, field_blocks in chosen.items()}
    if empty := [series for series in fields.values() if not len(series.table)]:
        raise UserError(
            f"{sources_of(empty[0].blocks)}: {empty[0].name} has no values after its start. Fetch it again."
        )
    period = period or _own_period(fields)
    if period.is_instant and all(np.all(s.table["begin"] < s.table["end"]) for s in fields.values()):
        raise UserError(
            f"{what_it_holds(*next(iter(fields.items())))}. These are means or totals, and instantaneous values are "
            "needed. Give those, or check data.period."
        )
    leads = period.checked_leads(options.leads) if options.leads else complete_leads(fields, period, starts)
    ids = _members(blocks, starts)
    return Plan(fields, period, starts, ids, leads).narrowed(leads, ids, members)


def without_gaps(plan: Plan, skip_incomplete: bool) -> Plan:
    is_complete, gaps = plan.gaps
    if not gaps:
        return plan
    if not is_complete.any():
        require_leads(plan.fields, plan.period, plan.starts, plan.leads)
    count = f"{np.sum(~is_complete)} of {len(plan.starts)} starts are incomplete"
    if skip_incomplete and is_complete.any():
        log.warning("%s, and are left out:\n%s", count, lines(gaps))
        return replace(plan, starts=plan.starts[is_complete])
    remedy = "Add the missing data, or take fewer members or leads"
    if is_complete.any():
        remedy += ", or leave these starts out with data.skip_incomplete: true"
    elif len(plan.starts) > 1 and sum("lacks member" in gap for gap in gaps) > 1:
        remedy += ". If this is a lagged ensemble, give its members one nominal start"
    raise UserError(f"{count}:\n{lines(gaps)}\n{remedy}.")
