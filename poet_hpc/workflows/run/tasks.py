"""The things that `run` does. Each is skipped if it was done before, from the same settings and files."""

import gc
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from poet_hpc import inference, ingest, shards, training, verification
from poet_hpc.config.run import Config
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.periods import Years
from poet_hpc.files import fingerprint, sole_writer
from poet_hpc.parallel.mpi import Team
from poet_hpc.version import __version__
from poet_hpc.workflows.run.records import Records, content_digest

if TYPE_CHECKING:
    from poet_hpc.parallel.world import World

log = logging.getLogger(__name__)

MODEL = "model.safetensors"
# The config goes last: while a model is in a folder, so is the config that made it.
FILES_OF_TRAINING = ("checkpoints", MODEL, "metrics.jsonl", "curves.png", "wandb.json", "config.yaml")
FILES_OF_VERIFICATION = ("summary.json", "report.html", "scores.nc", "scores.csv")


@dataclass(frozen=True)
class Ranks:
    team: Team
    world: Callable[[], "World"]  # called only when there is something to compute, since torch is slow to import


def _obstacle(config: Config) -> str | None:
    """Why training cannot continue from what its folder holds, if it cannot."""
    from poet_hpc.models import read_model

    folder, kind = config.run_dir, config.model.kind
    try:
        if changes := training.contradictions(config):
            return f"The {kind} model is made afresh, since {', '.join(changes)}."
        checkpoints = sorted(folder.glob("checkpoints/step-*.safetensors"))
        if config.model.is_network and (folder / MODEL).exists() and not checkpoints:
            return f"The {kind} model has no checkpoint to continue from."
        if not (checkpoints or (folder / MODEL).exists()):
            return None
        newest = training.newest_whole_checkpoint(folder / "checkpoints")
        checkpoint = training.read_checkpoint(newest) if newest else None
        spec = checkpoint.spec if checkpoint else read_model(folder).spec
    except UserError as error:
        return f"The model in {folder} cannot be continued: {str(error).partition('. ')[0]}."
    if spec.provenance["shards"] != shards.open_shards(config).fingerprint:
        return f"The {kind} model is made afresh, since its training data have changed."
    if checkpoint and config.train.epochs and checkpoint.progress.epochs > config.train.epochs:
        return f"The {kind} model is made afresh, since it has had more than {config.train.epochs} epoch(s)."
    return None


def _finished_parts(out: Path) -> set[Path]:
    """What an unfinished prediction has saved beside its output."""
    return set(out.with_name(f".{out.name}.parts").glob("part-*.npy"))


