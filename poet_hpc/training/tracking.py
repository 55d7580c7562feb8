"""Mirroring a job's record to W&B: its training and its verification. Nothing that goes wrong here stops the job."""

import hashlib
import json
import logging
import os
import shlex
import shutil
import threading
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from poet_hpc.config.run import Config, sweep_trial
from poet_hpc.config.training import WandbConfig
from poet_hpc.errors import UserError
from poet_hpc.fields.contract import Schema
from poet_hpc.files import atomic, write_json

if TYPE_CHECKING:  # a verification needs no torch
    from poet_hpc.models import ModelSpec
    from poet_hpc.training.passes import Scores

log = logging.getLogger(__name__)

STATE = "wandb.json"
CONNECT_SECONDS = 10
FINISH_SECONDS = 45  # within the job scripts' warning time
EPOCHS_BETWEEN_MAPS = 10

# `wandb leet` and a project without our dashboard show one chart for each metric, in alphabetical order.
# These copies come first there, ahead of the raw forecast's constants, and fill one screen.
SKILL_BRIEF = "brief/1_acrps_to_raw"
EPOCH_BRIEFS = {
    "brief/2_acrps": "valid/acrps",
    "brief/3_spread_error": "valid/spread_error",
    "brief/4_spread": "valid/spread",
    "brief/5_rmse": "valid/rmse",
    "brief/6_train_loss": "train/loss",
}
STEP_BRIEFS = {
    "brief/7_step_loss": "step/loss",
    "brief/8_gradient_norm": "step/gradient_norm",
    "brief/9_throughput": "step/trajectories_per_second",
}
# The metrics of each axis. W&B's own count of steps starts again in every offline segment.
# No name may match two patterns, since W&B's readers do not agree on which of them holds.
AXES = {
    "epoch": ("train/*", "valid/*", "raw/*", "valid_by_lead/*", "raw_by_lead/*", "speed/*", "maps/*"),
    "step": ("step/*", *STEP_BRIEFS),
    "epochs": (SKILL_BRIEF, *EPOCH_BRIEFS),  # an axis apart, since each offline segment repeats the earlier briefs
}
TEST_SCORES = ("acrps", "crps", "acrps_skill", "rmse", "spread", "spread_error")


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("W&B failed (%s). The job goes on, and its own files keep the record.", error)


def _start(settings: WandbConfig, folder: Path, **details: Any) -> Any:
    """A run that is online if the user is logged in and the server answers, and offline otherwise."""
    import wandb

    options = {"init_timeout": CONNECT_SECONDS, "finish_timeout": FINISH_SECONDS, "console": "off", "silent": True}
    details |= settings.model_dump(exclude={"mode"}) | {"dir": folder, "settings": options}
    details["resume"] = "allow"  # offline too, where it makes `wandb sync` append a segment and not overwrite
    if settings.chosen_mode == "online":
        try:
            if wandb.login(prompt=False, verify=False):
                run = wandb.init(mode="online", **details)
                log.info("W&B: %s", run.url)
                return run
        except Exception as error:
            log.warning("W&B cannot be reached (%s), so it logs offline.", str(error).partition("\n")[0])
            wandb.teardown()  # its service would keep the run's id for the failed attempt
    # A segment that began online may have lost its connection, and `wandb sync` skips those unless told.
    logs = shlex.quote(str(folder / "wandb"))
    log.info("W&B is offline. To watch: wandb leet %s. To upload: wandb sync --include-online %s/*run-*", logs, logs)
    return wandb.init(mode="offline", **details)


def _server_answers(address: str) -> bool:
    try:
        urllib.request.urlopen(address, timeout=CONNECT_SECONDS).close()
    except urllib.error.HTTPError:
        pass  # a refusal is an answer too
    except OSError:
        return False
    return True


def describe_wandb(folder: Path) -> str:
    """How training would log from this node. It tries an offline run in `folder`, and puts nothing on a server."""
    import wandb

    mode = WandbConfig().chosen_mode
    if mode == "disabled":
        return "disabled by WANDB_MODE"
    with wandb.init(mode="offline", dir=folder, settings={"console": "off", "silent": True}) as run:
        run.log({"epoch": 1})
        address = run.settings.base_url
    if mode != "online":
        return "offline, as WANDB_MODE asks"
    if not wandb.login(prompt=False, verify=False):
        return "offline, since you are not logged in. `wandb login` changes that."
    if not _server_answers(address):
        return "offline, since the server does not answer here. WANDB_MODE=offline in slurm/site.sh saves the wait."
    return "online: you are logged in, and the server answers"


