"""From summed statistics to the labelled scores that scores.nc holds."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from poet_hpc.config.years import format_years
from poet_hpc.scores.anomalies import MIN_YEARS
from poet_hpc.scores.bootstrap import BOUNDS, RESAMPLES, Bootstrap, interval
from poet_hpc.scores.metrics import DESCRIPTIONS, IN_PHYSICAL_UNITS, metrics, ratio
from poet_hpc.scores.statistics import BASES, STATISTICS
from poet_hpc.verification.cases import Cases
from poet_hpc.verification.tiles import POINT_STATISTICS, Sums

MEAN_DIMS = ("forecast", "basis", "region", "lead")
MAP_DIMS = ("forecast", "basis", "lead", "latitude", "longitude")
PROVENANCE = {"kind": "poet_hpc_model_kind", "training_years": "poet_hpc_training_years"}


def assemble(
    cases: Cases, sums: Sums, regions: Mapping[str, np.ndarray], bootstrap: Bootstrap, reference: int | None
) -> xr.Dataset:
    first = next(iter(cases.forecasts.values()))
    units = str(first.attrs.get("units", ""))
    variables: dict[str, xr.Variable] = {}

    def put(metric: str, suffix: str, dims: tuple[str, ...], values: np.ndarray) -> None:
        long_name = ", ".join([DESCRIPTIONS[metric], *suffix.split("_")[1:]])
        attrs = {"long_name": long_name, "units": units if metric in IN_PHYSICAL_UNITS else "1"}
        variables[metric + suffix] = xr.Variable(dims, values, attrs)

    widening = _widening(cases)
    by_region = []
    for position, weights in enumerate(regions.values()):
        # The sum over all leads goes through the same arithmetic as one more lead.
        blocks, totals = _with_total(sums.blocks[..., position, :]), _with_total(np.tensordot(sums.points, weights, 2))
        by_region.append(_means(blocks, totals, cases.sizes, bootstrap, widening, reference))
    for metric, suffix in by_region[0]:
        values = np.stack([found[metric, suffix] for found in by_region], axis=2)
        more = ("versus",) * ("versus" in suffix) + ("bound",) * ("interval" in suffix)
        put(metric, suffix, MEAN_DIMS + more, values[:, :, :, :-1])
        put(metric, f"_overall{suffix}", MEAN_DIMS[:-1] + more, values[:, :, :, -1])

    maps = metrics(dict(zip(POINT_STATISTICS, sums.points, strict=True)), cases.sizes.reshape(-1, 1, 1, 1, 1))
    for metric, values in maps.items():
        put(metric, "_map", MAP_DIMS, values.astype(np.float32))
    if reference is not None:
        change = (maps["acrps"] - maps["acrps"][reference])[..., None]
        bounds = change + (sums.change_interval - change) * widening.reshape(-1, 1, 1, 1, 1)
        put("acrps", "_map_change", MAP_DIMS, change[..., 0].astype(np.float32))
        put("acrps", "_map_change_interval", (*MAP_DIMS, "bound"), bounds.astype(np.float32))

    ranks = np.arange(sums.ranks.shape[-1])
    counts = np.where(ranks <= cases.sizes.reshape(-1, 1, 1, 1, 1), sums.ranks, np.nan)
    for suffix, dims, part in (("", MEAN_DIMS, counts), ("_overall", MEAN_DIMS[:-1], counts.sum(axis=3))):
        attrs = {"long_name": "share of cases with this many members below the observation", "units": "1"}
        shares = ratio(part, np.nansum(part, axis=-1, keepdims=True))
        variables[f"rank_histogram{suffix}"] = xr.Variable((*dims, "rank"), shares, attrs)
    variables["cases"] = xr.Variable(MAP_DIMS[1:], sums.points[0, 0].astype(np.int32), {"long_name": "starts scored"})

    labels = list(cases.forecasts)
    coords = {
        "forecast": labels,
        "versus": labels,
        "members": ("forecast", cases.sizes),
        **{
            name: ("forecast", [str(forecast.attrs.get(key, "")) for forecast in cases.forecasts.values()])
            for name, key in PROVENANCE.items()
        },
        "basis": list(BASES),
        "region": list(regions),
        "bound": list(BOUNDS),
        "rank": ranks,
        "init_time": cases.starts,
        **{dim: (dim, first[dim].values, first[dim].attrs) for dim in MAP_DIMS[2:]},
    }
    description = {
        "target": str(first.name or ""),
        "target_units": units,
        "years": format_years(pd.DatetimeIndex(cases.starts).year),
        "blocks": bootstrap.blocks,
        "resamples": RESAMPLES,
        **({} if reference is None else {"reference": labels[reference]}),
    }
    return xr.Dataset(variables, coords, description)


def _widening(cases: Cases) -> np.ndarray:
    """For each basis, how much more a score varies than its resamples do.

    The anomalies of M years have M - 1 degrees of freedom, while resampling takes the years as independent.
    """
    years = np.array([len(day) for day in cases.start_days() if len(day) >= MIN_YEARS])
    return np.sqrt([1, years.sum() / (years - 1).sum() if years.size else 1])


def _with_total(sums: np.ndarray) -> np.ndarray:
    return np.concatenate([sums, sums.sum(axis=-1, keepdims=True)], axis=-1)


def _means(
    blocks: np.ndarray,
    totals: np.ndarray,
    sizes: np.ndarray,
    bootstrap: Bootstrap,
    widening: np.ndarray,
    reference: int | None,
) -> dict[tuple[str, str], np.ndarray]:
    """One region's scores (forecast, basis, lead, ...), keyed by metric and by the suffix of the variable's name."""
    sizes = sizes.reshape(-1, 1, 1)
    values = metrics(dict(zip(POINT_STATISTICS, totals, strict=True)), sizes)
    resampled = metrics(dict(zip(STATISTICS, bootstrap.resample(blocks).swapaxes(0, 1), strict=True)), sizes)
    weights = blocks[:, 0]
    found = {(metric, ""): value for metric, value in values.items()}
    for metric, draws in resampled.items():
        draws += (draws - values[metric]) * (widening[:, None] - 1)
        found[metric, "_interval"] = interval(draws, weights)
        if reference is not None:
            found[metric, "_change"] = values[metric] - values[metric][reference]
            found[metric, "_change_interval"] = interval(draws - draws[:, [reference]], weights)
    acrps, draws = values["acrps"], resampled["acrps"]
    found["acrps", "_versus"] = np.stack([acrps - other for other in acrps], axis=-1)
    pairs = [interval(draws - draws[:, [other]], weights) for other in range(len(acrps))]
    found["acrps", "_versus_interval"] = np.stack(pairs, axis=-2)
    return found
