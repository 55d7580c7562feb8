"""Mirroring the run's record to W&B. Nothing that goes wrong here stops training."""

import json
import logging
import os
import shlex
import threading
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np

from poet_hpc.config.run import Config
from poet_hpc.config.training import WandbConfig
from poet_hpc.errors import UserError
from poet_hpc.fields.contract import Schema
from poet_hpc.files import write_json
from poet_hpc.models import ModelSpec
from poet_hpc.training.passes import Scores

log = logging.getLogger(__name__)

STATE = "wandb.json"
CONNECT_SECONDS = 10
FINISH_SECONDS = 45  # within the job scripts' warning time
EPOCHS_BETWEEN_MAPS = 10


def _mode(settings: WandbConfig) -> str:
    return settings.mode if settings.mode != "auto" else os.environ.get("WANDB_MODE", "online")


def _start(settings: WandbConfig, folder: Path, **details: Any) -> Any:
    """A run that is online if the user is logged in and the server answers, and offline otherwise."""
    import wandb

    options = {"init_timeout": CONNECT_SECONDS, "finish_timeout": FINISH_SECONDS, "console": "off", "silent": True}
    details |= {"project": settings.project, "entity": settings.entity, "dir": folder, "settings": options}
    details["resume"] = "allow"  # offline too, where it makes `wandb sync` append a segment and not overwrite
    if _mode(settings) == "online":
        try:
            if wandb.login(prompt=False, verify=False):
                run = wandb.init(mode="online", **details)
                log.info("W&B: %s", run.url)
                return run
        except Exception as error:
            log.warning("W&B cannot be reached (%s), so it logs offline.", str(error).partition("\n")[0])
            wandb.teardown()  # its service would keep the run's id for the failed attempt
    # A segment that began online may have lost its connection, and `wandb sync` skips those unless told.
    log.info("W&B is offline. To upload: wandb sync --include-online %s/*run-*", shlex.quote(str(folder / "wandb")))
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

    mode = _mode(WandbConfig())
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


def _maps(schema: Schema, valid: Scores, raw: Scores) -> dict[str, Any]:
    import wandb

    from poet_hpc.reports import signed_map

    weight = valid.weight.sum(0)
    weight = np.where(weight > 0, weight, np.nan)
    maps = {
        "acrps_change": ("aCRPS minus the raw forecast's", valid.acrps - raw.acrps),
        "bias": ("Bias", valid.error),
        "raw_bias": ("Bias of the raw forecast", raw.error),
    }
    grid, units = (schema.latitude, schema.longitude), schema.target_field.units
    return {
        f"maps/{key}": wandb.Image(signed_map(sums.sum(0) / weight, *grid, title, units))
        for key, (title, sums) in maps.items()
    }


class Tracker:
    """One W&B run for a run directory, across restarts. Only the first rank's is `active`."""

    def __init__(self, config: Config, spec: ModelSpec, active: bool) -> None:
        self._config, self._schema, self._run = config, spec.data, None
        self._state_file = config.run_dir / STATE
        if not active or _mode(config.wandb) == "disabled":
            return
        with self._guarded():
            fresh = {"id": uuid.uuid4().hex[:12], "epoch": 0}
            self._state: dict[str, Any] = (
                json.loads(self._state_file.read_bytes()) if self._state_file.exists() else fresh
            )
            write_json(self._state_file, self._state)
            name = config.wandb.name or config.run_dir.resolve().name
            facts = config.model_dump(mode="json") | {"kind": spec.model.kind, "members": spec.training_members}
            run = _start(config.wandb, config.run_dir, id=self._state["id"], name=name, config=facts)
            self._run = run
            # Offline segments each count steps from zero, so the epoch is the axis.
            run.define_metric("epoch")
            run.define_metric("*", step_metric="epoch")
            run.define_metric("step")
            run.define_metric("step/*", step_metric="step")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("W&B failed (%s). Training goes on, and metrics.jsonl keeps the record.", error)

    def mirror(self, history: list[dict[str, Any]], scores: tuple[Scores, Scores] | None) -> None:
        """Log the epochs that W&B has not had yet; `scores` are the last epoch's and the raw forecast's."""
        if not self._run:
            return
        with self._guarded():
            for line in history[self._state["epoch"] :]:
                epoch = line["epoch"]
                wanted = epoch in (1, self._config.train.epochs) or epoch % EPOCHS_BETWEEN_MAPS == 0
                maps = _maps(self._schema, *scores) if scores and wanted and line is history[-1] else {}
                self._state["epoch"] = epoch
                write_json(self._state_file, self._state)
                self._run.log(line | maps)

    def log_step(self, row: dict[str, float]) -> None:
        if self._run:
            with self._guarded():
                self._run.log(row)

    def warn(self, title: str, text: str) -> None:
        log.warning("%s: %s", title, text)
        if self._run:
            with self._guarded():
                self._run.alert(title=title, text=text, level="WARN")

    def save_model(self, path: Path) -> None:
        if self._run:
            with self._guarded():
                import wandb

                artifact = wandb.Artifact(f"model-{self._state['id']}", type="model")
                # No staged copy in the home folder, which is small on clusters.
                # So the path must be absolute: `wandb sync` reads it later, from any folder.
                artifact.add_file(str(path.resolve()), policy="immutable", skip_cache=True)
                self._run.log_artifact(artifact)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self.close(exit_code=1 if error_type else 0)

    def close(self, exit_code: int = 0) -> None:
        def finish(run: Any) -> None:
            with self._guarded():
                run.finish(exit_code=exit_code)

        if self._run:
            # The timeout of W&B's own is no help if its service was signalled with the job.
            thread = threading.Thread(target=finish, args=[self._run], daemon=True)
            thread.start()
            thread.join(FINISH_SECONDS + 5)


def log_verification(folder: Path) -> None:
    """Log what `verify` wrote to `folder` as a run of its own."""
    import wandb

    settings = WandbConfig(project=os.environ.get("WANDB_PROJECT", WandbConfig().project))
    if _mode(settings) == "disabled":
        raise UserError("--wandb was given, but WANDB_MODE is 'disabled'. The results are complete without it.")
    with _start(settings, folder, name=folder.resolve().name, job_type="verify") as run:
        run.summary.update(json.loads((folder / "summary.json").read_bytes()))
        figures = {f"figures/{path.stem}": wandb.Image(str(path)) for path in sorted(folder.glob("figures/*.png"))}
        run.log(figures | {"report": wandb.Html(str(folder / "report.html"), inject=False)})
