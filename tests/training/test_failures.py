"""Signals, kills, full disks and damage, with real processes."""

import json
import random
import re
import shutil
import signal
import time
from functools import partial

import h5py
import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from poet_hpc import UserError
from poet_hpc.files import sole_writer
from poet_hpc.shards.reader import BackgroundChecks
from poet_hpc.training import passes
from tests.stand_ins import ONE_BASELINE, UNDRAWN, always, poet
from tests.support import assert_same_run, finish, history, run, saved_step, wait_for
from tests.training.forked import Forked, as_ranks, finish_all, start_ranks

LONG = ("train.epochs=4", "train.members=3", "train.lr_patience=0")


def training(project, run_dir, *overrides):
    return ["train", project.config, f"run_dir={run_dir}", *LONG, "train.checkpoint_steps=1", *overrides]


def test_signals_and_kills_change_nothing(project, runs, tmp_path):
    command = training(project, tmp_path)
    chance = random.Random(0)
    for number, status in ((signal.SIGUSR1, 75), (signal.SIGTERM, 143)):
        before = saved_step(tmp_path)
        process = Forked(poet, *command)
        wait_for(lambda before=before: saved_step(tmp_path) > before, process)
        process.send_signal(number)
        assert f"Stopped by {number.name}" in finish(process, status)

    for during_a_save in (True, False, True):
        goal = saved_step(tmp_path) + chance.randint(1, 4)
        process = Forked(poet, *command)
        wait_for(lambda goal=goal: saved_step(tmp_path) >= goal, process)
        if during_a_save:
            wait_for(lambda: any(tmp_path.glob("checkpoints/.*draft*")), process, pause=0.001)
        else:
            time.sleep(chance.uniform(0, 0.05))
        process.kill()
        finish(process, -signal.SIGKILL)

    whole = {path: path.read_bytes() for path in tmp_path.glob("checkpoints/step-*")}
    assert "File too large" in finish(Forked(poet, *command, largest_file=100_000), 2)
    assert {path: path.read_bytes() for path in tmp_path.glob("checkpoints/*")} == whole

    newest = max(whole)
    newest.write_bytes(whole[newest][:-99])
    assert "Falling back to the checkpoint before it" in finish(Forked(poet, *command))
    assert_same_run(tmp_path, runs("trajectory", *LONG), exactly=True)


def warned_meanwhile(*_):
    signal.raise_signal(signal.SIGUSR1)
    pytest.fail("the work went on")


@pytest.mark.parametrize(
    "work", ["shards.packer.write_shard", "training.trainer.fresh_model", "training.trainer.calibrate_context"]
)
def test_the_warning_does_not_wait_for_packing_fitting_or_calibration_to_end(project, tmp_path, work):
    shards = [f"data.shards={tmp_path / 'new'}"] if "shard" in work else []
    command = [*training(project, tmp_path / "run", *shards, "model.kind=context", "train.epochs=1"), "--pack"]
    assert "Stopped by SIGUSR1" in finish(Forked(poet, *command, patches={f"poet_hpc.{work}": warned_meanwhile}), 75)


def test_a_job_waits_for_another_that_is_packing_the_same_shards(project, tmp_path):
    shards = tmp_path / "shards"
    command = [*training(project, tmp_path / "run", f"data.shards={shards}", "model.kind=bias"), "--pack"]
    with sole_writer(shards, ".turn"):
        process = Forked(poet, *command)
        wait_for(lambda: "Waiting for another job" in process.output, process)
        shutil.copytree(project.folder / "shards", shards, dirs_exist_ok=True)
    assert "Packed" not in finish(process)


