"""Fitting from shards: on a device that is not the host, and once for several kinds."""

import copy
import traceback

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from poet_hpc.shards import ShardSet, open_shards
from poet_hpc.training.preparation import calibrate_context, describe_model, fresh_model
from tests.support import one_process

PRETENDED = torch.device("cpu", 1)
MAY_MIX = ("copy_", "_has_compatible_shallow_copy_type", "__set__")


def is_there(value):
    return getattr(value, "is_on_device", False)


class PretendedDevice(TorchFunctionMode):
    """Fitting decides by values, which `meta` tensors lack. So these stay on the host, and only bear a mark."""

    def __init__(self):
        super().__init__()
        self.faults = set()

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = options or {}, function.__name__
        leaves = tree_leaves((arguments, options))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        devices = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
        there = any(map(is_there, tensors))
        if function == torch.Tensor.device.__get__ and there:
            return PRETENDED
        indices = tree_leaves(arguments[1]) if name in ("__getitem__", "__setitem__") and is_there(tensors[0]) else []
        stray = [tensor for tensor in tensors if not is_there(tensor) and tensor.dim()]
        stray = [tensor for tensor in stray if not any(tensor is index for index in indices)]
        if there and (name in ("numpy", "__array__") or (stray and name not in MAY_MIX)):
            lines = [frame.line for frame in traceback.extract_stack() if "poet_hpc" in frame.filename]
            self.faults.add((name, *lines[-1:]))
        result = function(*arguments, **options)
        if name in ("cpu", "to"):
            result = result.clone()
        if name == "cpu" or name == "copy_":
            return result
        if devices:
            there = devices[0] == PRETENDED
        elif not tensors or name == "as_tensor":
            there = torch.get_default_device() == PRETENDED
        for leaf in tree_leaves(tensors[0] if name == "__set__" else result):
            if isinstance(leaf, torch.Tensor):
                leaf.is_on_device = there
        return result


def fitted(config, world, shared=None):
    shards = open_shards(config)
    model = fresh_model(config, describe_model(config, shards), shards, world, shared)
    if config.model.kind == "context":
        calibrate_context(model, shards, world)
    return model


@pytest.mark.parametrize(
    ("field", "kinds"),
    [("rain", ["context", "emos", "bias", "qm", "mbm"]), ("project", ["context", "paper"]), ("single", ["trajectory"])],
)
def test_fitting_keeps_to_the_ranks_device(request, field, kinds):
    world, shared = copy.copy(one_process()), {}
    world.device = PRETENDED
    for kind in kinds:
        config = request.getfixturevalue(field).load("model.anomaly=false" if kind == "paper" else f"model.kind={kind}")
        with PretendedDevice() as mode:
            model = fitted(config, world, shared)
        assert not mode.faults
        assert all(map(is_there, model.buffers()))


def test_the_pretended_device_refuses_what_a_gpu_would():
    with PretendedDevice() as mode:
        (torch.ones(2, device=PRETENDED) + torch.ones(2)).numpy()
    assert mode.faults == {("add",), ("numpy",)}


def test_baselines_reuse_the_climate_and_come_out_as_they_would_alone(project, monkeypatch):
    shared, reads = {}, []
    fitted(project.load("model.kind=emos"), one_process(), shared)
    alone = fitted(project.load("model.kind=bias"), one_process())
    monkeypatch.setattr(ShardSet, "read_fields", lambda *arguments: reads.append(arguments))
    together = fitted(project.load("model.kind=bias"), one_process(), shared)
    assert not reads
    assert together.spec == alone.spec
    torch.testing.assert_close(together.state_dict(), alone.state_dict(), rtol=0, atol=0)
