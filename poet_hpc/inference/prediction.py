"""`predict`: ranks correct their tiles into part files, and the first rank streams those into one output."""

import json
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from poet_hpc import ingest
from poet_hpc.errors import UserError
from poet_hpc.files import atomic, fingerprint, remove, remove_drafts, sole_writer, write_json
from poet_hpc.inference.model import Precision, load_model
from poet_hpc.inference.output import check_destination, write_prediction
from poet_hpc.inference.tiles import tile_shape, tiles
from poet_hpc.models import model_path
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.progress import track

log = logging.getLogger(__name__)

PLAN = "plan.json"


def _part(folder: Path, number: int) -> Path:
    return folder / f"part-{number:06d}.npy"


def _is_whole(path: Path) -> bool:
    try:
        np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError):
        return False
    return True


def _adopt_plan(folder: Path, job: dict[str, Any], shape: Sequence[int]) -> Sequence[int]:
    """The tile shape of an unfinished run of the same job, on however many ranks; otherwise `shape`, afresh."""
    remove_drafts(folder)
    if (folder / PLAN).exists():
        before = json.loads((folder / PLAN).read_bytes())
        if before["job"] == job:
            return before["tile"]
        log.warning("The parts in %s are of another model, input or option, so they are made again.", folder)
        for stale in folder.glob("part-*.npy"):
            stale.unlink()
    elif any(not path.name.startswith(".") for path in folder.iterdir()):
        raise UserError(f"{folder} is needed for unfinished parts, but holds other files. Name another --out.")
    write_json(folder / PLAN, {"job": job, "tile": shape})
    return shape


def predict(
    model_file: Path,
    sources: Sequence[str],
    out: Path,
    *,
    years: list[int] | None = None,
    members: int | None = None,
    overrides: Sequence[str] = (),
    seed: int = 0,
    precision: Precision = "auto",
    team: Team = ALONE,
) -> None:
    model = load_model(model_file, precision=precision)
    inputs = [model_path(model_file), *ingest.identify_files(sources)]
    check_destination(out, inputs, sources)
    if out.exists():
        log.warning("%s exists, and will be replaced when the new prediction is whole.", out)
    forecasts = model.open_forecasts(sources, years, members, overrides, team)
    sizes = forecasts[model.target].shape[:3]
    if model.kind == "ensemble" and sizes[1] != model.spec.training_members:
        log.warning(
            "This ensemble transformer was trained on %d members and is applied to %d: its reliability will differ.",
            *(model.spec.training_members, sizes[1]),
        )
    dealt = "start date" if model.spec.model.traits.mixes_members else "member"
    log.info(
        "Correcting %d start(s) x %d member(s) x %d lead(s) on %d rank(s) (%s), by %s.",
        *(*sizes, team.size, model.device.type, dealt),
    )

    folder = out.with_name(f".{out.name}.parts")
    with ExitStack() as stack:
        if team.rank == 0:
            stack.enter_context(sole_writer(folder))
        options = [years, members, list(overrides), seed, precision]
        shape = team.on_first(
            lambda: _adopt_plan(
                folder,
                {"files": fingerprint(inputs), "options": options},
                tile_shape(model.spec, sizes, team.size),
            )
        )
        pieces = tiles(sizes, shape)
        missing = team.on_first(lambda: [n for n in range(len(pieces)) if not _is_whole(_part(folder, n))])
        if len(missing) < len(pieces):
            log.info("Keeping %d of %d parts from an earlier run.", len(pieces) - len(missing), len(pieces))
        mine = missing[team.rank :: team.size]
        results = model.correct_tiles(forecasts, [pieces[number] for number in mine], seed)
        for number, values in track(zip(mine, results, strict=True), "Predicting", len(mine)):
            with atomic(_part(folder, number)) as draft:
                np.save(draft, values)
        if clipped := sum(team.allgather(ingest.clipped_count(forecasts))):
            log.info("%d small negative precipitation values were set to zero.", clipped)
        if team.rank == 0:
            parts = ((tile, np.load(_part(folder, number))) for number, tile in enumerate(pieces))
            attributes = model.attributes(seed) | {
                "poet_hpc_read_options": model.read_options(overrides).model_dump_json(exclude_defaults=True)
            }
            write_prediction(out, forecasts, model.target, attributes, track(parts, "Writing", len(pieces)))
    if team.rank == 0:
        remove(folder)
        log.info("Wrote %s", out)
    team.barrier()
