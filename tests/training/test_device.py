"""The GPU path without a GPU. Tensors on torch's `meta` device have no values, but go through the same operations."""

import contextlib
import traceback
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from poet_hpc.config.model import KINDS
from poet_hpc.idealized.synthetic import FIELDS, Size
from poet_hpc.inference import correction
from poet_hpc.ingest import open_forecasts
from poet_hpc.models import Loss, build_model
from poet_hpc.parallel.plan import Layout
from poet_hpc.shards import open_shards
from poet_hpc.training import loop
from poet_hpc.training.feed import Feed
from poet_hpc.training.loop import Step
from poet_hpc.training.passes import Passes
from poet_hpc.training.preparation import describe_model, make_planner
from tests.support import Project, one_process
from tests.training.rank_probe import stirred_model

META = torch.device("meta")
aten = torch.ops.aten
# On a GPU these must tell the host a value or a size, so the host waits for all that is queued.
WAITING = (aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten.bincount, aten._unique2)
INDEXING = (aten.index, aten.index_put, aten.index_put_)


def fault_of(operation, arguments, options):
    tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
    on_device = [tensor for tensor in tensors if tensor.is_meta]
    if operation is aten._to_copy.default:
        moves = options.get("device", tensors[0].device) != tensors[0].device
        return "a copy that waits" if moves and (on_device or not options.get("non_blocking")) else None
    if on_device and operation.overloadpacket in WAITING:
        return "the host waits"
    if on_device and operation.overloadpacket in INDEXING:  # noqa: SIM102
        if any(index is not None and index.dtype == torch.bool for index in arguments[1]):
            return "the host waits"
    if on_device and any(tensor.is_cpu and tensor.dim() for tensor in tensors):  # single numbers may stay
        return "two devices"
    return None


def sends_python_values(function, arguments, options):
    """A GPU gets these by a copy that waits. For `meta`, torch makes no copy that could be seen further down."""
    if function in (torch.tensor, torch.as_tensor):
        return options.get("device") == META
    if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and arguments[0].is_meta:
        indices = arguments[1] if isinstance(arguments[1], tuple) else [arguments[1]]
        return any(isinstance(index, list | np.ndarray) for index in indices)
    return function is torch.Tensor.new_tensor and arguments[0].is_meta


