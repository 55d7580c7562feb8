"""`dashboard`: the W&B workspace that suits a config or a run."""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from poet_hpc import ingest, shards, training, verification
from poet_hpc.config.documents import read_document
from poet_hpc.config.run import Config
from poet_hpc.config.training import WandbConfig
from poet_hpc.errors import UserError
from poet_hpc.workflows.run.job import VERIFICATION

if TYPE_CHECKING:
    from wandb_workspaces.workspaces import Workspace

log = logging.getLogger(__name__)

USUAL_SOURCES = (Path("my.yaml"), Path("work/run/config.yaml"))
PAPER_LEADS = 6


def _read_source(source: Path) -> Config:
    if not source.is_dir():
        return Config.checked(read_document(source), str(source))
    if not (source / "config.yaml").exists():
        raise UserError(f"{source} is no run directory, since it has no config.yaml. Name one, or a config.")
    return _read_source(source / "config.yaml").model_copy(update={"run_dir": source})


def _count_leads(config: Config) -> int:
    """From the quickest source that there is."""
    data = config.data
    if (config.run_dir / "metrics.jsonl").exists() and (history := verification.read_history(config.run_dir)):
        return sum(name.startswith("valid_by_lead/acrps_") for name in history[0])
    if data.leads:
        return len(data.leads)
    if (data.shards / shards.MANIFEST).exists():
        return len(shards.read_manifest(data.shards).data.leads)
    return ingest.open_forecasts(data.forecasts, data.field_names, data.read_options).sizes["lead"]


def _project_of(config: Config) -> str:
    """The one that the run has logged to, or else will."""
    state = config.run_dir / "wandb.json"
    logged_to = json.loads(state.read_bytes()).get("project") if state.exists() else None
    return str(logged_to or config.wandb.filled_in(config.run_dir).project)


def dashboard_of(entity: str, source: Path | None, project: str | None, leads: int | None) -> "Workspace":
    """`source` is a config or a run directory. `project` and `leads` outrank what it says."""
    source = source or next((path for path in USUAL_SOURCES if path.exists()), None)
    if source is None:
        if leads is None:
            log.warning("No config or run was named, so the dashboard has the paper's %d leads.", PAPER_LEADS)
        project = project or str(WandbConfig().filled_in(Path()).project)
        return training.build_dashboard(entity, project, leads or PAPER_LEADS)
    config = _read_source(source)
    project = project or _project_of(config)
    leads = leads or _count_leads(config)
    log.info("The dashboard is for %s, with %d lead(s), in the project %s.", source, leads, project)
    is_verified = (config.run_dir / VERIFICATION / "wandb.json").exists()
    return training.build_dashboard(entity, project, leads, config.model.is_network, is_verified)
