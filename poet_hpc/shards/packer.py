"""`pack`: forecast and observation files to shards, and the contract that those pass on to every model."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from poet_hpc import ingest
from poet_hpc.config.data import DataConfig
from poet_hpc.config.reading import IF_LABELLED
from poet_hpc.config.run import differences
from poet_hpc.errors import UserError, some_of
from poet_hpc.fields.contract import InputField, Schema
from poet_hpc.fields.forecast_arrays import description_of, grid_of, with_observed_coordinates
from poet_hpc.fields.periods import Years
from poet_hpc.fields.places import where_fields_lie
from poet_hpc.fields.wording import hours_in_words
from poet_hpc.files import atomic, fingerprint, remove_drafts, sole_writer, write_json, write_text
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.progress import track
from poet_hpc.shards.format import MANIFEST, STATIC, Manifest, checksum, read_manifest, with_statistics
from poet_hpc.shards.splits import split_starts
from poet_hpc.shards.writer import read_summary, write_shard

log = logging.getLogger(__name__)

PLAN = "plan.json"
SHARD_BYTES = 512 << 20
MAX_STARTS_IN_SHARD = 32


def _read_options(config: DataConfig, observations: xr.DataArray | None) -> dict[str, Any]:
    """Later commands meet other observations. A setting of their units is kept for the label that it mended."""
    options = config.read_options.model_dump(mode="json", exclude_defaults=True)
    labels = () if observations is None else observations.encoding.get("labels", ())
    for name, units in config.observation_units.items() if len(labels) == 1 else ():
        if name not in ("lead", "level") and IF_LABELLED not in units:
            options["observation_units"][name] = f"{units}{IF_LABELLED}'{next(iter(labels))}'"
    return options


def contract_of(forecasts: xr.Dataset, config: DataConfig, observations: xr.DataArray | None = None) -> Schema:
    target = description_of(forecasts[config.target])
    if len(target.start_hours) > 1 and target.row.has_daily_cycle and not target.sees_whole_days:
        log.warning(
            "The forecasts start at %s, so each lead of %s mixes times of day whose biases differ. "
            "A model for each starting hour would do better.",
            *(hours_in_words(target.start_hours), target.name),
        )
    return Schema(
        target=config.target,
        fields=[
            InputField(
                name=name,
                units=forecasts[name].units,
                nonnegative=forecasts[name].attrs.get("nonnegative", 0),
                description=description_of(forecasts[name]),
            )
            for name in config.field_names
        ],
        static=[name for name, path in config.static if path],
        leads=forecasts.lead.values.tolist(),
        lead_units=forecasts.lead.units,
        period=forecasts.attrs["period"],
        read_options=_read_options(config, observations),
        **where_fields_lie(grid_of(forecasts), None if observations is None else grid_of(observations)),
    )


def _static_fields(config: DataConfig, forecasts: xr.Dataset, schema: Schema) -> np.ndarray:
    """As (field, latitude, longitude), each from 0 to 1."""
    static = np.zeros((len(schema.static), *schema.grid), "<f4")
    for field, name in zip(static, schema.static, strict=True):
        field[:] = ingest.open_static(getattr(config.static, name), name, forecasts)  # type: ignore[arg-type]
        if name == "topography":
            field[:] = (field - field.min()) / (np.ptp(field) or 1)
    return static


def _open_observations(config: DataConfig, forecasts: xr.Dataset, team: Team) -> xr.DataArray:
    return ingest.open_observations(
        config.observations,
        forecasts[config.target],
        config.read_options,
        places="own" if config.places == "observations" else "usual",
        team=team,
    )


def plan_of(config: DataConfig, all_years: bool = False) -> dict[str, Any]:
    """What decides the content of shards: the config's keys, and the state of the files."""
    sources = [*config.forecasts, *config.observations, *(path for _, path in config.static if path)]
    return {"recipe": config.packed_settings(all_years), "files": fingerprint(ingest.identify_files(sources))}


def read_plan(folder: Path) -> dict[str, Any] | None:
    """The plan of the shards in a folder, finished or not."""
    return json.loads((folder / PLAN).read_bytes()) if (folder / PLAN).exists() else None


