"""The whole job of one config: which models it makes, from which years, and where their files go."""

from functools import cached_property
from pathlib import Path

import numpy as np

from poet_hpc import ingest, shards
from poet_hpc.config.data import Splits
from poet_hpc.config.model import BASELINES, KINDS, ModelConfig
from poet_hpc.config.run import Config, sweep_trial
from poet_hpc.config.training import WandbConfig
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.periods import Years, calendar_years
from poet_hpc.training import stopping_at_once
from poet_hpc.workflows.run.folds import Fold, final_splits, make_folds, make_folds_by_date
from poet_hpc.workflows.run.packing import find_shards, finished_shards, pack_for_run
from poet_hpc.workflows.run.tasks import Ranks, Tasks

PREDICTION, CROSSVALIDATED = "prediction.nc", "crossvalidated.nc"
VERIFICATION, AUDIT = "verification", "audit"


def folder_of(config: Config, kind: str) -> Path:
    """Where the model of a kind is kept, with its forecasts."""
    return config.run_dir if kind == config.model.kind else config.run_dir / "baselines" / kind


class WholeJob:
    """Its public methods are the steps. All ranks call them together, and each needs those before it to be done."""

    def __init__(self, config: Config, folds: int | None, past_only: bool, ranks: Ranks) -> None:
        self._config, self._count, self._past_only = config, folds, past_only
        self._ranks, self._team = ranks, ranks.team
        self._tasks = Tasks(config, ranks, None if folds else config.data.splits.test)
        self._kind, self._run_dir = config.model.kind, config.run_dir

    @cached_property
    def _shards(self) -> shards.ShardSet:
        folder, _ = self._team.on_first(lambda: find_shards(self._config.data, bool(self._count)))
        return shards.ShardSet(folder)

    @cached_property
    def _kinds(self) -> list[str]:
        """The config's own, and the baselines that suit: `qm` needs a variable with a bound, and `mbm` an ensemble."""
        suits = {"qm": self._shards.schema.target_field.bounds != (None, None), "mbm": len(self._shards.member_ids) > 1}
        return list(dict.fromkeys([self._kind, *(kind for kind in BASELINES if suits.get(kind, True))]))

    @cached_property
    def _folds(self) -> list[Fold]:
        assert self._count
        data = self._config.data
        forecasts = ingest.open_forecasts(data.forecasts, data.field_names, data.read_options, team=self._team)
        if data.splits.are_dates:
            return make_folds_by_date(
                self._shards, data.splits, forecasts["init_time"].values, self._count, self._past_only
            )
        years = np.unique(forecasts["init_time"].dt.year).tolist()
        return make_folds(self._shards, data.splits, years, self._count, self._past_only)

    def _config_of(self, kind: str, splits: Splits, folder: Path) -> Config:
        data = self._config.data.model_copy(update={"splits": splits, "shards": self._shards.folder})
        if kind == self._kind:
            return self._config.model_copy(update={"data": data, "run_dir": folder})
        draws = self._config.model.draws if KINDS[kind].has_noise else None
        model = ModelConfig(kind=kind, trend=self._config.model.trend, draws=draws)
        return Config(data=data, model=model, wandb=WandbConfig(mode="disabled"), run_dir=folder)

    def _kept(self, kind: str) -> Config:
        splits = self._config.data.splits
        return self._config_of(kind, final_splits(splits) if self._count else splits, folder_of(self._config, kind))

    def _of_fold(self, fold: Fold, kind: str) -> Config:
        config = self._config_of(kind, fold.splits, self._run_dir / "folds" / fold.name / kind)
        of_job = config.wandb.filled_in(self._run_dir)
        # In a sweep, W&B would send every fold to the trial's one run.
        mode = "disabled" if sweep_trial() else of_job.mode
        tracking = of_job.model_copy(update={"name": f"{of_job.name} fold {fold.name}", "mode": mode})
        return config.model_copy(update={"wandb": tracking})

    def _refuse_donor_that_saw(self, years: Years) -> None:
        if donor := self._config.train.init_from:
            from poet_hpc.models import read_model

            spec = read_model(donor).spec
            if seen := {*spec.calendar.years, *spec.validation_years} & {*calendar_years(years)}:
                raise UserError(
                    f"train.init_from: {donor} has seen {format_years(seen)}, so a fold that starts from it would not "
                    "be a test. Leave out train.init_from, or --folds."
                )

    def pack(self) -> None:
        with stopping_at_once(self._team.rank, "packing", lambda: finished_shards(self._config.data)):
            pack_for_run(self._config.data, bool(self._count), self._run_dir, self._tasks.records, self._team)
        if self._count:  # a record that cannot be folded fails here, before any fold has waited for a GPU
            self._refuse_donor_that_saw([year for fold in self._folds for year in fold.years])

    def train(self) -> None:
        shared: dict = {}
        for kind in self._kinds:
            self._tasks.train(self._kept(kind), shared)

    def predict(self) -> None:
        years = self._config.data.splits.test
        for config in map(self._kept, self._kinds):
            self._tasks.predict(config, years, config.run_dir / PREDICTION)
        self._tasks.audit(self._kept(self._kind), years, self._run_dir / AUDIT)

    def fold(self, number: int) -> None:
        fold = self._folds[number]
        shared: dict = {}
        for kind in self._kinds:
            config = self._of_fold(fold, kind)
            self._tasks.train(config, shared)
            self._tasks.predict(config, fold.years, config.run_dir / PREDICTION)
        if fold is self._folds[-1]:  # the final model has no unseen years to be audited on
            self._tasks.audit(self._of_fold(fold, self._kind), fold.years, self._run_dir / AUDIT)

    def verify(self) -> None:
        name, other = (CROSSVALIDATED, PREDICTION) if self._count else (PREDICTION, CROSSVALIDATED)
        files = {kind: folder_of(self._config, kind) / name for kind in self._kinds}
        for kind, file in files.items() if self._count else ():
            pieces = {format_years(fold.years): self._of_fold(fold, kind).run_dir / PREDICTION for fold in self._folds}
            self._tasks.join(kind, pieces, file)
        if self._team.rank == 0:
            records = self._tasks.records
            stale = (file.with_name(other) for file in files.values() if records.read(file.with_name(other)))
            records.set_aside(stale, f"An earlier run {'without' if self._count else 'with'} --folds left forecasts.")
        curves = {self._kind: self._run_dir} if self._config.model.is_network else {}
        self._tasks.verify(files, curves, self._run_dir / AUDIT, self._run_dir / VERIFICATION)
        self._tasks.log_verification(self._config, self._run_dir / VERIFICATION, self._run_dir / AUDIT)
