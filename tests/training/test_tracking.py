import json
import os
import signal
import struct

import pytest
from wandb.proto.wandb_internal_pb2 import Record

from poet_hpc.training import tracking
from tests.support import finish, free_port, history, saved_step, wait_for
from tests.training.forked import Forked, poet
from tools.dashboard import build

pytestmark = pytest.mark.xdist_group("ranks")  # which share a fork server

BLOCK, HEADER = 32768, 7


def records(path):
    """A .wandb file is a LevelDB log of Records, after a header of its own."""
    content, position, pending = path.read_bytes(), HEADER, b""
    while position + HEADER <= len(content):
        if BLOCK - position % BLOCK < HEADER:
            position += BLOCK - position % BLOCK
            continue
        length, part = struct.unpack_from("<HB", content, position + 4)
        position += HEADER + length
        pending += content[position - length : position]
        if part in (1, 4):  # whole, or the last of several
            yield Record.FromString(pending)
            pending = b""


def logged(folder):
    found = [record for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")) for record in records(path)]
    rows = [record.history.item for record in found if record.HasField("history")]
    return found, [{item.key or item.nested_key[0]: json.loads(item.value_json) for item in row} for row in rows]


def test_one_offline_run_mirrors_the_record_across_a_restart_and_fills_the_dashboard(project, tmp_path):
    command = ["train", project.config, "run_dir=run", "wandb.mode=auto", "train.epochs=3", "train.members=2"]
    # Not logged in, and with nothing that says to stay offline.
    environment = {key: value for key, value in os.environ.items() if key not in ("WANDB_MODE", "WANDB_API_KEY")}
    environment |= {"HOME": str(tmp_path), "WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}"}
    process, folder = Forked(poet, *command, env=environment, cwd=tmp_path), tmp_path / "run"
    wait_for(lambda: saved_step(folder), process)
    process.send_signal(signal.SIGUSR1)
    output = finish(process, 75) + finish(Forked(poet, *command, env=environment, cwd=tmp_path))
    assert "W&B failed" not in output
    assert "wandb sync --include-online run/wandb/*run-*" in output

    found, rows = logged(folder)
    assert len({record.run.run_id for record in found if record.HasField("run")}) == 1
    assert all(record.run.resume for record in found if record.HasField("run"))
    assert len(list(folder.glob("wandb/offline-run-*"))) == 2
    assert [row["step"] for row in rows if "step/loss" in row][-1] == 21
    rows = [row for row in rows if "valid/acrps" in row]
    for row, line in zip(rows, history(folder), strict=True):
        assert {key: row[key] for key in line} == pytest.approx(line)
    (artifact,) = [record.artifact for record in found if record.HasField("artifact")]
    assert artifact.type == "model"
    assert [entry.local_path for entry in artifact.manifest.contents] == [str(folder / "model.safetensors")]

    panels = [panel for section in build("someone", "poet-hpc", leads=3).sections for panel in section.panels]
    assert len(panels) > 10
    for panel in panels:
        names = getattr(panel, "media_keys", None) or [panel.x, *panel.y]
        assert {getattr(name, "name", name) for name in names} <= rows[-1].keys()


def test_a_dead_server_does_not_stop_training(project, tmp_path):
    dead = {"WANDB_MODE": "online", "WANDB_API_KEY": "0" * 40, "WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}"}
    options = {
        "env": os.environ | dead | {"HOME": str(tmp_path)},
        "patches": {f"{tracking.__name__}.CONNECT_SECONDS": 1},
    }
    command = ["train", project.config, f"run_dir={tmp_path}", "wandb.mode=auto", "train.members=2"]
    assert "W&B cannot be reached" in finish(Forked(poet, *command, **options))
    assert [row["epoch"] for row in logged(tmp_path)[1] if "valid/acrps" in row] == [1, 2]


def test_a_verification_can_be_logged(project, tmp_path):
    inputs = [project.real_time, "--target", "t2m", "--obs", project.observations]
    finish(Forked(poet, "verify", *inputs, "--out", tmp_path, "--wandb"))
    (row,) = logged(tmp_path)[1]
    assert {"report", *(f"figures/{path.stem}" for path in tmp_path.glob("figures/*.png"))} <= row.keys()


def test_the_selftest_says_how_training_would_log(tmp_path):
    nowhere = {"HOME": str(tmp_path), "WANDB_BASE_URL": f"http://127.0.0.1:{free_port()}", "WANDB_MODE": "online"}
    environment = {key: value for key, value in os.environ.items() if key != "WANDB_API_KEY"} | nowhere
    for login, answer in (({}, "you are not logged in"), ({"WANDB_API_KEY": "0" * 40}, "the server does not answer")):
        assert f"offline, since {answer}" in finish(Forked(print_wandb_mode, tmp_path, env=environment | login))


def print_wandb_mode(folder):
    print(tracking.describe_wandb(folder), flush=True)
