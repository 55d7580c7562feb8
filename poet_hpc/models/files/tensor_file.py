"""safetensors files with a JSON header, a format version and a checksum. Reading one never runs code."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xxhash
from safetensors import SafetensorError, safe_open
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
    # Written here because the library's `save` copies all tensors twice, and its `save_file` raises no OSError.
    ordered = sorted(on_host, key=lambda name: (-on_host[name].itemsize, name))  # so that each is aligned
    index: dict[str, Any] = {"__metadata__": metadata}
    offset = 0
    for name in ordered:
        array = on_host[name].numpy()
        dtype = "BOOL" if array.dtype == bool else f"{array.dtype.kind.upper()}{8 * array.itemsize}"
        index[name] = {"dtype": dtype, "shape": array.shape, "data_offsets": [offset, offset + array.nbytes]}
        offset += array.nbytes
    encoded = json.dumps(index, separators=(",", ":")).encode()
    encoded += b" " * (-len(encoded) % 8)
    with atomic(path) as draft, draft.open("wb") as file:
        file.write(len(encoded).to_bytes(8, "little") + encoded)
        for name in ordered:
            file.write(on_host[name].numpy().ravel().data)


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
