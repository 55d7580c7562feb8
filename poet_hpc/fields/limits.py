"""Sizes beyond any real use. They are checked from headers, before anything is allocated."""

from poet_hpc.errors import UserError

LIMITS = {
    "points along one axis": 50_000,
    "grid points": 30_000_000,
    "stations": 50_000,
    "times by stations": 500_000_000,
    "cells in a table": 1_000_000_000,
    "members": 10_000,
    "levels": 1_000,
    "times in one variable": 5_000_000,
    "fields in one variable": 200_000_000,
    "pairs of start and lead": 20_000_000,
    "values in one read": 4_000_000_000,
}


def require_within_limit(what: str, count: int, where: str, remedy: str = "Split or thin the data.") -> None:
    if count > LIMITS[what]:
        raise UserError(f"{where}: {count:,} {what} are more than the limit of {LIMITS[what]:,}. {remedy}")
