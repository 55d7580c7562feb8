"""The shards of a run. None that hold other data are touched until new ones are whole, and then only the run's own."""

import glob
import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from poet_hpc import ingest, shards
from poet_hpc.config.data import DataConfig
from poet_hpc.config.run import Config
from poet_hpc.errors import some_of
from poet_hpc.files import remove, sole_writer
from poet_hpc.parallel.mpi import Team
from poet_hpc.workflows.run.records import Records, digest

log = logging.getLogger(__name__)


def is_packed(folder: Path) -> bool:
    if not (folder / shards.MANIFEST).exists():
        return False
    return all((folder / shard.file).exists() for shard in shards.read_manifest(folder).shards)


def finished_shards(data: DataConfig) -> set[Path]:
    """The whole files in `data.shards`, and in the folders beside it where a run may pack."""
    folder = data.shards.resolve()
    folders = [folder, *folder.parent.glob(f"{glob.escape(folder.name)}-{'[0-9a-f]' * 8}")]
    return {path for folder in folders for path in folder.glob("[!.]*.h5")}


def find_shards(data: DataConfig, all_years: bool) -> tuple[Path, list[str]]:
    """The folder that holds or is to hold these shards, and why that is not `data.shards`, if it is not."""
    wanted = shards.plan_of(data, all_years)
    beside = data.shards.resolve().with_name(f"{data.shards.resolve().name}-{digest(wanted)[:8]}")
    if (plan := shards.read_plan(data.shards)) is None or not any(data.shards.glob("*.h5")):
        return (beside if beside.exists() else data.shards), []
    if "splits" not in plan["recipe"]:  # shards of all years serve any splits
        changes = shards.changes_of_plan(plan, shards.plan_of(data, all_years=True))
    else:
        changes = shards.changes_of_plan(plan, shards.plan_of(data)) or ["--folds needs all years"] * all_years
    return (beside if changes else data.shards), changes


def _files_of(folder: Path) -> list[str]:
    """The packer's own files, in the order in which it writes them."""
    numbered = [path.name for split in ("train", "valid") for path in folder.glob(f"{split}-{'[0-9]' * 5}.h5")]
    return [shards.PLAN, *numbered, shards.STATIC, shards.MANIFEST]


def _replace(old: Path, new: Path) -> None:
    """The manifest goes first and comes last, so a half-replaced folder is never taken for whole."""
    with sole_writer(old):
        for name in reversed(_files_of(old)):
            remove(old / name)
        for name in _files_of(new):
            (new / name).rename(old / name)
    remove(new)


@contextmanager
def _turn_to_pack(data: DataConfig, team: Team) -> Iterator[None]:
    """Jobs that need the same shards, such as the trials of a sweep, wait for each other."""
    with sole_writer(data.shards, ".turn", wait=True) if team.rank == 0 else nullcontext():
        yield


def require_inputs(config: Config) -> None:
    """Fail now, and not after hours in a queue, if there are neither shards nor the files to make them from."""
    data = config.data
    if not is_packed(data.shards):
        ingest.identify_files([*data.forecasts, *data.observations, *(path for _, path in data.static if path)])


def pack_if_missing(data: DataConfig, team: Team) -> None:
    """Whole shards are used as they are: the files that they were made from may be gone."""
    if team.on_first(lambda: is_packed(data.shards)):
        return
    with _turn_to_pack(data, team):
        if not team.on_first(lambda: is_packed(data.shards)):
            shards.pack(data, team)


def pack_for_run(data: DataConfig, all_years: bool, run_dir: Path, records: Records, team: Team) -> None:
    def is_done() -> bool:
        return is_packed(find_shards(data, all_years)[0])

    if team.on_first(is_done):
        log.info("-- Packing: up to date")
        return
    # Shards of other data may be another user's, where no lock can be made. Nothing is packed into their folder.
    with nullcontext() if team.on_first(lambda: is_packed(data.shards)) else _turn_to_pack(data, team):
        if not team.on_first(is_done):
            _pack(data, all_years, run_dir, records, team)


def _pack(data: DataConfig, all_years: bool, run_dir: Path, records: Records, team: Team) -> None:
    folder, changes = team.on_first(lambda: find_shards(data, all_years))
    note = run_dir / "shards"

    def claim() -> None:
        records.write(note, {"plans": [digest(shards.plan_of(data, every)) for every in (False, True)]})

    def settle() -> None:
        if digest(shards.read_plan(data.shards)) in records.read(note).get("plans", ()):
            _replace(data.shards.resolve(), folder)
            claim()
        else:
            log.warning("%s holds shards that this run did not pack, so the new ones are in %s.", data.shards, folder)

    log.info("-- Packing%s", f" again, since {some_of(changes)}" if changes else "")
    shards.check_scored_years(data, all_years, team)
    if folder == data.shards:
        team.on_first(claim)
    shards.pack(data.model_copy(update={"shards": folder}), team, all_years)
    if changes:
        team.on_first(settle)
