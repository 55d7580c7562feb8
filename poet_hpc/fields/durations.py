"""Lengths of time in seconds, and periods as people write them."""

import re

from poet_hpc.errors import UserError

HOUR = 3600
DAY = 24 * HOUR
_LENGTHS = {"minute": 60, "min": 60, "hour": HOUR, "h": HOUR, "day": DAY, "d": DAY, "week": 7 * DAY, "w": 7 * DAY}


def parse_period(written: str) -> tuple[int, int]:
    """The length of a period such as 7d, 24h, month, 3month or instant, as (seconds, months)."""
    text = written.strip().lower()
    if text == "instant":
        return 0, 0
    match = re.fullmatch(rf"([1-9]\d{{0,3}})?\s*(month|{'|'.join(_LENGTHS)})s?", text)
    if not match or (match[2] == "month" and int(match[1] or 1) > 120):
        raise UserError(f"'{written}' is not a period. Write, for example, 7d, 24h, month or instant.")
    count = int(match[1] or 1)
    return (0, count) if match[2] == "month" else (count * _LENGTHS[match[2]], 0)
