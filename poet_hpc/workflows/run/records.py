"""What a run directory remembers of finished work, so that a rerun redoes only what a change affects."""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from poet_hpc.errors import some_of
from poet_hpc.files import fingerprint, write_json
from poet_hpc.parallel.mpi import Team
from poet_hpc.training import note_progress

log = logging.getLogger(__name__)

RECORDS = ".finished"
EARLIER = "earlier"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def content_digest(path: Path) -> str:
    with path.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


class Records:
    """A small file for each task, so that jobs that run side by side never write the same one.

    It holds a digest of all that the task depended on, and the state in which the task left each of its outputs.
    """

    def __init__(self, run_dir: Path, team: Team) -> None:
        self._run_dir = run_dir
        self._team = team
        self._earlier = run_dir / EARLIER / time.strftime("%Y-%m-%dT%H%M%S")

    def _file(self, output: Path) -> Path:
        return self._run_dir / RECORDS / f"{quote(str(output.relative_to(self._run_dir)), safe='')}.json"

    def read(self, output: Path) -> dict[str, Any]:
        with suppress(FileNotFoundError, ValueError):
            return json.loads(self._file(output).read_bytes())
        return {}

    def write(self, output: Path, record: dict[str, Any]) -> None:
        write_json(self._file(output), record)

    def set_aside(self, paths: Iterable[Path], why: str) -> None:
        """Move those of the paths that exist to RUN_DIR/earlier/, under the time of this run."""
        if not (paths := [path for path in paths if path.exists()]):
            return
        folder = self._earlier
        while any((folder / path.relative_to(self._run_dir)).exists() for path in paths):
            folder = folder.with_name(f"{folder.name}+")
        for path in paths:
            kept = folder / path.relative_to(self._run_dir)
            kept.parent.mkdir(parents=True, exist_ok=True)
            path.rename(kept)
        log.warning("%s Moved %s to %s.", why, some_of([path.relative_to(self._run_dir) for path in paths], 2), folder)

    def do(
        self,
        title: str,
        outputs: Sequence[Path],
        depends_on: Callable[[], Any],
        action: Callable[[], object],
        continues: bool = False,
    ) -> None:
        """Do `action` on all ranks, unless its `outputs` are as it left them and `depends_on` gives what it gave then.

        Outputs that someone else has written or changed are set aside first, unless the action `continues` from them.
        """

        def states() -> dict[str, str]:
            return {path.name: fingerprint([path]) for path in outputs}

        def begin() -> str | None:
            key = digest(depends_on())
            before, now = self.read(outputs[0]), states()
            left = before.get("outputs", {})
            if before.get("key") == key and left == now:
                return None
            log.info("-- %s", title)
            if not continues:
                foreign = (path for path in outputs if left.get(path.name) != now[path.name])
                self.set_aside(foreign, "`run` replaces only files that it wrote itself.")
            self.write(outputs[0], {"outputs": left})
            return key

        if (key := self._team.on_first(begin)) is None:
            log.info("-- %s: up to date", title)
            return
        action()
        self._team.on_first(lambda: self.write(outputs[0], {"key": key, "outputs": states()}))
        note_progress()
