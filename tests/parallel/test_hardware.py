from types import SimpleNamespace

import pytest
import torch

from poet_hpc.parallel import hardware


@pytest.mark.parametrize(
    ("points", "is_fast", "in_training", "in_prediction"),
    [
        (4 * 5, True, torch.float32, torch.float32),
        (35 * 48, True, torch.bfloat16, torch.float32),
        (73 * 144, True, torch.bfloat16, torch.bfloat16),
        (73 * 144, False, torch.float32, torch.float32),
    ],
)
def test_automatic_precision_follows_the_machine_and_the_grid(points, is_fast, in_training, in_prediction, monkeypatch):
    monkeypatch.setattr(hardware, "has_fast_bfloat16", lambda _: is_fast)
    where = torch.device("cpu"), SimpleNamespace(leads=range(6), points=points)
    assert hardware.choose_precision("auto", *where, training=True) == in_training
    assert hardware.choose_precision("auto", *where) == in_prediction
    assert hardware.choose_precision("fp32", *where, training=True) == torch.float32
    assert hardware.choose_precision("bf16", *where) == torch.bfloat16
