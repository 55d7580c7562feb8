"""The `data` section: what to pack."""

from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from poet_hpc.config.reading import ReadOptions
from poet_hpc.config.section import OneOrMany, Settings
from poet_hpc.config.years import format_years, parse_years, shared_years

Years = Annotated[list[int | str], BeforeValidator(parse_years)]
Location = Annotated[
    Path, BeforeValidator(lambda path: str(path) if type(path) is int else path), AfterValidator(Path.expanduser)
]


class Splits(Settings):
    train: Years | None = Field(None, description="Start years to train on; by default all the others.")
    valid: Years = Field(
        description='Start years that choose the best epoch, such as `[1987, "1995-1996"]`. '
        "Any split may also be days: `2011-04-01/2011-05-31`."
    )
    test: Years = Field([], description="Start years that training must not see. They are not packed.")
    fold: Years = Field(
        [], description="Like `test`, but no start that verifies in these years is used either. `run --folds` sets it."
    )
    fit_on_valid: bool = Field(
        False, description="Fit climatologies and other statistics on the validation years too. `run --folds` sets it."
    )

    @model_validator(mode="after")
    def _refuse_overlap(self) -> Self:
        for name in ("train", "valid"):
            if getattr(self, name) == []:
                raise ValueError(f"the split '{name}' is empty. Give it at least one start year.")
        for first, second in combinations(("train", "valid", "test", "fold"), 2):
            if shared := shared_years(getattr(self, first) or (), getattr(self, second)):
                raise ValueError(f"'{first}' and '{second}' overlap in {format_years(shared)}. Give each year to one.")
        return self

    @property
    def are_dates(self) -> bool:
        return any(isinstance(entry, str) for entry in (*(self.train or ()), *self.valid, *self.test, *self.fold))


class StaticFiles(Settings):
    land_sea_mask: Location | None = Field(None, description="A file with a land-sea mask, as an extra input.")
    topography: Location | None = Field(None, description="A file with orography, as an extra input.")


class DataConfig(ReadOptions):
    forecasts: OneOrMany[str] = Field(min_length=1, description="Reforecast files, folders or patterns.")
    observations: OneOrMany[str] = Field(min_length=1, description="Observation files, folders or patterns.")
    target: str = Field(description="The field to correct, such as `t2m`.")
    inputs: OneOrMany[str] = Field([], description="Forecast fields that the model sees; the target always is one.")
    places: Literal["forecasts", "observations"] = Field(
        "forecasts",
        description="Whose grid results are given on. `observations` downscales to their grid; stations imply it.",
    )
    static: StaticFiles = StaticFiles()
    members: int | None = Field(None, ge=1, description="Pack only the first so many members; by default all.")
    shards: Location = Field(Path("work/shards"), description="The folder that `pack` fills and `train` reads.")
    splits: Splits

    @model_validator(mode="after")
    def _refuse_repeated_inputs(self) -> Self:
        if repeated := {name for name in self.inputs if self.inputs.count(name) > 1}:
            raise ValueError(f"inputs names {', '.join(sorted(repeated))} more than once.")
        return self

    @property
    def field_names(self) -> list[str]:
        return self.inputs if self.target in self.inputs else [self.target, *self.inputs]

    @property
    def read_options(self) -> ReadOptions:
        return ReadOptions(**{key: getattr(self, key) for key in ReadOptions.model_fields})

    def packed_settings(self, all_years: bool = False) -> dict[str, Any]:
        """The keys that decide what shards hold. Paths are left out, so that data can move."""
        left_out = {"forecasts", "observations", "shards", *(["splits"] if all_years else [])}
        settings = self.model_dump(mode="json", exclude=left_out, exclude_defaults=True)
        return settings | {"inputs": self.field_names, "static": [name for name, path in self.static if path]}
