"""Start years, and runs of start dates, as people write them."""

import re
from collections.abc import Iterable
from datetime import date
from itertools import groupby

from poet_hpc.errors import UserError


def _run_of_days(written: str) -> str:
    try:
        first, last = (date.fromisoformat(end.strip()) for end in written.split("/"))
    except ValueError:
        raise UserError(f"'{written}' is not a range of dates. Write 2011-04-01/2011-05-31.") from None
    if last < first:
        raise UserError(f"'{written}' ends before it begins. Write the earlier date first.")
    return f"{first}/{last}"


def parse_years(written: object) -> list[int | str]:
    """The sorted years in 1987, "1985-1986", "1987,1994-1995", or a list of these.

    A run of days, "2011-04-01/2011-05-31", stays text and follows the years.
    """
    years: set[int] = set()
    runs: set[str] = set()
    for entry in written if isinstance(written, list | tuple | range) else [written]:
        for part in str(entry).split(","):
            if "/" in part:
                runs.add(_run_of_days(part))
                continue
            match = re.fullmatch(r"\s*(\d{4})\s*(?:[-\u2013]\s*(\d{4})\s*)?", part)
            if not match or int(match[2] or match[1]) < int(match[1]):
                raise UserError(
                    f"'{part}' is not a year or a range of years. Write 1987 or 1985-1986, "
                    "or days as 2011-04-01/2011-05-31."
                )
            years.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return [*sorted(years), *sorted(runs)]


def format_years(entries: Iterable[int | str]) -> str:
    entries = set(entries)
    days = sorted(entry for entry in entries if isinstance(entry, str))
    years = [entry for entry in entries if not isinstance(entry, str)]
    runs = ([year for _, year in run] for _, run in groupby(enumerate(sorted(years)), lambda p: p[1] - p[0]))
    return ",".join([*(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs), *days])


def shared_years(first: Iterable[int | str], second: Iterable[int | str]) -> list[int | str]:
    """The entries of the `second` that have a day in common with the `first`."""

    def ends(entry: int | str) -> list[str]:
        return entry.split("/") if isinstance(entry, str) else [f"{entry}-01-01", f"{entry}-12-31"]

    spans = list(map(ends, first))
    return [entry for entry in second if any(begin <= ends(entry)[1] and ends(entry)[0] <= end for begin, end in spans)]
