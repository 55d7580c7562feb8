"""The W&B workspace. Its first row is the paper's figure 3, with a line for each run of the project."""

from typing import Any

import wandb
from wandb_workspaces import workspaces
from wandb_workspaces.reports import v2 as panels

from poet_hpc.errors import UserError

LEGEND = ["run:displayName", "config:kind", "config:members"]


def _lines(title: str, *metrics: str, axis: str = "epoch", **options: Any) -> panels.LinePlot:
    return panels.LinePlot(title=title, x=axis, y=list(metrics), legend_fields=LEGEND, **options)


def _validation(leads: int) -> dict[str, list[Any]]:
    scores = {"acrps": "aCRPS", "spread_error": "Spread/error"}
    forecasts = {"valid": "corrected", "raw": "raw"}
    return {
        "Is it better than the raw forecast, and is its spread honest?": [
            _lines("aCRPS against raw (lower is better)", "valid/acrps", "raw/acrps"),
            _lines("Spread against RMSE", "valid/spread", "valid/rmse"),
            _lines("Spread/error against raw (1 is reliable)", "valid/spread_error", "raw/spread_error"),
        ],
        "By lead": [
            _lines(f"{score}, {forecast}", *(f"{prefix}_by_lead/{key}_{lead}" for lead in range(1, leads + 1)))
            for key, score in scores.items()
            for prefix, forecast in forecasts.items()
        ],
        "Maps": [panels.MediaBrowser(media_keys=[f"maps/{key}"]) for key in ("acrps_change", "bias", "raw_bias")],
    }


def _optimisation() -> dict[str, list[Any]]:
    return {
        "Optimisation": [
            _lines("Loss within the epochs", "step/loss", axis="step"),
            _lines("Gradient norm", "step/gradient_norm", axis="step", log_y=True),
            _lines("Learning rate", "step/learning_rate", axis="step", log_y=True),
            _lines("Loss on the training and validation years", "train/loss", "valid/loss"),
        ],
        "Speed": [
            _lines("Trajectories a second", "step/trajectories_per_second", axis="step"),
            _lines("Share of time spent waiting", "step/data_wait_share", "step/peer_wait_share", axis="step"),
            _lines("Peak memory of a rank (MB)", "speed/peak_memory_mb"),
        ],
    }


def _test_years() -> dict[str, list[Any]]:
    return {
        "Test years": [
            panels.BarPlot(title="aCRPS", metrics=["test/acrps"]),
            panels.WeavePanelSummaryTable(table_name="test/scores"),
            panels.MediaBrowser(media_keys=["report"]),
        ]
    }


def build_dashboard(
    entity: str, project: str, leads: int, trains_network: bool = True, is_verified: bool = False
) -> workspaces.Workspace:
    """With only those sections that such a job fills. Building it needs no server."""
    sections = _validation(leads)
    if trains_network:
        sections |= _optimisation()
    if is_verified:
        sections |= _test_years()
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="poet-hpc training",
        sections=[workspaces.Section(name=name, panels=within, is_open=True) for name, within in sections.items()],
    )


def dashboard_as_json(workspace: workspaces.Workspace) -> str:
    """The definition that saving would send to the server."""
    return workspace._to_model().spec.model_dump_json(by_alias=True, exclude_none=True, indent=2) + "\n"


def save_dashboard(workspace: workspaces.Workspace) -> str:
    """Save it as a new view of its project, and return its address."""
    remedy = "Use a machine that reaches the server, such as a login node. --out FILE builds it without saving."
    try:
        if wandb.login(prompt=False, verify=False):
            return workspace.save().url
    except Exception as error:  # W&B's client and its service each raise errors of their own
        raise UserError(
            f"W&B did not save the dashboard in {workspace.entity}/{workspace.project} "
            f"({str(error).partition(chr(10))[0]}). The project must exist, so sync a run to it first. {remedy}"
        ) from None
    raise UserError(f"Saving the dashboard needs `wandb login`, and no WANDB_MODE=offline. {remedy}")
