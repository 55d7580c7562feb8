"""Writing files so that a failure never leaves half of one."""

import fcntl
import hashlib
import json
import logging
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from poet_hpc.errors import UserError

log = logging.getLogger(__name__)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    for file in [path] if path.is_file() else (p for p in path.rglob("*") if p.is_file()):
        with file.open("rb") as handle:
            os.fsync(handle.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden name with the same suffix; the file or folder written there then becomes `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.draft{path.suffix}")
    try:
        yield draft
        flush_to_disk(draft)
        if draft.is_dir() and path.is_dir():
            # A folder cannot be renamed over another.
            replaced = path.rename(draft.with_name(draft.name + ".old"))
            draft.rename(path)
            remove(replaced)
        else:
            draft.replace(path)
    finally:
        remove(draft)


def remove_drafts(folder: Path) -> None:
    """Clear what a killed writer left. Only for the holder of the folder's lock."""
    for draft in folder.glob(".*.draft*"):
        remove(draft)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The kernel drops it when its holder dies, so it never goes stale."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"{folder} is being written by another running job. Wait for it, stop it, or choose another folder."
            ) from None
        except OSError as error:
            log.warning("%s cannot be locked (%s): make sure that no other job writes to it.", folder, error.strerror)
        yield


def fingerprint(paths: Iterable[Path]) -> str:
    """Changes when any of these files, or any file in these folders, is replaced or edited."""
    files = [file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])]
    facts = sorted((file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file())
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def make_output_folder(out: Path) -> None:
    """Fail before the work, not after it."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"Cannot make the folder {out}: {error.strerror}. Choose another --out.") from None
    if not os.access(out, os.W_OK):
        raise UserError(f"Cannot write in {out}. Choose another --out.")
