"""Building a model from its description, and the file that holds both."""

from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from poet_hpc.errors import UserError
from poet_hpc.models.baselines import BiasRemoval, Emos, MemberByMember, QuantileMapping
from poet_hpc.models.context import ContextTransformer
from poet_hpc.models.corrector import Corrector
from poet_hpc.models.files import version_1, version_2
from poet_hpc.models.files.tensor_file import read_tensors, write_tensors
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