def test_a_killed_rank_ends_the_job_and_any_layout_continues_it(project, runs, tmp_path):
    zero = "deepspeed.zero_optimization.stage=2"
    killed = tmp_path / "killed"
    first, second = start_ranks(2, poet, *training(project, killed, zero))
    wait_for(lambda: saved_step(killed) >= 9, first)
    for rank in (first, second):
        rank.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(UserError, match="being written by another running job"):
            project.train(killed, *LONG)
    finally:
        first.send_signal(signal.SIGCONT)
        second.kill()
    assert "Another rank has ended" in finish(first, status=None, seconds=60)
    elsewhere = shutil.copytree(killed, tmp_path / "elsewhere")

    finish_all(start_ranks(2, poet, *training(project, killed, zero)))
    finish_all(start_ranks(2, poet, *training(project, tmp_path / "whole", zero, "train.checkpoint_steps=99")))
    assert_same_run(killed, tmp_path / "whole", exactly=True)
    assert_same_run(project.train(elsewhere, *LONG), runs("trajectory", *LONG), exactly=False)


def test_a_rank_that_raises_ends_the_job_with_its_message(project, warm, tmp_path):
    shards = shutil.copytree(project.folder / "shards", tmp_path / "shards")
    (shards / "valid-00000.h5").unlink()
    sound = [*warm, "train", project.config, f"run_dir={tmp_path / 'run'}", "model.kind=bias"]
    output = run("mpiexec", "-n", 1, *sound, ":", "-n", 1, *sound, f"data.shards={shards}", status=None)
    assert re.search(r"error on rank 1: The shard .*valid-00000\.h5 is damaged or missing", output)
    assert output.count("error on rank") == 1


def test_an_error_of_every_rank_is_told_once_even_if_no_launcher_ends_them(project, tmp_path):
    command = training(project, tmp_path, f"data.shards={tmp_path / 'absent'}")
    output = finish_all(start_ranks(3, poet, *command), status=2)
    assert (output.count("Run `poet-hpc pack` first"), output.count("\n")) == (1, 1)


def test_a_node_without_its_gpu_is_named_at_once(project, tmp_path):
    with_gpu = {"node": "n0", "type": "cuda", "name": "a stand-in", "gpu": None}
    quick = {"poet_hpc.cli.messages.TURN_SECONDS": 0}
    patches = [quick | {"poet_hpc.parallel.world.describe_device": partial(always, with_gpu)}, quick]
    ranks = [
        Forked(poet, *training(project, tmp_path), env=environment, patches=patch)
        for environment, patch in zip(as_ranks(2, per_node=1), patches, strict=True)
    ]
    assert "no working GPU on n1" in finish_all(ranks, status=2)


def connect_lazily(tensor, op=None, group=None):
    """As NCCL would with a wrong interface, here only within a node's group."""
    if group is not None:
        raise torch.distributed.DistBackendError("NCCL error: internal error\nBootstrap : no socket interface found")


def test_a_network_that_fails_on_first_use_gets_the_advice_on_interfaces(project, tmp_path):
    patches = {"torch.distributed.all_reduce": connect_lazily, "poet_hpc.cli.messages.TURN_SECONDS": 0}
    output = finish_all(start_ranks(3, poet, *training(project, tmp_path), per_node=2, patches=patches), status=2)
    assert re.search(r"cannot connect .*\(NCCL error: internal error\).*NCCL_SOCKET_IFNAME", output)


def test_ranks_may_share_a_gpu_to_predict_but_not_to_train(project, tmp_path):
    command = ["run", project.config, f"run_dir={tmp_path}", "model.kind=bias"]
    finish(Forked(poet, *command, "--step=train", patches=ONE_BASELINE))
    patches = (
        UNDRAWN
        | ONE_BASELINE
        | {"poet_hpc.cli.messages.TURN_SECONDS": 0, "poet_hpc.parallel.world.describe_device": one_gpu}
    )
    patches["poet_hpc.parallel.world.choose_device"] = partial(always, torch.device("meta"))
    assert "on 2 rank(s)" in finish_all(start_ranks(2, poet, *command, "--step=predict", patches=patches))
    assert "2 ranks were started on 1 GPUs" in finish_all(start_ranks(2, poet, *command, patches=patches), status=2)


