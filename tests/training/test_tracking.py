import os
import signal
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from poet_hpc.training import metrics, tracking
from poet_hpc.training.run_directory import Progress
from tests.stand_ins import UNDRAWN, poet
from tests.support import finish, free_port, history, one_process, saved_step, wait_for
from tests.training.forked import Forked, finish_all, start_ranks
from tests.training.wandb_logs import assert_every_panel_has_data, records, rows, segments


def test_one_offline_run_mirrors_the_record_across_restarts_and_fills_the_dashboard(project, tmp_path):
    command = ["train", project.config, "run_dir=run", "wandb.mode=auto", "train.epochs=3", "train.members=2"]
    # Not logged in, and with nothing that says to stay offline.
    environment = {key: value for key, value in os.environ.items() if key not in ("WANDB_MODE", "WANDB_API_KEY")}
    environment |= {"HOME": str(tmp_path), "WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}", "WANDB_PROJECT": "ours"}
    options = {"env": environment, "cwd": tmp_path, "patches": UNDRAWN}  # the maps are drawn in the test of `run`
    folder = tmp_path / "run"
    process = Forked(poet, *command, **options)
    wait_for(lambda: saved_step(folder), process)
    process.send_signal(signal.SIGUSR1)
    output = finish(process, 75) + finish(Forked(poet, *command, **options))
    first_model = (folder / "model.safetensors").read_bytes()
    output += finish(Forked(poet, *command, "train.epochs=4", **options))
    assert "W&B failed" not in output
    assert "wandb leet run/wandb" in output
    assert "wandb sync --include-online run/wandb/*run-*" in output

    runs = records(folder, "run")
    assert len(segments(folder)) == 3
    assert {(run["run_id"], run["project"]) for run in runs} == {(runs[0]["run_id"], "ours")}
    assert all(run["resume"] for run in runs)
    for row, line in zip(rows(folder, "valid/acrps"), history(folder), strict=True):
        assert {key: row[key] for key in line} == pytest.approx(line)
    steps = [row["step"] for row in rows(folder, "step/loss")]
    assert steps == sorted(set(steps))
    assert {1, 7, 10, 14, 20, 21, 28} <= set(steps)

    # `wandb leet` shows the newest segment, with nine charts on a screen in alphabetical order.
    newest = rows(segments(folder)[-1])
    charts = sorted({name for row in newest for name in row if not name.startswith("_")})
    assert all(name.startswith("brief/") for name in charts[:9])
    skill = [line["valid/acrps"] / line["raw/acrps"] for line in history(folder)]
    assert [row[charts[0]] for row in newest if charts[0] in row] == pytest.approx(skill)

    (folder / "model.safetensors").rename(tmp_path / "moved")
    artifacts = [entry for artifact in records(folder, "artifact") for entry in artifact["manifest"]["contents"]]
    for entry, model in zip(artifacts, [first_model, (tmp_path / "moved").read_bytes()], strict=True):
        assert Path(entry["local_path"]).is_relative_to(folder)
        assert Path(entry["local_path"]).read_bytes() == model

    said = finish(Forked(poet, "dashboard", "someone", "run", "--out", "dashboard.json", cwd=tmp_path))
    assert "3 lead(s), in the project ours" in said
    assert_every_panel_has_data(tmp_path / "dashboard.json", folder)


def test_the_steps_of_two_ranks_are_those_of_one_and_add_up_to_the_epochs_loss(project, tmp_path):
    command = ["train", project.config, "wandb.mode=offline", "train.epochs=1", "train.batch_size=9"]
    every_step = {"patches": UNDRAWN | {f"{metrics.__name__}.STEPS_BETWEEN_ROWS": 1}}
    for size in (1, 2):
        finish_all(start_ranks(size, poet, *command, f"run_dir={tmp_path / str(size)}", **every_step))
    one, two = (rows(tmp_path / size, "step/loss") for size in "12")
    for name in ("step", "step/loss", "step/gradient_norm", "step/learning_rate"):
        np.testing.assert_allclose([row[name] for row in two], [row[name] for row in one], rtol=1e-2)
    assert np.mean([row["step/loss"] for row in two]) == pytest.approx(history(tmp_path / "2")[0]["train/loss"], 1e-4)


def test_a_step_is_logged_only_once_its_values_have_left_the_device(monkeypatch):
    """The CPU stands in for a GPU whose queue is still busy."""
    event = mock.Mock(**{"query.return_value": False})
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(record_event=lambda: event))
    logged = []
    meter = metrics.StepMeter(one_process(), SimpleNamespace(seconds_waited=0.0), logged.append)

    def step(number):
        gradients = [torch.tensor([3.0]), torch.tensor([[4.0]])]
        meter.add(Progress(steps=number), torch.tensor(float(number)), gradients, 8, is_last=False)

    for number in range(1, 12):
        step(number)
    assert not logged
    event.query.return_value = True
    step(12)
    assert [(row["step"], row["step/loss"], row["step/gradient_norm"]) for row in logged] == [(1, 1, 5), (10, 6, 5)]
    event.synchronize.assert_not_called()


def test_the_dashboard_takes_its_leads_from_a_config_and_says_what_saving_needs(project, refused, tmp_path):
    unpacked = tmp_path / "my.yaml"
    unpacked.write_text(project.config.read_text().replace(str(project.folder / "shards"), "absent"))
    finish(Forked(poet, "dashboard", "someone", "--out", "dashboard.json", cwd=tmp_path))
    named = (tmp_path / "dashboard.json").read_text()
    assert "valid_by_lead/acrps_3" in named
    assert "valid_by_lead/acrps_4" not in named
    assert "is no run directory" in refused("dashboard", "someone", tmp_path)
    assert "needs `wandb login`" in finish(Forked(poet, "dashboard", "someone", project.config), status=2)


def test_a_dead_server_does_not_stop_training(project, tmp_path):
    dead = {"WANDB_MODE": "online", "WANDB_API_KEY": "0" * 40, "WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}"}
    options = {
        "env": os.environ | dead | {"HOME": str(tmp_path)},
        "patches": UNDRAWN | {f"{tracking.__name__}.CONNECT_SECONDS": 1},
    }
    command = ["train", project.config, f"run_dir={tmp_path}", "wandb.mode=auto", "train.members=2"]
    assert "W&B cannot be reached" in finish(Forked(poet, *command, **options))
    assert [row["epoch"] for row in rows(tmp_path, "valid/acrps")] == [1, 2]


def test_the_selftest_says_how_training_would_log(tmp_path):
    nowhere = {"HOME": str(tmp_path), "WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}", "WANDB_MODE": "online"}
    environment = {key: value for key, value in os.environ.items() if key != "WANDB_API_KEY"} | nowhere
    for login, answer in (({}, "you are not logged in"), ({"WANDB_API_KEY": "0" * 40}, "the server does not answer")):
        assert f"offline, since {answer}" in finish(Forked(print_wandb_mode, tmp_path, env=environment | login))


def print_wandb_mode(folder):
    print(tracking.describe_wandb(folder), flush=True)
