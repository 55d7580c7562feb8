"""A trained model, applied to xarray objects."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from poet_hpc import ingest
from poet_hpc.config.model import MOST_DRAWS, WHAT_CAN_DRAW
from poet_hpc.config.reading import ReadOptions, with_settings
from poet_hpc.config.years import format_years
from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import DRAWS, field_attributes
from poet_hpc.fields.periods import Years
from poet_hpc.fields.stations import with_station_axis
from poet_hpc.inference.correction import correct_tiles, of_draws
from poet_hpc.inference.tiles import Tile, tile_shape, tiles
from poet_hpc.models import Corrector, Transformer, read_model
from poet_hpc.parallel import hardware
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
        self.device = hardware.choose_device(identify().local_rank)
        self._corrector = corrector.to(self.device)
        self._warned: set[str] = set()
        if isinstance(corrector, Transformer):
            corrector.precision = hardware.choose_precision(precision, self.device, self.spec.data)

    def apply(self, forecasts: xr.Dataset | xr.DataArray, *, seed: int = 0, draws: int | None = None) -> xr.DataArray:
        """The corrected target, in memory, with dimensions (init_time, member, lead, latitude, longitude).

        At stations, `station` takes the place of the last two.
        `forecasts` may have any layout that `predict` reads, and any number of members, each of which gives `draws`
        corrected ones. A member's noise depends only on `seed`, its start date and its id. Raises UserError if they
        cannot be corrected soundly.
        """
        opened = self.open_forecasts([forecasts])
        corrected = self.as_maps(opened, seed=seed, draws=draws)
        ingest.report_repairs(opened)
        return with_station_axis(corrected)

    def as_maps(self, opened: xr.Dataset, *, seed: int = 0, draws: int | None = None) -> xr.DataArray:
        """`apply` for any starts and members of what `open_forecasts` gave. Stations stay a row."""
        draws = self.draws_for(opened, draws)
        sizes = opened[self.target].shape[:3]
        frame = self.frame(opened, draws)[self.target]
        values = np.empty(frame.shape, np.float32)
        pieces = tiles(sizes, tile_shape(self.spec, sizes, draws=draws))
        for (starts, members, leads), corrected in zip(
            pieces, self.correct_tiles(opened, pieces, seed, draws), strict=True
        ):
            values[starts, of_draws(members, draws), leads] = corrected
        result = frame.copy(deep=False, data=values)
        result.attrs = field_attributes(frame) | {"period": opened.attrs["period"]}
        result.attrs |= self.attributes(seed, draws, opened)
        result.encoding = {}
        return result

    def draws_for(self, forecasts: xr.Dataset, asked: int | None) -> int:
        if asked is None:
            return self.spec.draws_for(forecasts.sizes["member"])
        if not (isinstance(asked, Integral) and 1 <= asked <= MOST_DRAWS):
            raise UserError(f"The draws must be a whole number from 1 to {MOST_DRAWS}, not {asked}.")
        if asked > 1 and not (self.spec.model.can_draw and self.spec.design > 1):
            old = ", and none of format version 1" * (self.spec.design == 1)
            raise UserError(f"{asked} draws are asked of this {self.kind} model, but {WHAT_CAN_DRAW}{old}.")
        return int(asked)

    def frame(self, forecasts: xr.Dataset, draws: int) -> xr.Dataset:
        """The corrected target's description and coordinates, with no values yet."""
        raw = forecasts[self.target]
        places = self.spec.data.observed_places
        members = (raw["member"].values[:, None] * draws + np.arange(draws)).ravel()
        coords: dict[Any, Any] = {name: raw[name].variable for name in raw.coords}
        coords["member"] = "member", members, raw["member"].attrs
        if places:
            coords |= places.marked(self.spec.unobserved).coords()
        shape = [raw.sizes["init_time"], len(members), raw.sizes["lead"], *(places.shape if places else raw.shape[3:])]
        field = xr.Variable(raw.dims, np.broadcast_to(np.float32(np.nan), shape), raw.attrs, raw.encoding)
        return xr.Dataset({self.target: field}, coords, forecasts.attrs)

    def read_options(self, overrides: Iterable[str] | None = None) -> ReadOptions:
        """How the training files were read, changed by KEY=VALUE `overrides`."""
        return ReadOptions.checked(with_settings(self.spec.data.read_options, overrides), "--set")

    def open_forecasts(
        self,
        sources: Sequence[Any],
        years: Years | None = None,
        members: int | None = None,
        overrides: Iterable[str] | None = None,
        team: Team = ALONE,
    ) -> xr.Dataset:
        """The forecasts as the model needs them, on as many of its leads and points as they and its kind allow."""
        traits = self.spec.model.traits
        overrides = list(overrides or ())
        needs = ingest.Needs(not traits.is_pointwise or bool(self.spec.data.observed_places), traits.sees_all_leads)
        given = with_settings({}, overrides)
        opened = ingest.open_for_model(
            sources, self.spec.data, needs, self.read_options(overrides), given, years=years, members=members, team=team
        )
        self.spec.check_season(opened.init_time.values)
        warnings = self.spec.calendar.warnings(opened.init_time.values)
        if self.spec.is_single_forecast and opened.sizes["member"] > 1 and self.spec.model.can_draw:
            warnings.append("This model was trained on a single forecast, so it may give an ensemble too much spread.")
        for warning in set(warnings) - self._warned:
            log.warning("%s", warning)
            self._warned.add(warning)
        return opened

    def attributes(self, seed: int, draws: int, forecasts: xr.Dataset) -> dict[str, Any]:
        """What a prediction of these opened forecasts says of its origin; `verify` reads it."""
        spec = self.spec
        return {
            "source": f"poet-hpc {__version__}",
            "poet_hpc_model_kind": self.kind,
            "poet_hpc_training_members": spec.training_members,
            "poet_hpc_training_years": spec.provenance.get("training_dates") or format_years(spec.calendar.years),
            "poet_hpc_validation_years": spec.provenance.get("validation_dates") or format_years(spec.validation_years),
            "poet_hpc_read_options": forecasts.encoding["read_options"].model_dump_json(exclude_defaults=True),
            "poet_hpc_seed": seed,
        } | ({DRAWS: draws} if draws > 1 else {})

    def correct_tiles(
        self, forecasts: xr.Dataset, pieces: Iterable[Tile], seed: int, draws: int, team: Team = ALONE
    ) -> Iterator[np.ndarray]:
        """Each tile's corrected values in turn, reading the next while one is computed. All ranks make this call."""
        return correct_tiles(self._corrector, self.device, forecasts, pieces, seed, draws, team)


def load_model(path: str | PathLike[str], *, precision: Precision = "auto") -> Model:
    """Load a model file, or the one in a run directory, onto a GPU if there is one. No code in the file is run."""
    if precision not in ("auto", "fp32", "bf16"):
        raise UserError(f"The precision must be auto, fp32 or bf16, not '{precision}'.")
    return Model(read_model(Path(path)), precision)
