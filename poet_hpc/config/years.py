"""Start years as people write them."""

import re
from collections.abc import Iterable
from itertools import groupby

from poet_hpc.errors import UserError


def parse_years(written: object) -> list[int]:
    """The sorted years in 1987, "1985-1986", "1987,1994-1995", or a list of these."""
    years: set[int] = set()
    for entry in written if isinstance(written, list | tuple | range) else [written]:
        for part in str(entry).split(","):
            match = re.fullmatch(r"\s*(\d{4})\s*(?:[-\u2013]\s*(\d{4})\s*)?", part)
            if not match or int(match[2] or match[1]) < int(match[1]):
                raise UserError(f"'{part}' is not a year or a range of years. Write 1987 or 1985-1986.")
            years.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(years)


def format_years(years: Iterable[int]) -> str:
    runs = ([year for _, year in run] for _, run in groupby(enumerate(sorted(set(years))), lambda p: p[1] - p[0]))
    return ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
