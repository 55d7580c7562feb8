"""The observed years that were not scored, which join the scored ones in the climate that skill is measured against."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.ingest import OtherYears
from poet_hpc.verification.cases import Cases

CLIMATE_YEARS = 30  # as in the WMO's normals. A longer record would be easier to beat, since climates drift


def nearby_years(scored: Sequence[int]) -> list[int]:
    """All that could join a climate of these years, the nearest first."""
    first, last = min(scored), max(scored)
    reach = max(0, CLIMATE_YEARS - len(set(scored)))
    return sorted(range(first - reach, last + reach + 1), key=lambda year: max(first - year, year - last, 0))


@dataclass(frozen=True)
class UnscoredYears:
    observed: xr.DataArray  # lazy, as (init_time, lead, latitude, longitude)
    of_day: list[np.ndarray]  # for each start day of the cases, its positions in `observed`

    @classmethod
    def of(cls, cases: Cases, record: OtherYears) -> Self:
        """Each start day is moved by whole years, until it has CLIMATE_YEARS or the record has no more."""
        starts = pd.DatetimeIndex(cases.starts)
        years = [year for year in nearby_years(starts.year.tolist()) if year in record.years]
        wanted = []
        for day in cases.start_days:
            start, scored = starts[day[0]], set(starts.year[day])
            moved = [start + pd.DateOffset(years=year - start.year) for year in years if year not in scored]
            # Two more, since the record's first and last years may not reach this day.
            wanted.append(pd.DatetimeIndex(moved[: max(0, CLIMATE_YEARS - len(day) + 2)]).to_numpy("datetime64[ns]"))
        observed = record.at(np.unique(np.concatenate(wanted)))
        of_day = []
        for day, moved_starts in zip(cases.start_days, wanted, strict=True):
            positions = observed.indexes["init_time"].get_indexer(moved_starts)
            of_day.append(np.sort(positions[positions >= 0][: max(0, CLIMATE_YEARS - len(day))]))
        return cls(observed, of_day)

    @property
    def years(self) -> set[int]:
        return set(self.observed.indexes["init_time"].year[np.concatenate(self.of_day)])
