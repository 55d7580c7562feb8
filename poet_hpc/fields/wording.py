"""A description in words, for `inspect` and for the messages that show both sides of a disagreement."""

import numpy as np

from poet_hpc.fields.description import Description, Source, Storage

_MARKS: dict[Source, str] = {"guess": " [guess]", "setting": " [set]", "training": " [as in training]"}
_READINGS = {"since_start": "to run from the start", "per_step": "to cover one step each"}


def reading_in_words(accumulation: str) -> str:
    """To follow "its totals are taken"."""
    return _READINGS.get(accumulation, f"to fill buckets that are emptied every {accumulation}")


def hours_in_words(hours: tuple[float, ...]) -> str:
    return (
        " and ".join(f"{int(hour):02}" + (f":{round(hour % 1 * 60):02}" if hour % 1 else "") for hour in hours) + " UTC"
    )


def steps_in_words(field: Description) -> str:
    """What its periods are made from."""
    if not field.sample_hours:
        return "steps that cover the whole time"
    gaps = np.diff(field.sample_hours)
    if not len(gaps):
        return f"the value at {field.sample_hours[0]:g} h"
    return "values " + " to ".join(dict.fromkeys(f"{gap:g}" for gap in (gaps.min(), gaps.max()))) + " h apart"


def _mark(record: Description | Storage, fact: str) -> str:
    return _MARKS.get(record.sources.get(fact, "file"), "")


def what_it_is(field: Description) -> str:
    statistic = (
        "at an instant" if field.statistic == "instant" else f"{field.statistic.replace('_', ' ')} over {field.period}"
    )
    lower, upper = field.bounds
    limits = [f"{word} {bound:g}" for word, bound in (("at least", lower), ("at most", upper)) if bound is not None]
    facts = [
        f"{field.long_name or 'not in the table of quantities'}, in {field.units or 'no units'}",
        statistic + _mark(field, "statistic") + (f", from {steps_in_words(field)}" if field.sample_hours else ""),
        f"holds {field.variant}" if field.variant not in (None, "values", "anomalies") else "",
        f"positive {field.positive}ward{_mark(field, 'positive')}" if field.positive else "",
        " and ".join(limits) + _mark(field, "bounds") if limits else "",
        f"starts at {hours_in_words(field.start_hours)}" if field.start_hours else "",
        f"regridded from a spacing of {field.own_spacing:.3g} degrees" if field.own_spacing else "",
        "may be missing at points" if field.may_be_missing else "",
    ]
    return "; ".join(filter(None, facts))


def how_it_is_stored(storage: Storage) -> str:
    label = f", though labelled '{storage.label}'" if storage.label not in ("", storage.units) else ""
    facts = [
        f"stored as '{storage.variable}' in {storage.units or 'no units'}{_mark(storage, 'units')}{label}",
        storage.accumulation
        and f"totals taken {reading_in_words(storage.accumulation)}{_mark(storage, 'accumulation')}",
        storage.stamp and f"each time marks the {storage.stamp} of its step{_mark(storage, 'stamp')}",
        f"missing where {', '.join(f'{fill:g}' for fill in storage.fills)} [set]" if storage.fills else "",
    ]
    return "; ".join(filter(None, facts))


def in_words(field: Description) -> list[str]:
    return [what_it_is(field), *dict.fromkeys(map(how_it_is_stored, field.storage))]