def _maps(schema: Schema, valid: "Scores", raw: "Scores") -> dict[str, Any]:
    import wandb

    from poet_hpc.reports import signed_map

    weight = valid.weight.sum(0)
    weight = np.where(weight > 0, weight, np.nan)
    maps = {
        "acrps_change": ("aCRPS minus the raw forecast's", valid.acrps - raw.acrps),
        "bias": ("Bias", valid.error),
        "raw_bias": ("Bias of the raw forecast", raw.error),
    }
    units = schema.target_field.units
    return {
        f"maps/{key}": wandb.Image(signed_map(sums.sum(0) / weight, schema.places.grid, title, units))
        for key, (title, sums) in maps.items()
    }


def _epoch_brief(line: dict[str, Any]) -> dict[str, Any]:
    brief = {"epochs": line["epoch"]} | {name: line[metric] for name, metric in EPOCH_BRIEFS.items()}
    if line["raw/acrps"] and line["valid/acrps"] is not None:
        brief[SKILL_BRIEF] = line["valid/acrps"] / line["raw/acrps"]
    return brief


def _lasting_copy(path: Path, folder: Path) -> Path:
    """A copy for `wandb sync`, which may read it long after the original has been trained on or moved.

    W&B would put its own copy in the home folder, which is small on clusters.
    """
    with path.open("rb") as handle:
        digest = hashlib.file_digest(handle, "sha256").hexdigest()
    copy = folder.resolve() / "wandb" / "models" / digest[:16] / path.name
    if not copy.exists():
        with atomic(copy) as draft:
            shutil.copyfile(path, draft)
    return copy


class Tracker:
    """One W&B run for a run directory, across restarts. Only the first rank's is `active`."""

    def __init__(self, config: Config, spec: "ModelSpec", active: bool) -> None:
        self._config = config
        self._schema = spec.data
        self._state_file = config.run_dir / STATE
        self._run: Any = None
        self._repeats_briefs = False
        self._undrawn: tuple[Scores, Scores] | None = None
        if not active or config.wandb.chosen_mode == "disabled":
            return
        with _guarded():
            settings = config.wandb.filled_in(config.run_dir)
            self._state: dict[str, Any] = {"id": sweep_trial() or uuid.uuid4().hex[:12], "epoch": 0}
            if self._state_file.exists():
                self._state |= json.loads(self._state_file.read_bytes())
            self._state |= settings.model_dump(include={"project", "entity", "group"})
            write_json(self._state_file, self._state)
            facts = config.model_dump(mode="json") | {"kind": spec.model.kind, "members": spec.training_members}
            self._run = _start(settings, config.run_dir, id=self._state["id"], job_type="train", config=facts)
            self._repeats_briefs = self._run.offline  # `wandb leet` opens only the newest segment
            for axis, patterns in AXES.items():
                self._run.define_metric(axis, hidden=True)
                for pattern in patterns:
                    self._run.define_metric(pattern, step_metric=axis, hidden=pattern.startswith("raw"))

    def log_step(self, row: dict[str, float]) -> None:
        if self._run:
            with _guarded():
                self._run.log(row | {name: row[metric] for name, metric in STEP_BRIEFS.items()})

    def mirror(self, history: list[dict[str, Any]], scores: "tuple[Scores, Scores] | None") -> None:
        """Log the epochs that W&B has not had yet; `scores` are the last epoch's and the raw forecast's."""
        if not self._run:
            return
        with _guarded():
            if self._repeats_briefs:
                self._repeats_briefs = False
                for line in history[: self._state["epoch"]]:
                    self._run.log(_epoch_brief(line))
            self._undrawn = scores
            for line in history[self._state["epoch"] :]:
                epoch = line["epoch"]
                wanted = epoch in (1, self._config.train.epochs) or epoch % EPOCHS_BETWEEN_MAPS == 0
                maps = self._draw_maps() if wanted and line is history[-1] else {}
                self._state["epoch"] = epoch
                write_json(self._state_file, self._state)
                self._run.log(line | _epoch_brief(line) | maps)

    def _draw_maps(self) -> dict[str, Any]:
        maps = _maps(self._schema, *self._undrawn) if self._undrawn else {}
        self._undrawn = None
        return maps

    def warn(self, title: str, text: str) -> None:
        log.warning("%s: %s", title, text)
        if self._run:
            with _guarded():
                self._run.alert(title=title, text=text, level="WARN")

    def save_model(self, path: Path) -> None:
        """At the end of training: the model, and the last epoch's maps if training has ended by itself."""
        if not self._run:
            return
        with _guarded():
            import wandb

            artifact = wandb.Artifact(f"model-{self._state['id']}", type="model")
            artifact.add_file(str(_lasting_copy(path, self._config.run_dir)), policy="immutable", skip_cache=True)
            self._run.log_artifact(artifact)
            if maps := self._draw_maps():
                self._run.log(maps)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self.close(exit_code=1 if error_type else 0)

    def close(self, exit_code: int = 0) -> None:
        def finish() -> None:
            with _guarded():
                self._run.finish(exit_code=exit_code)

        if self._run:
            # The timeout of W&B's own is no help if its service was signalled with the job.
            thread = threading.Thread(target=finish, daemon=True)
            thread.start()
            thread.join(FINISH_SECONDS + 5)


