"""Writing files so that a failure never leaves half of one."""

import errno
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
from typing import IO, Any

from poet_hpc.errors import UserError

log = logging.getLogger(__name__)

# An fcntl lock never refuses its own process, and closing the file a second time would drop it.
_locks_held: set[Path] = set()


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


def try_lock(handle: IO[Any], wait: bool = False) -> bool:
    """Take an open file's lock, unless another process holds it. Raises OSError where there are no locks.

    This is an fcntl lock, which holds between nodes. On GPFS, flock holds only within one.
    """
    try:
        fcntl.lockf(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextmanager
def sole_writer(folder: Path, name: str = ".lock", wait: bool = False) -> Iterator[None]:
    """Hold the folder's lock. The kernel drops it when its holder dies, so it never goes stale."""
    folder.mkdir(parents=True, exist_ok=True)
    path = (folder / name).resolve()
    busy = UserError(
        f"{folder} is being written by another running job. Wait for it, stop it, or choose another folder."
    )
    if path in _locks_held:
        raise busy
    with path.open("a") as handle:
        try:
            if not try_lock(handle):
                if not wait:
                    raise busy
                log.info("Waiting for another job, which is writing %s.", folder)
                try_lock(handle, wait=True)
        except OSError as error:
            log.warning("%s cannot be locked (%s): make sure that no other job writes to it.", folder, error.strerror)
        _locks_held.add(path)
        try:
            yield
        finally:
            _locks_held.remove(path)


def refuse_if_unlockable(path: Path) -> None:
    """For a NetCDF-4 or HDF5 file that would not open: raise if the cause is the lock that HDF5 takes to read."""
    if os.environ.get("HDF5_USE_FILE_LOCKING", "").upper() in ("FALSE", "0") or not path.is_file():
        return
    with path.open("rb") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"{path} is open for writing in another program. Wait until that has closed it.") from None
        except OSError as error:
            if error.errno != errno.ENOSYS:  # HDF5 goes on without a lock after this one
                raise UserError(
                    f"HDF5 cannot open {path}, because its file system refuses locks ({error.strerror}). "
                    "Export HDF5_USE_FILE_LOCKING=FALSE before Python starts."
                ) from None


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
