"""safetensors files with a JSON header, a format version and a checksum. Reading one never runs code."""

import json
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import xxhash
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file
from torch import Tensor

from poet_hpc.errors import UserError, require_known_version
from poet_hpc.files import atomic


class DamagedFileError(UserError):
    pass


def _checksum(header: str, tensors: Mapping[str, Tensor]) -> str:
    digest = xxhash.xxh3_128(header.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].numpy().ravel().data)
    return digest.hexdigest()


def write_tensors(path: Path, kind: str, version: int, header: Any, tensors: Mapping[str, Tensor]) -> None:
    on_host = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps(header)
    metadata = {"format": kind, "format_version": str(version), "header": text, "checksum": _checksum(text, on_host)}
    # The library writes a temporary file of its own, which only its owner can read, and which a kill would leave.
    with atomic(path) as draft, TemporaryDirectory(prefix=draft.name, dir=path.parent) as folder:
        written = Path(folder, path.name)
        try:
            save_file({name: tensor.numpy() for name, tensor in on_host.items()}, written, metadata)
        except SafetensorError as error:  # it reports a full disk as an error of its own
            number = re.search(r"os error (\d+)", str(error))
            raise (OSError(int(number[1]), os.strerror(int(number[1]))) if number else error) from None
        draft.touch()
        shutil.copymode(draft, written)
        written.replace(draft)


def read_tensors(path: Path, kind: str, newest_version: int) -> tuple[Any, dict[str, Tensor]]:
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != kind:
                raise DamagedFileError(f"{path} is not a {kind} (it says: {metadata.get('format', 'nothing')}).")
            require_known_version(str(path), int(metadata["format_version"]), newest_version)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if _checksum(metadata["header"], tensors) != metadata["checksum"]:
            raise DamagedFileError(f"{path} is damaged: its content does not match its checksum.")
    except UserError:
        raise
    except (SafetensorError, KeyError, ValueError) as error:
        raise DamagedFileError(f"{path} is damaged, or is not a {kind}: {error}.") from None
    return json.loads(metadata["header"]), tensors
