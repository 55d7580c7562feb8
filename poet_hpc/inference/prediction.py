"""`predict`: ranks correct their tiles into part files, and then each writes its share of the output from those."""

import logging
from collections.abc import Sequence
from pathlib import Path

from poet_hpc import ingest
from poet_hpc.errors import some_of
from poet_hpc.fields.periods import Years
from poet_hpc.files import fingerprint
from poet_hpc.inference.model import Precision, load_model
from poet_hpc.inference.output.writing import check_destinations, output_format, planned_files, work_folder, write_files
from poet_hpc.inference.tiles import Parts, adopt_plan, tile_shape, tiles
from poet_hpc.models import model_path
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.progress import track

log = logging.getLogger(__name__)


def _my_tiles(parts: Parts, team: Team) -> list[int]:
    """Deal out the tiles that are not done yet, and return the numbers of this rank's."""
    absent = [number for number in team.share(len(parts.tiles)) if not parts.is_whole(number)]
    missing = [number for of_rank in team.allgather(absent) for number in of_rank]
    if len(missing) < len(parts.tiles):
        log.info("Keeping %d of %d parts from an earlier run.", len(parts.tiles) - len(missing), len(parts.tiles))
    return missing[team.rank :: team.size]


def predict(
    model_file: Path,
    sources: Sequence[str],
    out: Path,
    *,
    years: Years | None = None,
    members: int | None = None,
    overrides: Sequence[str] = (),
    seed: int = 0,
    draws: int | None = None,
    precision: Precision = "auto",
    team: Team = ALONE,
) -> None:
    """Correct the forecasts in `sources`, and write them to `out`. All ranks of the team make this call."""
    output_format(out)
    model = load_model(model_file, precision=precision)
    inputs = [model_path(model_file), *ingest.identify_files(sources)]
    check_destinations([out], inputs, sources)  # at once, since opening an archive takes a while
    forecasts = model.open_forecasts(sources, years, members, overrides, team)
    draws = model.draws_for(forecasts, draws)
    frame = model.frame(forecasts, draws)
    files = planned_files(out, frame[model.target])
    team.on_first(lambda: check_destinations(files, inputs, sources))
    if team.rank == 0 and (earlier := [path for path in files if path.exists()]):
        log.warning("%s exists, and will be replaced when the new prediction is whole.", some_of(earlier, 1))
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

    with work_folder(out, team) as folder:
        options = [years, members, list(overrides), seed, precision, *[draws] * (draws > 1)]
        usual_shape = tile_shape(model.spec, sizes, team.size, draws)
        shape = team.on_first(
            lambda: adopt_plan(folder, {"files": fingerprint(inputs), "options": options}, usual_shape)
        )
        parts = Parts(folder, frame[model.target].shape, (shape[0], shape[1] * draws, shape[2]))
        pieces = tiles(sizes, shape)
        mine = _my_tiles(parts, team)
        results = model.correct_tiles(forecasts, [pieces[number] for number in mine], seed, draws, team)
        for number, values in track(zip(mine, results, strict=True), "Predicting", len(mine)):
            parts.save(number, values)
        ingest.report_repairs(forecasts, team)
        attributes = model.attributes(seed, draws, forecasts)
        write_files(out, folder, frame, model.target, attributes, parts.read, team)
    log.info("Wrote %s", some_of(files, 2))