def one_gpu(device):
    """`meta` stands in for the node's only GPU."""
    is_gpu = device.type == "meta"
    return {"node": "n0", "type": "cuda" if is_gpu else "cpu", "name": "a stand-in", "gpu": "0" if is_gpu else None}


def test_damage_that_is_found_behind_the_reader_reaches_no_checkpoint_or_model(project, tmp_path, monkeypatch):
    shards = shutil.copytree(project.folder / "shards", tmp_path / "shards")
    with h5py.File(shards / "train-00000.h5", "r+") as file:
        file["fields"][(0,) * 6] += 1
    # A checker that gets no time at all until it is waited for.
    waiting = []
    monkeypatch.setattr(BackgroundChecks, "submit", lambda _, *check: waiting.append(check))
    monkeypatch.setattr(BackgroundChecks, "wait", lambda _: [check(*arguments) for check, *arguments in waiting])
    for kind in ("trajectory", "bias"):
        waiting.clear()
        with pytest.raises(UserError, match=r"train-00000\.h5 is damaged"):
            project.train(tmp_path / kind, f"data.shards={shards}", f"model.kind={kind}", "train.checkpoint_steps=1")
        assert not list(tmp_path.glob(f"{kind}/**/*.safetensors"))


def test_a_checkpoint_is_saved_by_time_too(project, tmp_path):
    project.train(tmp_path, "train.epochs=1", "train.checkpoint_minutes=1e-9")
    assert sorted(path.stem[-1] for path in tmp_path.glob("checkpoints/*")) == ["5", "6", "7"]


def test_a_loss_that_is_not_finite_reaches_neither_weights_nor_checkpoints(project, tmp_path, monkeypatch):
    project.train(tmp_path, "train.epochs=1")
    before = {path: path.read_bytes() for path in tmp_path.glob("checkpoints/*")}
    seen = []
    sound = passes.Passes.gradients

    def poisoned(self, model, rounds, feed, scale):
        seen.append(all(weight.isfinite().all() for weight in model.parameters()))
        return sound(self, model, rounds, feed, torch.nan if len(seen) == 3 else scale)

    monkeypatch.setattr(passes.Passes, "gradients", poisoned)
    with pytest.raises(UserError, match="step 3 is not finite in epoch 2"):
        project.train(tmp_path)
    assert seen == [True] * 7
    assert {path: path.read_bytes() for path in tmp_path.glob("checkpoints/*")} == before
    assert len(history(tmp_path)) == 1
    assert all(np.isfinite(weight).all() for weight in load_file(tmp_path / "model.safetensors").values())


def test_a_run_is_not_continued_with_another_config_or_other_shards(project, runs, tmp_path):
    folder = shutil.copytree(runs("trajectory"), tmp_path / "run")
    with pytest.raises(UserError, match=r"train\.seed was 0 and is now 1"):
        project.train(folder, "train.seed=1")
    shards = shutil.copytree(project.folder / "shards", tmp_path / "shards")
    manifest = json.loads((shards / "manifest.json").read_text())
    manifest["shards"][0]["checksum"] = "0"
    (shards / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(UserError, match="trained on other shards"):
        project.train(folder, f"data.shards={shards}")
    assert history(project.train(folder, "train.epochs=3"))[:2] == history(runs("trajectory"))


def test_training_can_start_from_another_models_weights(project, runs, tmp_path):
    donor = runs("trajectory", "model.anomaly=false")
    start_from = [f"train.init_from={donor}", "train.epochs=1", "train.learning_rate=1e-12"]
    project.train(tmp_path / "heir", "model.anomaly=false", "train.seed=5", *start_from)
    inherited, given = (load_file(folder / "model.safetensors") for folder in (tmp_path / "heir", donor))
    for name, weight in given.items():
        np.testing.assert_allclose(inherited[name], weight, atol=1e-8)
    with pytest.raises(UserError, match="anomaly was False and is now True"):
        project.train(tmp_path / "other", *start_from)
