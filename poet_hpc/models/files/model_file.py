"""Building a model from its description, and the file that holds both.

That is a safetensors file with a JSON header, a format version and a checksum, as checkpoints are. Reading one never
runs code.
"""

import json
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import xxhash
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file
from torch import Tensor

from poet_hpc.errors import UserError, require_known_version
from poet_hpc.files import atomic
from poet_hpc.models.baselines import BiasRemoval, Emos, MemberByMember, QuantileMapping
from poet_hpc.models.context import ContextTransformer
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.files import version_1, version_2
from poet_hpc.models.paper import PaperTransformer
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.trajectory import AnomalyTransformer

FILE_NAME = "model.safetensors"
FORMAT = "poet-hpc model"
FORMAT_VERSION = 3

_KINDS: dict[str, type[Corrector]] = {
    "trajectory": AnomalyTransformer,
    "context": ContextTransformer,
    "ensemble": AnomalyTransformer,
    "bias": BiasRemoval,
    "qm": QuantileMapping,
    "mbm": MemberByMember,
    "emos": Emos,
}
_EARLIER_KINDS = {1: version_1.KINDS, 2: version_2.KINDS}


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


def build_model(spec: ModelSpec) -> Corrector:
    """A model with first weights that follow from the spec's seed, and nothing fitted yet."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(spec.seed)
        if not spec.has_climatology:
            return PaperTransformer(spec).eval()
        return _EARLIER_KINDS.get(spec.design, _KINDS)[spec.model.kind](spec).eval()


def write_model(path: Path, spec: ModelSpec, state: Mapping[str, Tensor]) -> None:
    write_tensors(path, FORMAT, FORMAT_VERSION, spec.model_dump(mode="json"), state)


def model_path(path: Path) -> Path:
    """A model file, or the one in a run directory."""
    return path / FILE_NAME if path.is_dir() else path


def read_model(path: Path) -> Corrector:
    file = model_path(path)
    if not file.is_file():
        raise UserError(f"The model file {file} does not exist. `poet-hpc train` writes it after its first epoch.")
    header, state = read_tensors(file, FORMAT, FORMAT_VERSION)
    try:
        model = build_model(ModelSpec.from_header(header))
        model.load_state_dict(state)
    except (ValueError, RuntimeError, KeyError) as error:
        raise UserError(f"{file} does not describe a model that this poet-hpc can build: {error}") from None
    return model
