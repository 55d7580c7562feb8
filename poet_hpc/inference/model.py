"""A trained model, applied to xarray objects."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from poet_hpc import ingest
from poet_hpc.config.documents import with_overrides
from poet_hpc.config.reading import ReadOptions
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import field_attributes
from poet_hpc.inference.correction import correct_tiles
from poet_hpc.inference.tiles import Tile, tile_shape, tiles
from poet_hpc.models import Corrector, Transformer, read_model
from poet_hpc.parallel import devices, hardware
from poet_hpc.parallel.identity import identify
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.version import __version__

log = logging.getLogger(__name__)

Precision = Literal["auto", "fp32", "bf16"]


class Model:
    """Made by `load_model`. Its public members are `apply`, `kind` and `target`."""

    def __init__(self, corrector: Corrector, precision: Precision) -> None:
        self.spec = corrector.spec
        self.kind: str = self.spec.model.kind
        self.target = self.spec.data.target
        self.device = devices.choose_device(identify().local_rank)
        self._corrector = corrector.to(self.device)
        self._warned: set[str] = set()
        if isinstance(corrector, Transformer):
            corrector.precision = hardware.choose_precision(precision, self.device, self.spec.data)

    def apply(self, forecasts: xr.Dataset | xr.DataArray, *, seed: int = 0) -> xr.DataArray:
        """The corrected target, in memory, with dimensions (init_time, member, lead, latitude, longitude).

        `forecasts` may have any layout that `predict` reads, and any number of members. A member's noise depends
        only on `seed`, its start date and its id. Raises UserError if they cannot be corrected soundly.
        """
        opened = self.open_forecasts([forecasts])
        raw = opened[self.target]
        values = np.empty(raw.shape, np.float32)
        pieces = tiles(raw.shape, tile_shape(self.spec, raw.shape, ranks=1))
        for tile, corrected in zip(pieces, self.correct_tiles(opened, pieces, seed), strict=True):
            values[tile] = corrected
        result = raw.copy(deep=False, data=values)
        result.attrs = field_attributes(raw) | {"period": opened.attrs["period"]} | self.attributes(seed, opened)
        result.encoding = {}
        ingest.report_repairs(opened)
        return result

    def read_options(self, overrides: Iterable[str] | None = None) -> ReadOptions:
        """How the training files were read, changed by KEY=VALUE `overrides`."""
        keys = [override.removeprefix("data.") for override in overrides or ()]
        return ReadOptions.checked(with_overrides(self.spec.data.read_options, keys), "--set")

    def open_forecasts(
        self,
        sources: Sequence[Any],
        years: list[int] | None = None,
        members: int | None = None,
        overrides: Iterable[str] | None = None,
        team: Team = ALONE,
    ) -> xr.Dataset:
        """The forecasts as the model needs them, on as many of its leads and points as they and its kind allow."""
        traits, overrides = self.spec.model.traits, list(overrides or ())
        # A network that attends over members takes each lead on its own.
        needs = ingest.Needs(not traits.is_pointwise, not (traits.is_pointwise or traits.mixes_members))
        given = with_overrides({}, [override.removeprefix("data.") for override in overrides])
        opened = ingest.open_for_model(
            sources, self.spec.data, needs, self.read_options(overrides), given, years=years, members=members, team=team
        )
        for warning in set(self.spec.calendar.warnings(opened.init_time.values)) - self._warned:
            log.warning("%s", warning)
            self._warned.add(warning)
        return opened

    def attributes(self, seed: int, forecasts: xr.Dataset) -> dict[str, Any]:
        """What a prediction of these opened forecasts says of its origin; `verify` reads it."""
        return {
            "source": f"poet-hpc {__version__}",
            "poet_hpc_model_kind": self.kind,
            "poet_hpc_training_members": self.spec.training_members,
            "poet_hpc_training_years": format_years(self.spec.calendar.years),
            "poet_hpc_validation_years": format_years(self.spec.validation_years),
            "poet_hpc_read_options": forecasts.encoding["read_options"].model_dump_json(exclude_defaults=True),
            "poet_hpc_seed": seed,
        }

    def correct_tiles(
        self, forecasts: xr.Dataset, pieces: Iterable[Tile], seed: int, team: Team = ALONE
    ) -> Iterator[np.ndarray]:
        """Each tile's corrected values in turn, reading the next while one is computed. All ranks make this call."""
        return correct_tiles(self._corrector, self.device, forecasts, pieces, seed, team)


def load_model(path: str | PathLike[str], *, precision: Precision = "auto") -> Model:
    """Load a model file, or the one in a run directory, onto a GPU if there is one. No code in the file is run."""
    if precision not in ("auto", "fp32", "bf16"):
        raise UserError(f"The precision must be auto, fp32 or bf16, not '{precision}'.")
    return Model(read_model(Path(path)), precision)
