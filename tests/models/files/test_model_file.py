import pickle
from pathlib import Path

import pytest
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from poet_hpc import UserError, load_model
from poet_hpc.training.checkpoints import read_checkpoint


def test_one_changed_byte_is_noticed(runs, tmp_path):
    content = bytearray((runs("trajectory") / "model.safetensors").read_bytes())
    content[-1000] ^= 1
    (tmp_path / "model.safetensors").write_bytes(content)
    with pytest.raises(UserError, match="checksum"):
        load_model(tmp_path)


@pytest.mark.parametrize(("pattern", "read"), [("model.*", load_model), ("checkpoints/step-*", read_checkpoint)])
def test_a_newer_format_is_refused(runs, tmp_path, pattern, read):
    source = next(runs("trajectory").glob(pattern))
    with safe_open(source, "pt") as file:
        save_file(load_file(source), tmp_path / "new", file.metadata() | {"format_version": "2"})
    with pytest.raises(UserError, match=r"format version 2.*Upgrade"):
        read(tmp_path / "new")


@pytest.mark.parametrize("read", [load_model, read_checkpoint])
def test_a_pickle_is_never_run(tmp_path, read):
    class Touches:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (tmp_path / "model").write_bytes(pickle.dumps(Touches()))
    with pytest.raises(UserError, match="is not a poet-hpc"):
        read(tmp_path / "model")
    assert not (tmp_path / "ran").exists()
