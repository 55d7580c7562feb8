"""The keys that say how to read files."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from poet_hpc.config.documents import with_overrides
from poet_hpc.config.section import OneOrMany, Settings
from poet_hpc.fields.description import StoredStatistic
from poet_hpc.fields.durations import parse_period
from poet_hpc.fields.quantities import Bounds

IF_LABELLED = " if labelled "  # in a setting of units, before the only label that it mends
Hours = Annotated[float, Field(ge=0, le=1e6)]


class ReadOptions(Settings):
    """How to read forecasts and observations. Each default follows the files."""

    period: str | None = Field(
        default=None,
        description="What each lead covers, such as `7d`, `24h`, `month`, or `instant` for no averaging. "
        "Default: as the files have it.",
    )
    leads: OneOrMany[Hours] | None = Field(
        default=None,
        description="The leads to take: hours to the end of each period (168 is week 1), or for monthly periods the "
        "month (1 is the start month). Default: all that are complete.",
    )
    grid: float | None = Field(
        default=None, ge=0.01, le=90, description="Regrid the forecasts conservatively to this spacing, in degrees."
    )
    skip_incomplete: bool = Field(
        default=False,
        description="Leave out starts that lack a member, lead, field or observation, instead of stopping.",
    )
    names: dict[str, str] = Field(
        default={},
        description="What the forecast files call a field or a coordinate (`init_time`, `valid_time`, `lead`, "
        "`member`, `level`, `latitude`, `longitude`), such as `{t2m: temp, member: run}`.",
    )
    units: dict[str, str] = Field(
        default={},
        description="The true units of a field or coordinate in the forecast files, where they give none or wrong "
        "ones, such as `{t2m: degC, lead: days}`. `{tp: mm if labelled 'mm/day'}` mends that label only.",
    )
    statistic: dict[str, StoredStatistic] = Field(
        default={},
        description="What a forecast field's values are of the time that they cover, where neither the files nor the "
        "table of quantities say, such as `{heat: maximum}`: `instant`, `mean`, `total`, `maximum`, `minimum`, "
        "`mean_daily_maximum` or `mean_daily_minimum`.",
    )
    bounds: dict[str, tuple[float | None, float | None]] = Field(
        default={},
        description="The least and the greatest value that a field can take, in the units that `inspect` says it is "
        "read in, such as `{soil: [0, 0.6], waves: [0, null]}`. Default: those of the table of quantities.",
    )
    fill_values: OneOrMany[float] = Field(
        default=[], description="Values that mean 'missing' in the forecast files, which do not declare them."
    )
    ignore_attributes: OneOrMany[str] = Field(
        default=[],
        description="Attributes of the forecast and observation files that are wrong or out of date, such as "
        "`[_FillValue, history]`.",
    )
    member_in_name: str | None = Field(
        default=None,
        description="For files of one member each that do not say which: a regular expression that finds its number "
        r"in the file's name, such as `'gep(\d+)'`.",
    )
    stamp: Literal["start", "end"] | None = Field(
        default=None,
        description="Whether a forecast step without time bounds marks the start or the end of what it covers.",
    )
    accumulation: str | None = Field(
        default=None,
        description="What forecast totals without time bounds, such as precipitation in m, are summed over: "
        "`since_start`, `per_step`, or a time after which they start again, such as `6h`.",
    )
    first_step: Hours | dict[str, Hours] | None = Field(
        default=None,
        description="For forecast files that give valid times only: the hours from each start to its first time, "
        "for all fields or for some, such as `{t2m: 24}`. Default: 0.",
    )
    observation_names: dict[str, str] = Field(default={}, description="As `names`, for the observations.")
    observation_units: dict[str, str] = Field(default={}, description="As `units`, for the observations.")
    observation_fill_values: OneOrMany[float] = Field(default=[], description="As `fill_values`, for the observations.")
    observation_period: str | None = Field(
        default=None,
        description="What each observation without time bounds covers, such as `24h`, `3month` or `instant`. "
        "Default: the time from one to the next.",
    )
    observation_stamp: Literal["start", "middle", "end"] | None = Field(
        default=None, description="Which part of what it covers the time of an observation without bounds marks."
    )

    @field_validator("period", "observation_period")
    @classmethod
    def _is_a_period(cls, period: str | None) -> str | None:
        if period is not None:
            parse_period(period)
        return period

    @field_validator("accumulation")
    @classmethod
    def _is_an_accumulation(cls, written: str | None) -> str | None:
        if written is None:
            return None
        if not re.fullmatch(r"since_start|per_step|[1-9]\d{0,3} ?[hd]", lowered := written.lower()):
            raise ValueError(f"write since_start, per_step or a time such as 6h, not '{written}'.")
        return lowered

    @field_validator("bounds")
    @classmethod
    def _are_in_order(cls, bounds: dict[str, Bounds]) -> dict[str, Bounds]:
        for name, (lower, upper) in bounds.items():
            if lower is not None and upper is not None and lower >= upper:
                raise ValueError(f"the lower bound of {name} must come first, and be less than the upper.")
        return bounds

    @field_validator("member_in_name")
    @classmethod
    def _finds_a_number(cls, pattern: str | None) -> str | None:
        try:
            if pattern is None or re.compile(pattern).groups == 1:
                return pattern
        except re.error:
            pass
        raise ValueError(r"write a regular expression with the member's number in brackets, such as 'gep(\d+)'.")

    @field_validator("leads")
    @classmethod
    def _are_distinct(cls, leads: list[float] | None) -> list[float] | None:
        if leads is not None and (not leads or len(set(leads)) < len(leads)):
            raise ValueError("list at least one lead, and each only once.")
        return leads and sorted(leads)


DEFAULTS = ReadOptions()


def with_settings(recorded: dict[str, Any], settings: Iterable[str] | None) -> dict[str, Any]:
    """Reading options, changed by each KEY=VALUE of --set. A key may be written as in a config, under `data.`."""
    return with_overrides(recorded, [setting.removeprefix("data.") for setting in settings or ()])