def _send_verification(settings: WandbConfig, folder: Path, audit: Path | None = None) -> str:
    """Log what `verify` wrote to `folder`, and return the run's id. In a sweep that run is the trial's own."""
    import wandb

    summary = json.loads((folder / "summary.json").read_bytes())
    row: dict[str, Any] = {f"test/{name}": summary["forecast"].get(name) for name in TEST_SCORES}
    row |= {f"figures/{path.stem}": wandb.Image(str(path)) for path in sorted(folder.glob("figures/*.png"))}
    if audit and (audit / "audit.png").exists():
        row["audit"] = wandb.Image(str(audit / "audit.png"), caption=" ".join(summary["audit"]["verdict"][:1]))
    if (folder / "report.html").exists():
        row["report"] = wandb.Html(str(folder / "report.html"), inject=False)
    table = [
        [label, scores["members"], *(scores.get(name) for name in TEST_SCORES)]
        for label, scores in summary["forecasts"].items()
    ]
    row["test/scores"] = wandb.Table(columns=["forecast", "members", *TEST_SCORES], data=table)

    trial = sweep_trial()
    with _start(settings, folder, id=trial or uuid.uuid4().hex[:12], job_type="train" if trial else "verify") as run:
        run.summary.update(summary)
        run.log(row)
        return run.id


def log_job_verification(config: Config, folder: Path, audit: Path) -> None:
    """Log the verification of `run`, in the group of its training."""
    settings = config.wandb.filled_in(config.run_dir)
    if not sweep_trial():
        settings = settings.model_copy(update={"name": f"{settings.name} test"})
    with _guarded():
        write_json(folder / STATE, {"id": _send_verification(settings, folder, audit)})


def _training_of(paths: Iterable[Path]) -> dict[str, Any]:
    """The project, entity and group of the first run directory that holds one of the paths."""
    for path in paths:
        for folder in (path.absolute(), *path.absolute().parents):
            with suppress(OSError, ValueError, KeyError, TypeError):
                state = json.loads((folder / STATE).read_bytes())
                return {key: state[key] for key in ("project", "entity", "group")}
    return {}


def log_verification(folder: Path, inputs: Iterable[str] = ()) -> None:
    """For `verify --wandb`. The run joins a training's group if `folder` or an input lies in its run directory."""
    if WandbConfig().chosen_mode == "disabled":
        raise UserError("--wandb was given, but WANDB_MODE is 'disabled'. The results are complete without it.")
    variables = {"project": "WANDB_PROJECT", "entity": "WANDB_ENTITY", "group": "WANDB_RUN_GROUP"}
    given = {key: os.environ[name] for key, name in variables.items() if os.environ.get(name)}
    settings = WandbConfig(**(_training_of([*map(Path, inputs), folder]) | given))
    _send_verification(settings.filled_in(folder), folder)
