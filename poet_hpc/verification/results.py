"""From summed statistics to the labelled scores that scores.nc holds."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.config.years import format_years
from poet_hpc.fields.stations import coords_of_places
from poet_hpc.scores.bootstrap import BOUNDS, RESAMPLES, Bootstrap, interval
from poet_hpc.scores.events import Event
from poet_hpc.scores.metrics import DESCRIPTIONS, EVENT_DESCRIPTIONS, FURTHER_DESCRIPTIONS, IN_PHYSICAL_UNITS
from poet_hpc.scores.statistics import BASES
from poet_hpc.verification.cases import Cases
from poet_hpc.verification.tiles import Band

Arrays = Mapping[str, np.ndarray]

LONG_NAMES = DESCRIPTIONS | FURTHER_DESCRIPTIONS | EVENT_DESCRIPTIONS
PROVENANCE = {name: f"poet_hpc_{name}" for name in ("training_years", "validation_years")}
PROVENANCE["kind"] = "poet_hpc_model_kind"
FOLDS = "poet_hpc_folds"
AT_ONCE = 50  # resamples; all at once could take gigabytes with many leads and forecasts


@dataclass(frozen=True)
class ScoringPlan:
    """What is scored, and this rank's part in it."""

    cases: Cases
    band: Band
    regions: dict[str, np.ndarray]  # area weights of the band's points; the whole grid is first
    events: list[Event]
    bootstrap: Bootstrap
    reference: int | None  # the forecast that changes are measured from
    seed: int

    def weights(self, points: slice) -> np.ndarray:
        """As (point, region)."""
        return np.stack([weights[points] for weights in self.regions.values()], axis=1)

    def zeros(self, *shape: int) -> np.ndarray:
        """Room for sums as (block, forecast, *shape, lead)."""
        return np.zeros((self.bootstrap.blocks, len(self.cases.forecasts), *shape, self.cases.leads))


