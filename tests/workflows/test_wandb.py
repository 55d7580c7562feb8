"""What `run` and `verify --wandb` send to W&B, and the arguments that a sweep's agent gives."""

import json
from pathlib import Path

import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

from tests.stand_ins import ONE_BASELINE, UNDRAWN, poet
from tests.support import finish, history
from tests.training.forked import Forked
from tests.training.wandb_logs import assert_every_panel_has_data, records, rows

RUN = Path("run")


def test_a_run_logs_its_scores_and_figures_once_and_fills_the_dashboard(finished):
    assert "W&B failed" not in finished
    assert "Logging to W&B: up to date" in finish(Forked(poet, "run", "config.yaml", "wandb.mode=offline"))

    scores = json.loads((RUN / "verification/summary.json").read_text())["forecasts"]
    (row,) = rows(RUN / "verification")
    assert row["test/acrps"] == scores["trajectory"]["acrps"]
    figures = {f"figures/{path.stem}" for path in RUN.glob("verification/figures/*.png")}
    assert figures
    assert {"report", "audit", *figures} <= {name.partition(".")[0] for name in row}
    (table,) = (json.loads(path.read_text()) for path in RUN.glob("verification/wandb/offline-*/**/*.table.json"))
    column = table["columns"].index("acrps")
    assert {line[0]: line[column] for line in table["data"]} == {name: scores[name]["acrps"] for name in scores}

    finish(Forked(poet, "dashboard", "someone", "config.yaml", "--out", "dashboard.json"))
    assert "test/acrps" in Path("dashboard.json").read_text()
    assert_every_panel_has_data(Path("dashboard.json"), RUN, RUN / "verification")


def test_trials_of_run_share_the_shards_and_each_logs_its_test_score_to_its_own_run(small, monkeypatch):
    monkeypatch.setenv("WANDB_DATA_DIR", str(small.folder / "staging"))
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    trials = {
        "flat": {"train.learning_rate": 1e-05, "train.members": None, "train.compile": False, "data.inputs": ["t2m"]},
        "nested": {"train": {"learning_rate": 1e-05, "members": None}, "data.inputs": ["t2m"]},
    }
    processes = []
    for trial, values in trials.items():
        monkeypatch.setenv("WANDB_RUN_ID", trial)
        words = create_sweep_command_args({"args": {key: {"value": value} for key, value in values.items()}})["args"]
        processes.append(
            Forked(poet, "run", *words, "config.yaml", "wandb.mode=offline", patches=UNDRAWN | ONE_BASELINE)
        )
    assert "".join(map(finish, processes)).count("Packed ") == 1

    for trial in trials:
        folder = RUN / "trials" / trial
        settings = yaml.safe_load((folder / "config.yaml").read_text())["train"]
        assert [settings[key] for key in ("learning_rate", "members", "batch_size")] == [1e-05, None, 64]
        assert {run["run_id"] for logged in (folder, folder / "verification") for run in records(logged, "run")} == {
            trial
        }
        assert rows(folder / "verification", "test/acrps")
    assert history(RUN / "trials/flat") == history(RUN / "trials/nested")


def test_of_two_values_for_a_key_the_last_wins_in_either_form(small, refused):
    assert "epochs: input" in refused("preflight", "config.yaml", "--train.epochs=1", "train.epochs=0")
    assert "epochs: input" in refused("preflight", "config.yaml", "train.epochs=1", "--train.epochs=0")
    assert "Did you mean 'epochs'?" in refused("preflight", "config.yaml", "--train.epoch=1")
