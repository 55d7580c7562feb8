"""Writing one shard, in bounded memory."""

import json
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.contract import Schema
from poet_hpc.fields.forecast_arrays import grid_of, periods_of, stacked_fields
from poet_hpc.files import atomic
from poet_hpc.shards.format import FORMAT_VERSION, TABLES, Shard, checksum, encode, image_checksums

VALUES_AT_ONCE = 1 << 22


def _sums(values: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares of the values that are not NaN, as (start, field, 3)."""
    sums = np.empty((len(values), values.shape[3], 3))
    for field in range(values.shape[3]):
        of_field = values[:, :, :, field].astype(np.float64).reshape(len(values), -1)
        is_missing = np.isnan(of_field)
        of_field[is_missing] = 0
        count = of_field.shape[1] - np.count_nonzero(is_missing, axis=1)
        sums[:, field] = np.column_stack([count, of_field.sum(axis=1), np.square(of_field).sum(axis=1)])
    return sums


def write_shard(path: Path, split: str, forecasts: xr.Dataset, observations: xr.DataArray, schema: Schema) -> None:
    """Store forecasts (start, member, lead, field, latitude, longitude) as 16-bit codes, and observations as float32.

    Observations lie at the schema's places. One is stored as missing if any member lacks the target at a point that
    it is gathered from, so that it is never scored.
    """
    starts, members, leads = (forecasts.sizes[dim] for dim in ("init_time", "member", "lead"))
    trajectories_at_once = max(1, VALUES_AT_ONCE // (leads * len(schema.fields) * schema.points))
    members_at_once = min(trajectories_at_once, members)
    places = schema.places
    starts_at_once = max(1, min(trajectories_at_once // members, VALUES_AT_ONCE // (leads * places.count)))
    gathering = places.gathering(grid_of(forecasts))
    packing = np.empty((starts, members, leads, len(schema.fields), 2), "<f4")
    field_checksums = np.empty((starts, members, leads), "<u8")
    observation_checksums = np.empty((starts, leads), "<u8")
    weight = np.empty((starts, leads))
    sums = np.zeros((starts, len(schema.fields), 3))

    # Arrays that start on a page are read faster.
    aligned = {"alignment_threshold": 1 << 16, "alignment_interval": 4096}
    with atomic(path) as draft, draft.open("w+b") as handle, h5py.File(handle, "w", **aligned) as file:
        stored = file.create_dataset("fields", (*packing.shape[:-1], *schema.grid), "<i2")
        stored_observations = file.create_dataset("observations", (starts, leads, *places.shape), "<f4")
        for first_start in range(0, starts, starts_at_once):
            dates = slice(first_start, first_start + starts_at_once)
            observed = np.array(observations.variable[dates].values, "<f4", order="C")
            for first_member in range(0, members, members_at_once):
                block = dates, slice(first_member, first_member + members_at_once)
                values = stacked_fields(forecasts, schema.names, block)
                codes, packing[block] = encode(values)
                stored[block] = codes
                field_checksums[block] = image_checksums(codes, 3)
                sums[dates] += _sums(values)
                lacks_a_member = np.isnan(values[:, :, :, schema.target_index]).any(axis=1)
                if gathering:
                    at_corners = lacks_a_member.reshape(*observed.shape[:2], -1)[..., gathering.points]
                    lacks_a_member = at_corners.any(axis=2).reshape(observed.shape)
                observed[lacks_a_member] = np.nan
            stored_observations[dates] = observed
            observation_checksums[dates] = image_checksums(observed, 2)
            weight[dates] = (~np.isnan(observed) * places.weights().astype(np.float64)).sum(axis=(2, 3))

        tables = packing, field_checksums, observation_checksums
        for name, table in zip(TABLES, tables, strict=True):
            file[name] = table
        shard = Shard(
            file=path.name,
            split=split,
            checksum=checksum(*tables),
            init_times=forecasts.init_time.values.astype("datetime64[s]").astype(np.int64).tolist(),
            periods=periods_of(forecasts).astype(np.int64).tolist(),
            observed_weight=weight.tolist(),
            has_missing=bool(sums[..., 0].sum() < stored.size),
            sums=sums.tolist(),
        )
        totals = json.dumps(sums.sum(axis=0).tolist())
        file.attrs.update(format_version=FORMAT_VERSION, shard=shard.model_dump_json(), sums=totals)


def read_summary(path: Path) -> tuple[Shard, np.ndarray]:
    """A written shard's entry for the manifest, and its fields' sums."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return Shard.model_validate_json(file.attrs["shard"]), np.array(json.loads(file.attrs["sums"]))
    except (OSError, KeyError, ValueError) as error:
        raise UserError(f"The shard {path} is damaged ({error}). Delete it and run `poet-hpc pack` again.") from None
