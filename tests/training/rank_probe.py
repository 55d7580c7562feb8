"""Run on any number of ranks: saves, for several layouts, one step's gradient, the validation scores, and all reads."""

import copy
from dataclasses import dataclass

import numpy as np
import torch

from poet_hpc.config.run import load_config
from poet_hpc.parallel.identity import identify
from poet_hpc.parallel.world import World
from poet_hpc.shards.reader import ShardSet
from poet_hpc.training.engine import Engine
from poet_hpc.training.feed import Feed
from poet_hpc.training.passes import Passes
from poet_hpc.training.preparation import calibrate_context, describe_model, fresh_model, make_planner


@dataclass(frozen=True)
class Case:
    ranks: tuple[int, ...]  # the sizes of job that try it, beside one process
    starts: int
    members: int
    overrides: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ("trajectory", "ensemble")
    field: str = "temperature"


CASES = {
    "nine members": Case((2, 4), 4, 9),
    "short batch": Case((2,), 1, 9),
    "more ranks than members": Case((3,), 1, 2),
    "two groups": Case((4,), 3, 9, ("train.group_size=2",), ("trajectory",)),
    "an idle group": Case((4,), 1, 3, ("train.group_size=2",), ("trajectory",)),
    "recomputed": Case((2,), 2, 9, ("train.trajectories_in_memory=1",)),
    "zero 1": Case((3,), 2, 5, ("deepspeed.zero_optimization.stage=1",), ("trajectory",)),
    "zero 2": Case((3, 4), 1, 2, ("deepspeed.zero_optimization.stage=2",)),
    "paper": Case((2,), 3, 9, ("model.anomaly=false", "model.noise_channels=0")),
    "context": Case((2,), 1, 9, kinds=("context",)),
    "rain": Case((2,), 3, 5, kinds=("trajectory", "context"), field="rain"),
    "draws of a single forecast on a finer grid": Case((3,), 4, 1, kinds=("trajectory",), field="single"),
}


class RecordingShards(ShardSet):
    def read_fields(self, starts, members, leads, codes):
        self.read += [(s, m, t) for s, ms, ts in zip(starts, members, leads, strict=True) for m in ms for t in ts]
        return super().read_fields(starts, members, leads, codes)


def stirred_model(config, shards, world):
    """Fitted, and with random weights: a fresh network's last layer is zero, and so are most of its gradients."""
    model = fresh_model(config, describe_model(config, shards), shards, world)
    random = torch.manual_seed(1)
    for weight in model.parameters():
        weight.data += 0.03 * torch.randn(weight.shape, generator=random)
    return model


def probe(config_file, fitted, kind, case):
    me = identify()
    config = load_config(
        config_file,
        [f"model.kind={kind}", f"train.members={case.members if case.members > 1 else 'null'}", *case.overrides],
    )
    world = World(me, torch.device("cpu"), config.train.group_size if me.size > 1 else None)
    shards = RecordingShards(config.data.shards)
    shards.read = []
    if (key := (case.field, config.model.model_dump_json())) not in fitted:
        fitted[key] = stirred_model(config, shards, world)
    model = copy.deepcopy(fitted[key])
    passes = Passes(shards, world, make_planner(config, model.spec, world), model.spec, "acrps")
    scores = passes.validate(model, case.members)
    results = {"scores": [*scores.metrics().values(), *scores.start_losses.tolist()]}
    if kind == "context":
        calibrated = copy.deepcopy(model)
        calibrated.spec = model.spec.keeping({"network": 1.0})
        calibrate_context(calibrated, shards, world)
        results["calibration"] = torch.cat([calibrated.moments.flatten(), calibrated.noise_kept.flatten()])

    shards.read = []
    rounds = passes.planner.rounds(np.arange(case.starts), np.arange(case.members))
    with Feed(shards, model, world.device, [(round_, [0, 1]) for round_ in rounds], twice=True) as feed:
        loss, gradients = passes.gradients(model, rounds, feed, 1e-2)
    engine = Engine(model, config.deepspeed, world)
    engine.step(gradients, 1e-3)
    # After one step, Adam's first moment is a tenth of the gradient that DeepSpeed reduced.
    reduced = [10 * value.flatten() for name, value in engine.moments().items() if name.startswith("exp_avg/")]
    return results | {
        "loss": world.total(loss).item(),
        "gradient": torch.cat(reduced),
        "read": world.allgather([[int(index) for index in image] for image in shards.read]),
        "timeout": engine._engine.seq_data_parallel_group._get_backend(world.device).options._timeout.total_seconds(),
    }


def probe_all(configs, out):
    """`configs` has the config file of each field."""
    fitted = {}
    size = identify().size
    cases = [(kind, name, case) for name, case in CASES.items() if size in (1, *case.ranks) for kind in case.kinds]
    results = {(kind, name): probe(configs[case.field], fitted, kind, case) for kind, name, case in cases}
    if identify().rank == 0:
        torch.save(results, out)
