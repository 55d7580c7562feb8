"""What reading did to values that could not be used as they were: counted as it goes, and reported at the end."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

import xarray as xr

from poet_hpc.ingest.blocks import TeamLike

log = logging.getLogger(__name__)

Repair = Literal["falling", "negative", "fill", "nonsense", "missing"]
_WORDS: dict[Repair, str] = {
    "falling": "falling totals were set to zero (dry)",
    "negative": "negative values were set to zero",
    "fill": "undeclared fill values were taken as missing",
    "nonsense": "impossible values were taken as missing",
    "missing": "values are missing where the field usually has one",
}


@dataclass
class Repairs:
    """Those of one field."""

    name: str
    units: str
    counts: Counter[Repair] = field(default_factory=Counter)
    lowest: float = 0.0  # of the values that were set to zero
    said: set[object] = field(default_factory=set)

    def __deepcopy__(self, memo: Any) -> "Repairs":
        return self  # a copy of a lazy array still reads through the same reader

    def warn_once(self, topic: object, text: str) -> None:
        if topic not in self.said:
            self.said.add(topic)
            log.warning("%s", text)


def repairs_of(data: xr.Dataset | xr.DataArray) -> list[Repairs]:
    arrays = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
    return [array.encoding["repairs"] for array in arrays if "repairs" in array.encoding]


def report_repairs(data: xr.Dataset | xr.DataArray, team: TeamLike | None = None) -> None:
    """Log what reads of opened forecasts or observations have repaired since the last report. All ranks call it."""
    mine = repairs_of(data)
    shares = team.allgather(mine) if team else [mine]
    for of_ranks in zip(*shares, strict=True) if team is None or team.rank == 0 else ():
        counts: Counter[Repair] = sum((repairs.counts for repairs in of_ranks), Counter())
        lowest = f"; the lowest was {min(repairs.lowest for repairs in of_ranks):.3g} {of_ranks[0].units}"
        for kind, count in counts.items():
            detail = lowest if kind in ("falling", "negative") else ""
            text = f"{of_ranks[0].name}: {count:,} {_WORDS[kind]}{detail}."
            log.log(logging.INFO if kind == "negative" else logging.WARNING, "%s", text)
    for repairs in mine:
        repairs.counts = Counter()
        repairs.lowest = 0.0
