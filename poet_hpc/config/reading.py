"""The keys that say how to read files."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from poet_hpc.config.section import OneOrMany, Settings
from poet_hpc.fields.durations import parse_period

Hours = Annotated[float, Field(ge=0, le=1e6)]


class ReadOptions(Settings):
    """How to read forecasts and observations. Each default follows the files."""

    period: str | None = Field(
        default=None,
        description="What each lead is the mean of: such as `7d`, `24h`, `month`, or `instant` for no averaging. "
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
        "ones, such as `{t2m: degC, lead: days}`.",
    )
    stamp: Literal["start", "end"] | None = Field(
        default=None,
        description="Whether a forecast step without time bounds marks the start or the end of what it covers.",
    )
    accumulation: Literal["since_start", "per_step"] | None = Field(
        default=None,
        description="What forecast totals without time bounds, such as precipitation in m, are summed over.",
    )
    first_step: Hours | dict[str, Hours] | None = Field(
        default=None,
        description="For forecast files that give valid times only: the hours from each start to its first time, "
        "for all fields or for some, such as `{t2m: 24}`. Default: 0.",
    )
    observation_names: dict[str, str] = Field(default={}, description="As `names`, for the observations.")
    observation_units: dict[str, str] = Field(default={}, description="As `units`, for the observations.")
    observation_stamp: Literal["start", "end"] | None = Field(
        default=None, description="As `stamp`, for the observations."
    )

    @field_validator("period")
    @classmethod
    def _is_a_period(cls, period: str | None) -> str | None:
        if period is not None:
            parse_period(period)
        return period

    @field_validator("leads")
    @classmethod
    def _are_distinct(cls, leads: list[float] | None) -> list[float] | None:
        if leads is not None and (not leads or len(set(leads)) < len(leads)):
            raise ValueError("list at least one lead, and each only once.")
        return leads and sorted(leads)


DEFAULTS = ReadOptions()