@dataclass(frozen=True)
class Results:
    """Collects the variables of scores.nc. All ranks must make the same calls."""

    plan: ScoringPlan
    maps_everywhere: bool
    variables: dict[str, xr.Variable] = field(default_factory=dict)

    def put(self, name: str, dims: tuple[str, ...], values: np.ndarray, long_name: str, units: str = "1") -> None:
        self.variables[name] = xr.Variable(dims, values, {"long_name": long_name, "units": units})

    def put_score(self, metric: str, suffix: str, dims: tuple[str, ...], values: np.ndarray) -> None:
        units = self.plan.cases.units if metric in IN_PHYSICAL_UNITS else "1"
        self.put(metric + suffix, dims, values, ", ".join([LONG_NAMES[metric], *suffix.split("_")[1:]]), units)

    def put_by_lead(self, metric: str, suffix: str, dims: tuple[str, ...], values: np.ndarray) -> None:
        """`dims` hold "lead", and the last of the leads in `values` stands for all of them together."""
        axis = dims.index("lead")
        self.put_score(metric, suffix, dims, np.delete(values, -1, axis))
        self.put_score(metric, f"_overall{suffix}", dims[:axis] + dims[axis + 1 :], values.take(-1, axis))

    def put_map(self, metric: str, suffix: str, dims: tuple[str, ...], values: np.ndarray) -> None:
        """`values` are the band's, (*dims, point)."""
        if (whole := self.whole(values)) is not None:
            self.put_score(metric, suffix, (*dims, "latitude", "longitude"), whole)

    def whole(self, values: np.ndarray) -> np.ndarray | None:
        return self.plan.band.join(values, self.maps_everywhere)

    def put_estimates(
        self,
        metrics: Callable[[Arrays], Arrays],
        blocks: Arrays,
        dims: tuple[str, ...],
        *,
        widening: np.ndarray | float = 1.0,
        pairwise: Collection[str] = (),
    ) -> None:
        """Scores by lead and overall, with their changes from the reference and the intervals of both.

        `blocks` are the whole team's sums as (block, forecast, ..., lead), and one of them is the "weight". `metrics`
        turns sums into scores of dimensions (forecast, *dims, lead), and must allow for one more axis in front.
        The scores named in `pairwise` are also compared between all forecasts.
        """
        blocks = {name: with_all_leads(sums) for name, sums in blocks.items()}
        values = metrics({name: sums.sum(axis=0) for name, sums in blocks.items()})
        batches = [
            metrics({name: self.plan.bootstrap.resample(sums, first, AT_ONCE) for name, sums in blocks.items()})
            for first in range(0, RESAMPLES, AT_ONCE)
        ]
        dims = ("forecast", *dims, "lead")
        reference = self.plan.reference
        weights = blocks["weight"]
        for metric, value in values.items():
            draws = value + (np.concatenate([batch[metric] for batch in batches]) - value) * widening
            self.put_by_lead(metric, "", dims, value)
            self.put_by_lead(metric, "_interval", (*dims, "bound"), interval(draws, weights))
            if reference is not None:
                changes = draws - draws[:, [reference]]
                self.put_by_lead(metric, "_change", dims, value - value[reference])
                self.put_by_lead(metric, "_change_interval", (*dims, "bound"), interval(changes, weights))
            if metric in pairwise:
                pairs = [interval(draws - draws[:, [other]], weights) for other in range(len(value))]
                self.put_by_lead(metric, "_versus", (*dims, "versus"), np.stack([value - one for one in value], -1))
                self.put_by_lead(metric, "_versus_interval", (*dims, "versus", "bound"), np.stack(pairs, -2))

    def dataset(self) -> xr.Dataset:
        plan = self.plan
        forecasts = self.plan.cases.forecasts
        labels = list(forecasts)
        first = next(iter(forecasts.values()))
        coords = {
            "forecast": labels,
            "versus": labels,
            "members": ("forecast", plan.cases.sizes),
            "independent_members": ("forecast", plan.cases.independent_sizes),
            **{
                name: ("forecast", [str(forecast.attrs.get(key, "")) for forecast in forecasts.values()])
                for name, key in PROVENANCE.items()
            },
            "cross_validated": ("forecast", [FOLDS in forecast.attrs for forecast in forecasts.values()]),
            "basis": list(BASES),
            "region": list(plan.regions),
            "event": [event.name for event in plan.events],
            "is_bound": ("event", [event.is_bound for event in plan.events]),
            "threshold": ("event", [event.threshold for event in plan.events]),
            "fewest_years": ("event", [event.fewest_years for event in plan.events]),
            "bound": list(BOUNDS),
            "init_time": plan.cases.starts,
            "lead": ("lead", first["lead"].values, first["lead"].attrs),
            **{name: (coord.dims, coord.values, coord.attrs) for name, coord in coords_of_places(first).items()},
        }
        description = {
            "target": str(first.name or ""),
            "target_units": plan.cases.units,
            "years": format_years(pd.DatetimeIndex(plan.cases.starts).year),
            "blocks": plan.bootstrap.blocks,
            "resamples": RESAMPLES,
            "seed": plan.seed,
            "box": "{} x {}".format(*plan.band.box),
            **({} if plan.reference is None else {"reference": labels[plan.reference]}),
        }
        return xr.Dataset(self.variables, coords, description)


def with_all_leads(sums: np.ndarray) -> np.ndarray:
    """The sum over all leads, on the last axis, goes through the same arithmetic as one more lead."""
    return np.concatenate([sums, sums.sum(axis=-1, keepdims=True)], axis=-1)


def summed_days(statistics: Iterable[np.ndarray]) -> np.ndarray:
    """From each statistic's (year, day, lead, point) to (year, statistic, lead, point)."""
    by_day = np.stack(list(statistics), axis=2, dtype=float)
    return by_day[:, 0] if by_day.shape[1] == 1 else by_day.sum(axis=1)  # a large tile has one day, and is not copied


def by_name(names: Collection[str], sums: np.ndarray, axis: int) -> dict[str, np.ndarray]:
    return dict(zip(names, np.moveaxis(sums, axis, 0), strict=True))
