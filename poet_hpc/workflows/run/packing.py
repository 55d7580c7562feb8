"""The shards of a run. None that hold other data are touched until new ones are whole, and then only the run's own."""

import logging
from pathlib import Path

from poet_hpc import shards
from poet_hpc.config.data import DataConfig
from poet_hpc.errors import some_of
from poet_hpc.files import fingerprint, remove, sole_writer
from poet_hpc.parallel.mpi import Team
from poet_hpc.workflows.run.records import Records, digest

log = logging.getLogger(__name__)


def is_packed(folder: Path) -> bool:
    if not (folder / shards.MANIFEST).exists():
        return False
    return all((folder / shard.file).exists() for shard in shards.read_manifest(folder).shards)


def find_shards(data: DataConfig, all_years: bool) -> tuple[Path, list[str]]:
    """The folder that holds or is to hold these shards, and why that is not `data.shards`, if it is not."""
    wanted = shards.plan_of(data, all_years)
    beside = data.shards.resolve().with_name(f"{data.shards.resolve().name}-{digest(wanted)[:8]}")
    if (found := shards.read_plan(data.shards)) is None or not any(data.shards.glob("*.h5")):
        return (beside if beside.exists() else data.shards), []
    if "splits" not in found["recipe"]:  # shards of all years serve any splits
        changes = shards.changes_of_plan(found, shards.plan_of(data, all_years=True))
    else:
        changes = shards.changes_of_plan(found, shards.plan_of(data)) or ["--folds needs all years"] * all_years
    return (beside if changes else data.shards), changes


def _replace(old: Path, new: Path) -> None:
    """Only the packer's own files go. Without its manifest, a half-replaced folder is never taken for whole."""
    with sole_writer(old):
        files = [shard.file for shard in shards.read_manifest(old).shards]
        for name in (shards.MANIFEST, *files, shards.STATIC, shards.PLAN):
            remove(old / name)
        files = [shard.file for shard in shards.read_manifest(new).shards]
        for name in (shards.PLAN, shards.STATIC, *files, shards.MANIFEST):
            (new / name).rename(old / name)
    remove(new)


def pack_for_run(data: DataConfig, all_years: bool, run_dir: Path, records: Records, team: Team) -> None:
    folder, changes = team.on_first(lambda: find_shards(data, all_years))
    if team.on_first(lambda: is_packed(folder)):
        log.info("-- Packing: up to date")
        return
    log.info("-- Packing%s", f" again, since {some_of(changes)}" if changes else "")
    shards.pack(data.model_copy(update={"shards": folder}), team, all_years)

    def settle() -> None:
        state, note = (lambda: {"manifest": fingerprint([data.shards / shards.MANIFEST])}), run_dir / "shards"
        if changes and records.read(note) != state():
            log.warning("%s holds shards that this run did not pack, so the new ones are in %s.", data.shards, folder)
            return
        if changes:
            _replace(data.shards.resolve(), folder)
        records.write(note, state())

    team.on_first(settle)
