import pickle
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from poet_hpc import UserError, load_model
from poet_hpc.models.files.model_file import read_tensors, write_tensors
from poet_hpc.training import run_directory
from poet_hpc.training.run_directory import read_checkpoint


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
        save_file(load_file(source), tmp_path / "new", file.metadata() | {"format_version": "4"})
    with pytest.raises(UserError, match=r"format version 4.*Upgrade"):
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


def test_a_large_climatology_is_written_once_and_resumes_exactly(project, runs, tmp_path, monkeypatch):
    whole = runs("trajectory")
    monkeypatch.setattr(run_directory, "MOST_REPEATED_BYTES", 0)
    fitted = project.train(tmp_path, "train.epochs=1") / "checkpoints" / run_directory.FITTED
    written = fitted.stat().st_mtime_ns
    project.train(tmp_path)
    assert fitted.stat().st_mtime_ns == written
    ours, theirs = (max(run.glob("checkpoints/step-*")) for run in (tmp_path, whole))
    assert "model/field_mean" in load_file(theirs).keys() - load_file(ours).keys()
    torch.testing.assert_close(
        read_checkpoint(ours).tensors, read_checkpoint(theirs).tensors, rtol=0, atol=0, equal_nan=True
    )
    fitted.unlink()
    with pytest.raises(UserError, match="needs the file fitted"):
        project.train(tmp_path, "train.epochs=3")


def test_the_library_reads_back_tensors_of_any_type_and_layout(tmp_path):
    grid = torch.arange(6.0).view(2, 3)
    tensors = {"mask": grid > 2, "bytes": torch.ones(3, dtype=torch.uint8), "turned": grid.T, "same": grid}
    tensors |= {"count": torch.tensor(7), "none": torch.zeros(0, 4), "fine": grid.double(), "shared": grid}
    write_tensors(tmp_path / "some.safetensors", "sample", 1, {"name": "Tromsø"}, tensors)
    header, found = read_tensors(tmp_path / "some.safetensors", "sample", 1)
    assert header == {"name": "Tromsø"}
    torch.testing.assert_close(found, tensors, rtol=0, atol=0)


def test_colleagues_can_read_the_file_as_they_can_any_other(tmp_path):
    write_tensors(tmp_path / "model", "model", 1, {}, {"weights": torch.ones(2)})
    (tmp_path / "other").touch()
    assert {path.name: path.stat().st_mode for path in tmp_path.iterdir()} == dict.fromkeys(
        ["model", "other"], (tmp_path / "other").stat().st_mode
    )
