"""GPUs are stand-ins here: what torch would say of them."""

from types import SimpleNamespace

import pytest
import torch

from poet_hpc import UserError
from poet_hpc.parallel.hardware import choose_device, describe_device, require_matching_devices


class UnreadableUuid:
    name = "an AMD GPU"

    @property
    def uuid(self):
        raise RuntimeError("invalid argument")


@pytest.fixture
def facts(monkeypatch):
    def of(properties, index=0, visible="0,1"):
        monkeypatch.setenv("ROCR_VISIBLE_DEVICES", visible)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
        return describe_device(torch.device("cuda", index))

    return of


@pytest.mark.parametrize(
    "properties",
    [SimpleNamespace(name="a GPU", **uuid) for uuid in ({}, {"uuid": "0000-0000"}, {"uuid": "the same for all"})]
    + [UnreadableUuid()],
)
def test_gpus_without_a_useful_uuid_are_not_taken_for_one(facts, properties):
    require_matching_devices([facts(properties, 0), facts(properties, 1)])
    require_matching_devices([facts(properties, visible="0"), facts(properties, visible="1")])


def test_two_ranks_on_one_gpu_are_refused(facts):
    gpu = facts(SimpleNamespace(name="a GPU", uuid="abc"))
    require_matching_devices([gpu, gpu | {"node": "another"}])
    with pytest.raises(UserError, match="2 ranks were started on 1 GPUs"):
        require_matching_devices([gpu, gpu])


def test_a_gpu_that_is_listed_but_fails_is_named_with_its_node(monkeypatch):
    def fail(_):
        raise RuntimeError("CUDA error: uncorrectable ECC error encountered\nmore")

    monkeypatch.setenv("SLURMD_NODENAME", "n7")
    for name, value in {"is_available": lambda: True, "device_count": lambda: 2, "set_device": fail}.items():
        monkeypatch.setattr(torch.cuda, name, value)
    with pytest.raises(UserError, match=r"GPU of n7 does not work \(CUDA error.*encountered\).*--exclude=n7"):
        choose_device(1)
