"""Any number of real ranks computes what one process does."""

import functools
import os

import numpy as np
import pytest
import torch

from poet_hpc.models import Loss
from poet_hpc.parallel.world import TIMEOUT
from poet_hpc.shards.reader import ShardSet
from poet_hpc.training.feed import Feed
from poet_hpc.training.passes import Passes
from poet_hpc.training.preparation import describe_model, fresh_model, make_planner
from tests.stand_ins import poet
from tests.support import ROOT, assert_same_run, finish, free_port, history, one_process, read_all, run
from tests.training.forked import Forked, finish_all, start_ranks, torchrun
from tests.training.rank_probe import probe_all
from tools.plain_network import plain_acrps


@pytest.fixture(scope="module")
def probed(project, rain, single, tmp_path_factory):
    @functools.cache
    def on(ranks):
        out = tmp_path_factory.mktemp("probe") / "results.pt"
        finish_all(
            start_ranks(
                ranks, probe_all, {"temperature": project.config, "rain": rain.config, "single": single.config}, out
            )
        )
        return torch.load(out)

    return on


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_gradients_and_validation_scores_equal_those_of_one_process(probed, ranks):
    for case, shared in probed(ranks).items():
        alone = probed(1)[case]
        gradient = alone["gradient"]
        assert (shared["gradient"] - gradient).norm() < 1e-5 * gradient.norm(), case
        assert [shared["loss"], *shared["scores"]] == pytest.approx([alone["loss"], *alone["scores"]], rel=1e-5), case


@pytest.mark.parametrize("name", ["context", "rain"])
def test_the_context_kind_is_calibrated_as_in_one_process(probed, name):
    shared, alone = (probed(ranks)["context", name]["calibration"] for ranks in (2, 1))
    assert alone.std() > 0
    torch.testing.assert_close(shared, alone, rtol=1e-4, atol=1e-5)


def test_deepspeed_waits_for_a_slow_rank_as_long_as_we_do(probed):
    assert {result["timeout"] for result in probed(3).values()} == {TIMEOUT.total_seconds()}


def test_a_rank_reads_only_its_own_share(probed):
    for kind, sample in (("trajectory", (0, 1)), ("ensemble", (0, 2))):
        read = [np.array(images) for images in probed(4)[kind, "nine members"]["read"]]
        assert sorted(map(tuple, np.concatenate(read))) == list(np.ndindex(4, 9, 3))
        assert [len(np.unique(images[:, sample], axis=0)) for images in read] == [9 if kind == "trajectory" else 3] * 4
    assert [len(images) for images in probed(2)["trajectory", "short batch"]["read"]] == [5 * 3, 4 * 3]
    starts = [{image[0] for image in images} for images in probed(4)["trajectory", "two groups"]["read"]]
    assert starts == [{0, 1}, {0, 1}, {2}, {2}]


@pytest.mark.parametrize(("kind", "anomaly"), [("trajectory", True), ("trajectory", False), ("ensemble", True)])
def test_chunks_and_recomputation_give_the_gradient_of_plain_autograd(project, kind, anomaly):
    config = project.load(f"model.kind={kind}", f"model.anomaly={anomaly}", "train.trajectories_in_memory=2")
    world = one_process()
    shards = ShardSet(config.data.shards)
    spec = describe_model(config, shards)
    model = fresh_model(config, spec, shards, world)
    for weight in model.parameters():
        weight.data += 0.03 * torch.randn(weight.shape, generator=torch.manual_seed(0))
    passes = Passes(shards, world, make_planner(config, spec, world), spec, "acrps")
    rounds = passes.planner.rounds(np.array([5]), np.arange(9))
    with Feed(shards, model, world.device, [(round_, [7]) for round_ in rounds], twice=True) as feed:
        _, gradients = passes.gradients(model, rounds, feed, 1.0)

    fields, observed = (torch.tensor(values[5]) for values in read_all(shards))
    facts = shards.init_times[[5]], shards.periods[[5]], np.arange(9)[None], np.arange(3)[None]
    members = model(model.make_batch(fields[None], *facts, [7])).flatten(-2)
    observed = observed[None].flatten(-2)
    score = Loss("acrps", spec)
    loss = score.of_leads(members, observed).sum()
    if kind == "trajectory":
        loss = loss + score.of_totals(members.sum(2, keepdim=True), observed).sum()
    if not anomaly:
        loss = (plain_acrps(members, observed) * score.area).sum()
    chunked, plain = (
        torch.cat([g.flatten() for g in each]) for each in (gradients, torch.autograd.grad(loss, model.parameters()))
    )
    assert (chunked - plain).norm() < 1e-3 * plain.norm()


@pytest.mark.parametrize(
    ("kind", "size", "layout"), [("trajectory", 4, "in groups of 2 + 2"), ("ensemble", 2, "by start date")]
)
def test_whole_runs_on_two_nodes_match_one_process(project, runs, tmp_path, kind, size, layout):
    command = ["train", project.config, f"model.kind={kind}", f"run_dir={tmp_path}"]
    output = finish_all(start_ranks(size, poet, *command, per_node=size // 2))
    assert output.count(f"Layout: {size} rank(s) on 2 node(s)") == 1
    assert layout in output
    assert ("rewards it for over-dispersion" in output) == (kind == "ensemble")
    assert_same_run(tmp_path, runs(kind), exactly=False)


# Python imports this as it starts, so the function is the last to run before it shuts down.
LAST_WORDS = """
import atexit, os, pathlib
def last_words():
    threads = [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
    print("gloo threads at exit:", sum("gloo" in name for name in threads))
if "RANK" in os.environ:
    atexit.register(last_words)
"""


def test_a_job_of_the_deepspeed_launcher_packs_trains_and_leaves_no_warning_or_thread(project, runs, tmp_path):
    """These ranks are not forked: which modules hold on to a process group depends on when they are imported."""
    (tmp_path / "sitecustomize.py").write_text(LAST_WORDS)
    overrides = [
        f"run_dir={tmp_path / 'run'}",
        f"data.shards={tmp_path / 'new'}",
        "deepspeed.zero_optimization.stage=2",
    ]
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    output = run(ROOT / "launch" / "train.sh", "--num_gpus", 2, project.config, *overrides, env=environment)
    assert output.count("Layout: 2 rank(s)") == 1
    assert output.count("gloo threads at exit: 0") == 2
    assert "Warning:" not in output
    assert (tmp_path / "run" / "curves.png").is_file()
    assert_same_run(tmp_path / "run", runs("trajectory"), exactly=False)


def test_ranks_of_torchrun_meet_in_its_store(project, runs, warm, tmp_path):
    launcher = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = ["--no-python", *warm, "train", project.config, "model.kind=bias", f"run_dir={tmp_path}"]
    output = finish(Forked(torchrun, *launcher, *command))
    assert output.count("Layout: 2 rank(s)") == 1
    assert history(tmp_path) == [pytest.approx(line, rel=1e-4) for line in history(runs("bias"))]