@contextlib.contextmanager
def watching():
    """Yields the faults, with their places in the code, and how often each operation ran that is no mere view."""
    faults = set()
    seen = Counter()

    def note(fault, operation):
        frames = [frame for frame in traceback.extract_stack() if "poet_hpc" in frame.filename]
        faults.add((fault, str(operation), *(f"{frame.filename}:{frame.lineno}" for frame in frames[-1:])))

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            seen[operation.overloadpacket] += not operation.is_view
            if fault := fault_of(operation, arguments, options or {}):
                note(fault, operation)
            return operation(*arguments, **(options or {}))

    class Functions(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            if sends_python_values(function, arguments, options or {}):
                note("a copy that waits", function)
            return function(*arguments, **(options or {}))

    with Functions(), Operations():
        yield faults, seen


@pytest.mark.parametrize(
    ("action", "fault"),
    [
        (lambda tensor: tensor + torch.ones(2), "two devices"),
        (lambda tensor: tensor[[1, 0]], "a copy that waits"),
        (lambda tensor: torch.tensor([1, 0], device=tensor.device), "a copy that waits"),
        (lambda tensor: bool(tensor.sum()), "the host waits"),
        (lambda tensor: tensor[tensor > 0], "the host waits"),
        (lambda tensor: tensor.cpu(), "a copy that waits"),
        (lambda tensor: torch.ones(2).to(tensor.device), "a copy that waits"),
    ],
)
def test_the_watch_sees_each_kind_of_fault(action, fault):
    with watching() as (faults, _), contextlib.suppress(RuntimeError):
        action(torch.ones(2, device=META))
    assert fault in {name for name, *_ in faults}


def watched_step(monkeypatch, config, model, ranks, starts, rounds=slice(None)):
    """On the first of the `ranks` that share a start's members. DeepSpeed and collectives would need values."""
    shards = open_shards(config)
    world = one_process().alone(META)
    world.layout = Layout(0, (tuple(range(ranks)),))
    for name in ("training.loop.Engine", "parallel.world.distributed"):
        monkeypatch.setattr(f"poet_hpc.{name}", mock.Mock())
    monkeypatch.setattr(Passes, "validate", mock.MagicMock())
    passes = Passes(shards, world, make_planner(config, model.spec, world), model.spec, config.train.loss)
    training = loop.Loop(config, model, passes, None)

    step = Step(np.array(starts), np.arange(model.spec.training_members), (0,))
    planned = passes.planner.rounds(step.starts, step.members)[rounds]
    jobs = [(round_, step.noise_seed) for round_ in planned]
    with Feed(shards, model, META, jobs, twice=True) as feed, watching() as (faults, seen):
        training.step(0, step, planned, feed)
    return training, faults, seen


def test_a_step_at_the_papers_shape_launches_at_most_a_thousand_kernels(tmp_path, monkeypatch):
    size = Size(range(2001, 2004), starts_per_year=1, members=9, leads=6, grid=(73, 144), fields=len(FIELDS))
    config = Project.make(tmp_path, size, real_time_members=2, inputs=list(FIELDS)).load(
        "train.trajectories_in_memory=64"
    )
    model = build_model(describe_model(config, open_shards(config))).to(META)
    model.filter.filters = True
    _, faults, seen = watched_step(monkeypatch, config, model, ranks=8, starts=[0] * 16)
    assert not faults
    assert seen[aten.convolution_backward]
    assert seen.total() <= 1000


@pytest.mark.parametrize("field", ["rain", "single"])
def test_the_model_and_its_loss_compile_without_a_graph_break(request, field):
    config = request.getfixturevalue(field).load()
    host = one_process()
    shards = open_shards(config)
    model = stirred_model(config, shards, host)
    (round_,) = make_planner(config, model.spec, host).rounds(np.arange(1), np.arange(model.spec.training_members))
    with Feed(shards, model, host.device, [(round_, [0])], twice=False) as feed:
        batch, observed = feed.batch(), feed.observations().flatten(-2)
    loss = Loss("acrps", model.spec)

    def score(batch):
        return loss.of_leads(model(batch).flatten(0, 1).flatten(-2)[None], observed)

    torch.testing.assert_close(torch.compile(score, fullgraph=True, backend="eager")(batch), score(batch))


@pytest.mark.parametrize(
    ("field", "precision", "overrides"),
    [
        ("project", torch.float32, ["train.trajectories_in_memory=1"]),
        ("rain", torch.bfloat16, []),
        ("project", torch.bfloat16, ["model.anomaly=false"]),
        ("project", torch.float32, ["model.anomaly=false", "model.kind=ensemble", "train.loss=gaussian"]),
    ],
    ids=["default", "bounded", "paper", "paper's ensemble"],
)
def test_a_step_keeps_to_one_device_and_never_waits_for_it(request, monkeypatch, field, precision, overrides):
    config = request.getfixturevalue(field).load("train.members=3", *overrides)
    host = one_process()
    model = stirred_model(config, open_shards(config), host).to(META)
    model.precision = precision
    training, faults, seen = watched_step(monkeypatch, config, model, ranks=2, starts=[0, 1], rounds=slice(1))
    assert not faults
    assert seen[aten.convolution_backward]
    gradients = training.engine.step.call_args.args[0]
    assert [gradient.shape for gradient in gradients] == [weight.shape for weight in model.parameters()]
    assert {(gradient.device, gradient.dtype) for gradient in gradients} == {(META, torch.float32)}


@pytest.mark.parametrize(
    ("field", "kind"), [*(("rain", kind) for kind in KINDS), ("project", "context"), ("single", "trajectory")]
)
def test_validation_and_prediction_keep_to_one_device(request, monkeypatch, field, kind):
    config = request.getfixturevalue(field).load(f"model.kind={kind}")
    host = one_process()
    shards = open_shards(config)
    model = stirred_model(config, shards, host).to(META)
    world = host.alone(META)
    passes = Passes(shards, world, make_planner(config, model.spec, world), model.spec, "acrps")
    forecasts = open_forecasts(config.data.forecasts, config.data.field_names, years=[2011])
    # Values cannot come back from this device, so zeros stand in for them.
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: torch.zeros(tensor.shape, dtype=tensor.dtype))
    with watching() as (faults, _):
        sums, _ = passes.sums(model, len(shards.member_ids), None, shards.splits["valid"])
        tile = (slice(1), slice(None), slice(None))
        draws = model.spec.draws_for(forecasts.sizes["member"])
        (corrected,) = correction.correct_tiles(model, META, forecasts, [tile], 0, draws)
    # A start's inputs and results must be copied, but nothing else may wait or stay behind.
    assert {fault for fault in faults if fault[0] != "a copy that waits"} == set()
    assert sums.is_meta
    assert corrected.shape == (1, forecasts.sizes["member"] * draws, 3, *shards.schema.places.shape)
