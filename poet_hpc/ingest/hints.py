"""What is known of a set of files before they are opened: the user's settings, and what training settled."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from poet_hpc.config.reading import IF_LABELLED, ReadOptions
from poet_hpc.fields.description import Description, Source, Storage, StoredStatistic
from poet_hpc.fields.names import identity, kind_of
from poet_hpc.fields.quantities import quantity_of

Value = TypeVar("Value")


@dataclass(frozen=True)
class Hints:
    """The options that apply to one kind of file: forecasts, or observations."""

    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    stamp: str | None = None
    fills: tuple[float, ...] = ()
    first_step: float | Mapping[str, float] | None = None
    accumulation: str | None = None
    statistic: Mapping[str, StoredStatistic] = field(default_factory=dict)
    member_in_name: str | None = None
    observed: bool = False
    period: str | None = None  # of each observation
    ignored: tuple[str, ...] = ()  # attributes
    trained: tuple[Description, ...] = ()  # the fields of the model that these files are opened for
    trained_units: Mapping[str, str] = field(default_factory=dict)  # the setting under which it was trained
    is_for_version_1: bool = False  # that model was trained when less was known of quantities

    @classmethod
    def for_forecasts(cls, options: ReadOptions) -> "Hints":
        same = {"names", "units", "stamp", "first_step", "accumulation", "statistic", "member_in_name"}
        return cls(
            fills=tuple(options.fill_values),
            ignored=tuple(options.ignore_attributes),
            **options.model_dump(include=same),
        )

    @classmethod
    def for_observations(cls, options: ReadOptions) -> "Hints":
        return cls(
            options.observation_names,
            options.observation_units,
            options.observation_stamp,
            tuple(options.observation_fill_values),
            observed=True,
            period=options.observation_period,
            ignored=tuple(options.ignore_attributes),
        )

    def for_own_form(self, variables: Collection[str], unitless: Collection[str]) -> "Hints":
        """The hints that have not been applied yet to data that were read once already."""
        settled = {identity(name) for name in variables}
        meant = {identity(name) for name in self.names}
        names = {
            meaning: variable
            for meaning, variable in self.names.items()
            if identity(meaning) not in settled and identity(variable) not in meant
        }
        lacking = {identity(name) for name in unitless}
        lacking |= {identity(meaning) for meaning, variable in names.items() if identity(variable) in lacking}
        units = {name: given for name, given in self.units.items() if identity(name) in lacking}
        return Hints(names, units, observed=self.observed, is_for_version_1=self.is_for_version_1)

    def with_stamp_for(self, name: str, variable: str, from_grib: bool) -> "Hints":
        """With the stamp that training settled for files like these, unless the user gives one."""
        for storage in () if self.stamp else self.storage_of(name):
            is_alike = storage.variable == variable or storage.sources.get("stamp") == "setting"
            if storage.stamp and storage.from_grib == from_grib and is_alike:
                return replace(self, stamp=storage.stamp)
        return self

    def was_stamped_at_end(self, name: str) -> bool:
        return any(storage.stamp == "end" for storage in self.storage_of(name))

    def key(self, name: str) -> str:
        return f"data.observation_{name}" if self.observed else f"data.{name}"

    def storage_of(self, name: str) -> tuple[Storage, ...]:
        """How the files that the model was trained on stored this field."""
        return next((known.storage for known in self.trained if kind_of(known.name) == kind_of(name)), ())

    def first_step_of(self, *names: str) -> float | None:
        if not isinstance(self.first_step, Mapping):
            return self.first_step
        return for_field(self.first_step, *names)

    def units_of(self, label: str, name: str, variable: str) -> tuple[str, Source]:
        """The true units of a field whose file declares `label`.

        A setting of training mended one wrong or absent label. It holds for that label, and for no other. Without
        any label, training's units are also taken where the values would show them to be wrong.
        """
        given, is_for_one_label, mended_label = (for_field(self.units, name, variable) or "").partition(IF_LABELLED)
        if given and (not is_for_one_label or label in ("", mended_label.strip("'"))):
            return given, "training" if is_for_one_label else "setting"
        for storage in self.storage_of(name):
            was_mended = storage.units != storage.label and label == storage.label
            is_checkable = storage.units in ("K", "Pa", "hPa") and bool(quantity_of(name).name)
            was_set = storage.sources.get("units") in ("setting", "training")
            if was_mended or (not label and (was_set or is_checkable)):
                return storage.units, "training"
        return label, "file"

    def axis_units(self, label: str, name: str, role: str) -> str:
        """The same for the coordinate of leads or of levels."""
        mended = {"", *(storage.lead_label for known in self.trained for storage in known.storage)}
        trained = for_field(self.trained_units, name, role) if label in mended else None
        return for_field(self.units, name, role) or trained or label


def for_field(settings: Mapping[str, Value], *names: str) -> Value | None:
    """The setting for a field, under any of its names or their synonyms."""
    for key_of in (identity, kind_of):
        given = {key_of(name): value for name, value in settings.items()}
        if values := [given[key_of(name)] for name in names if key_of(name) in given]:
            return values[0]
    return None
