"""Run on any number of ranks: saves, for several layouts, one step's gradient, the validation scores, and all reads."""

import copy

import numpy as np
import torch

from poet_hpc.config.kinds import NETWORKS
from poet_hpc.config.run import load_config
from poet_hpc.parallel.identity import identify
from poet_hpc.parallel.world import World
from poet_hpc.shards.reader import ShardSet
from poet_hpc.training.engine import Engine
from poet_hpc.training.feed import Feed
from poet_hpc.training.passes import Passes
from poet_hpc.training.preparation import describe_model, fresh_model, make_planner

# Name: starts in the batch, members, overrides.
CASES = {
    "nine members": (4, 9, []),
    "short batch": (1, 9, []),
    "more ranks than members": (1, 2, []),
    "two groups": (3, 9, ["train.group_size=2"]),
    "an idle group": (1, 3, ["train.group_size=2"]),
    "recomputed": (2, 9, ["train.trajectories_in_memory=1"]),
    "zero 1": (3, 9, ["deepspeed.zero_optimization.stage=1"]),
    "zero 2": (1, 2, ["deepspeed.zero_optimization.stage=2"]),
    "paper": (3, 9, ["model.anomaly=false", "model.noise_channels=0"]),
}


class RecordingShards(ShardSet):
    def read_fields(self, starts, members, leads, codes):
        self.read += [(s, m, t) for s, ms, ts in zip(starts, members, leads, strict=True) for m in ms for t in ts]
        return super().read_fields(starts, members, leads, codes)


def probe(config_file, fitted, kind, starts, members, overrides):
    me = identify()
    config = load_config(config_file, [f"model.kind={kind}", f"train.members={members}", *overrides])
    world = World(me, torch.device("cpu"), config.train.group_size if me.size % 2 == 0 else None)
    shards = RecordingShards(config.data.shards)
    shards.read = []
    spec = describe_model(config, shards)
    if (key := spec.model.model_dump_json()) not in fitted:
        fitted[key], random = fresh_model(config, spec, shards, world), torch.manual_seed(1)
        for weight in fitted[key].parameters():
            weight.data += 0.03 * torch.randn(weight.shape, generator=random)
    model = copy.deepcopy(fitted[key])
    passes = Passes(shards, world, make_planner(config, spec, world))
    scores = passes.validate(model, members)

    shards.read = []
    rounds = passes.planner.rounds(np.arange(starts), np.arange(members))
    with Feed(shards, model, world.device, [(round_, [0, 1]) for round_ in rounds], twice=True) as feed:
        loss, gradients = passes.gradients(model, "acrps", rounds, feed, 1e-2)
    engine = Engine(model, config.train, config.deepspeed, world)
    engine.step(gradients, 1e-3)
    # After one step, Adam's first moment is a tenth of the gradient that DeepSpeed reduced.
    reduced = [10 * value.flatten() for name, value in engine.moments().items() if name.startswith("exp_avg/")]
    return {
        "loss": world.total(loss).item(),
        "gradient": torch.cat(reduced),
        "scores": list(scores.metrics().values()),
        "read": world.allgather([[int(index) for index in image] for image in shards.read]),
    }


def probe_all(config_file, out):
    fitted = {}
    found = {(kind, name): probe(config_file, fitted, kind, *case) for kind in NETWORKS for name, case in CASES.items()}
    if identify().rank == 0:
        torch.save(found, out)