def changes_of_plan(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changes = differences(before["recipe"], now["recipe"], "data.")
    return changes + ["input files were added, removed or changed"] * (before["files"] != now["files"])


def _claim(folder: Path, plan: dict[str, Any]) -> None:
    """Shards that are already there are kept only if they were made from the same files in the same way."""
    if before := read_plan(folder):
        if not (changes := changes_of_plan(before, plan)):
            return remove_drafts(folder)
        if any(folder.glob("*.h5")):
            raise UserError(
                f"{folder} holds shards of other data: {some_of(changes)}. Delete it, or set data.shards elsewhere."
            )
    elif others := sorted(path.name for path in folder.iterdir() if not path.name.startswith(".")):
        raise UserError(f"data.shards: {folder} already holds other files ({some_of(others, 3)}). Name a new folder.")
    return write_json(folder / PLAN, plan)


def _cut_into_shards(times: dict[str, np.ndarray], members: int, schema: Schema) -> dict[str, tuple[str, np.ndarray]]:
    """From the start times of each split, the split and start times of each file."""
    bytes_in_start = 2 * members * len(schema.leads) * len(schema.fields) * schema.points
    if schema.observed_places:
        bytes_in_start += 4 * len(schema.leads) * schema.observed_places.count
    size = min(max(1, SHARD_BYTES // bytes_in_start), MAX_STARTS_IN_SHARD)
    work = {}
    for split, starts in times.items():
        if not len(starts):
            raise UserError(f"The split '{split}' is empty: the observations cover none of its starts.")
        for number, first in enumerate(range(0, len(starts), size)):
            work[f"{split}-{number:05d}.h5"] = split, starts[first : first + size]
    return work


def _finish(config: DataConfig, schema: Schema, files: list[str], static: np.ndarray, **facts: Any) -> None:
    """Write the static fields, and last the manifest, which marks the folder as whole."""
    shards, sums = zip(*(read_summary(config.shards / file) for file in files), strict=True)
    for split in dict.fromkeys(shard.split for shard in shards):
        if not any(np.any(shard.observed_weight) for shard in shards if shard.split == split):
            raise UserError(f"data.observations: every value is missing in the periods of the '{split}' split.")
    of_training = np.array(sums)[[shard.split == "train" for shard in shards]].sum(axis=0)
    with atomic(config.shards / STATIC) as draft, h5py.File(draft, "w", locking=False) as file:
        file["static"] = static
    manifest = Manifest(
        data=with_statistics(schema, of_training),
        static_checksum=checksum(static),
        shards=list(shards),
        **facts,
    )
    write_text(config.shards / MANIFEST, manifest.model_dump_json())


def pack(config: DataConfig, team: Team = ALONE, all_years: bool = False) -> Manifest:
    """Write the shards that are not there yet. Their content does not depend on the number of ranks.

    With `all_years`, or in a folder that was begun so, every start is packed, and training applies the splits.
    """
    begun = team.on_first(lambda: read_plan(config.shards))
    all_years = all_years or bool(begun and "splits" not in begun["recipe"])
    options = config.read_options
    opened = ingest.open_forecasts(
        config.forecasts, config.field_names, options, target=config.target, members=config.members, team=team
    )
    splits = {"train": np.arange(opened.sizes["init_time"])} if all_years else split_starts(opened, config.splits)
    packed = [split for split in ("train", "valid") if split in splits]
    counts = {name: len(positions) for name, positions in splits.items()}
    used = opened.isel(init_time=np.sort(np.concatenate([splits[split] for split in packed])))
    observations = _open_observations(config, used, team)
    opened = with_observed_coordinates(opened, observations)
    schema = contract_of(opened, config, observations)
    static = _static_fields(config, opened, schema)

    times = {
        split: np.intersect1d(opened.init_time.values[splits[split]], observations.init_time.values) for split in packed
    }
    counts |= {split: len(observed_starts) for split, observed_starts in times.items()}
    work = _cut_into_shards(times, opened.sizes["member"], schema)

    with ExitStack() as stack:
        if team.rank == 0:
            stack.enter_context(sole_writer(config.shards))
            _claim(config.shards, plan_of(config, all_years))
        # Asked for by name, a file would seem absent on NFS for up to a minute after another node has written it.
        present = team.on_first(lambda: {path.name for path in config.shards.iterdir()})
        missing = [file for file in work if file not in present]
        if len(missing) < len(work):
            log.info("Keeping %d of %d shards from an earlier run.", len(work) - len(missing), len(work))
        mine = missing[team.rank :: team.size]
        for file in track(mine, "Packing", len(mine)):
            split, starts = work[file]
            write_shard(
                config.shards / file, split, opened.sel(init_time=starts), observations.sel(init_time=starts), schema
            )
        team.barrier()
        ingest.report_repairs(opened, team)
        ingest.report_repairs(observations, team)
        facts = {
            "recipe": config.packed_settings(all_years),
            "members": opened.member.values.tolist(),
            "starts": counts,
        }
        team.on_first(lambda: _finish(config, schema, list(work), static, **facts))
    log.info(
        "Packed all %(train)d starts."
        if all_years
        else "Packed %(train)d training and %(valid)d validation starts; %(test)d test starts are held back. "
        "Dropped %(dropped)d training start(s) for verifying in a validation or test period.",
        counts,
    )
    return read_manifest(config.shards)


def scored_members(config: DataConfig, years: Years | None, team: Team = ALONE) -> int:
    """How many members are corrected and scored in these start years: all that their starts have in common."""
    return ingest.common_members(config.forecasts, config.field_names, config.read_options, years, config.members, team)


def check_scored_years(config: DataConfig, all_years: bool, team: Team = ALONE) -> None:
    """Packing leaves out the test years and the members beyond data.members. Meet their gaps before any training."""
    years = None if all_years else config.splits.test
    options = config.read_options
    members = scored_members(config, years, team)
    if not all_years:
        opened = ingest.open_forecasts(
            config.forecasts, config.field_names, options, target=config.target, years=years, members=members, team=team
        )
        _open_observations(config, opened, team)