class Tasks:
    """All ranks call these together."""

    def __init__(self, config: Config, ranks: Ranks, scored_years: Years | None) -> None:
        self._data, self._ranks, self._team = config.data, ranks, ranks.team
        self.records = Records(config.run_dir, ranks.team)
        self._scored_dates = scored_years if config.data.splits.are_dates else None
        self._members = cache(lambda: shards.scored_members(config.data, scored_years, ranks.team))

    @cached_property
    def _forecast_files(self) -> str:
        return fingerprint(ingest.identify_files(self._data.forecasts))

    @cached_property
    def _scoring_files(self) -> list[str]:
        mask = self._data.static.land_sea_mask
        observed = ingest.identify_files([*self._data.observations, *([mask] if mask else [])])
        return [self._forecast_files, fingerprint(observed)]

    def _do(self, title: str, outputs: Sequence[Path], inputs: Callable[[], Any], action: Callable[[], object]) -> None:
        def stoppable_action() -> None:
            work = title[0].lower() + title[1:]
            with training.stopping_at_once(self._team.rank, work, lambda: _finished_parts(outputs[0])):
                action()

        self.records.do(title, outputs, lambda: [__version__, inputs()], stoppable_action)

    def train(self, config: Config, shared: dict) -> None:
        """A model that cannot be continued is moved to RUN_DIR/earlier/."""
        folder, is_network = config.run_dir, config.model.is_network

        def inputs() -> list[Any]:
            settings = config.model_dump(include={"model", "train", "deepspeed"})
            return [settings, config.data.packed_settings(), shards.open_shards(config).fingerprint]

        def make_way() -> None:
            with sole_writer(folder):
                if why := _obstacle(config):
                    if (donor := config.train.init_from) and folder.resolve() in (
                        donor.resolve(),
                        donor.resolve().parent,
                    ):
                        raise UserError(f"train.init_from is the model in {folder} itself. Name a new run_dir.")
                    self.records.set_aside((folder / name for name in FILES_OF_TRAINING), why)

        def action() -> None:
            self._team.on_first(make_way)
            training.train(config, self._ranks.world(), shared)
            gc.collect()  # DeepSpeed's engine is in a reference cycle, and would keep its memory on the GPU

        title = f"{'Training' if is_network else 'Fitting'} {config.model.kind}"
        self.records.do(title, [folder / MODEL], inputs, action, continues=True)

    def predict(self, config: Config, years: Years, out: Path) -> None:
        def action() -> None:
            self._ranks.world()
            forecasts, precision = self._data.forecasts, config.train.precision
            inference.predict(
                config.run_dir,
                forecasts,
                out,
                years=years,
                members=self._members(),
                precision=precision,
                team=self._team,
            )

        def inputs() -> list[Any]:
            return [content_digest(config.run_dir / MODEL), self._forecast_files, years, config.train.precision]

        self._do(f"Predicting {format_years(years)} with {config.model.kind}", [out], inputs, action)

    def audit(self, config: Config, years: Years, out: Path) -> None:
        def action() -> None:
            self._ranks.world()
            model = inference.load_model(config.run_dir, precision=config.train.precision)
            forecasts = model.open_forecasts(
                self._data.forecasts, years=years, members=self._members(), team=self._team
            )
            observed = ingest.open_observations(
                self._data.observations,
                forecasts[model.target],
                model.read_options(),
                places=model.spec.data.observed_places,
            )
            traits = config.model.traits
            try:
                verification.audit(
                    model.as_maps,
                    forecasts,
                    observed,
                    out,
                    couples_members=traits.couples_members,
                    games_fair_scores=traits.games_fair_scores,
                    team=self._team,
                )
            except verification.TooFewMembersError as error:
                log.warning("There is no audit. %s", error)
                self._team.on_first(lambda: self.records.set_aside(outputs, "An earlier audit no longer applies."))

        def inputs() -> list[Any]:
            return [content_digest(config.run_dir / MODEL), self._scoring_files, years]

        outputs = [out / "audit.json", out / "audit.png"]
        self._do(f"Auditing {config.model.kind} on {format_years(years)}", outputs, inputs, action)

    def join(self, kind: str, pieces: Mapping[str, Path], out: Path) -> None:
        """Put the folds' predictions, given by their years, into one file."""
        files = list(pieces.values())

        def action() -> None:
            made_by = verification.provenance(files)
            options = verification.read_options([made_by], ())
            joined = verification.open_ensemble(files, made_by, self._data.target, options, None, team=self._team)
            # No one set of years trained these forecasts, and none was corrected by a model of its own year.
            for name in [name for name in made_by if name.endswith("_years")]:
                del made_by[name], joined[self._data.target].attrs[name]
            attributes = {"source": f"poet-hpc {__version__}", **made_by, "poet_hpc_folds": "; ".join(pieces)}
            inference.write_forecast(out, joined, self._data.target, attributes, self._team)

        self._do(f"Joining the folds of {kind}", [out], lambda: fingerprint(files), action)

    def verify(self, predictions: Mapping[str, Path], curves: Mapping[str, Path], audit: Path, out: Path) -> None:
        """`curves` names the run directories whose training the report shows."""

        def action() -> None:
            verification.verify_files(
                {kind: [path] for kind, path in predictions.items()},
                self._data.observations,
                self._data.forecasts,
                out,
                target=self._data.target,
                years=self._scored_dates,
                members={verification.RAW: self._members()},
                mask=self._data.static.land_sea_mask,
                histories={label: verification.read_history(folder) for label, folder in curves.items()},
                audit=audit if (audit / "audit.json").exists() else None,
                team=self._team,
            )

        def inputs() -> list[Any]:
            read = [*predictions.values(), *(folder / "metrics.jsonl" for folder in curves.values()), audit]
            return [list(predictions), fingerprint(read), self._scoring_files]

        self._do("Verifying", [out / name for name in FILES_OF_VERIFICATION], inputs, action)

    def log_verification(self, config: Config, folder: Path, audit: Path) -> None:
        if config.wandb.chosen_mode == "disabled":
            return

        def action() -> None:
            self._team.on_first(lambda: training.log_job_verification(config, folder, audit))

        self._do("Logging to W&B", [folder / "wandb.json"], lambda: fingerprint([folder / "summary.json"]), action)
