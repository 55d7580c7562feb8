"""What a data set's arrays mean. Shards and model files both carry this, so that they cannot disagree."""

from typing import Any

from pydantic import BaseModel

from poet_hpc.fields.description import Description
from poet_hpc.fields.places import Places, Stations

# Precipitation enters the network as log(x + eps) - log(eps), with eps this share of its training mean,
# which makes the transform the same in any units.
LOG_EPSILON_SHARE = 0.05


class InputField(BaseModel, frozen=True):
    """A forecast field, and its training statistics in physical units."""

    name: str
    units: str
    nonnegative: bool = False  # a skewed amount such as rain, which enters the network as a logarithm
    mean: float = 0.0
    std: float = 1.0
    description: Description | None = None  # version 1 of the files has none

    @property
    def bounds(self) -> tuple[float | None, float | None]:
        """The least and the greatest value that the field can take, in its units; None where there is no limit."""
        if self.description:
            return self.description.bounds
        return (0.0 if self.nonnegative else None), None

    @property
    def log_epsilon(self) -> float:
        return LOG_EPSILON_SHARE * self.mean or 1.0


class Schema(BaseModel, frozen=True):
    target: str
    fields: list[InputField]
    static: list[str]
    leads: list[float]
    lead_units: str
    period: str
    latitude: list[float]
    longitude: list[float]
    is_global: bool
    read_options: dict[str, Any] = {}
    observed_places: Stations | Places | None = None  # if results are given there, and not on the forecast's grid
    # Forecasts that come at the observed stations are a row, with the stations' longitudes and their mean latitude.
    comes_at_places: bool = False

    @property
    def forecast_places(self) -> Places:
        if self.comes_at_places:
            return self.places
        return Places(latitude=self.latitude, longitude=self.longitude)

    @property
    def places(self) -> Places:
        return self.observed_places or self.forecast_places

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]

    @property
    def target_index(self) -> int:
        return self.names.index(self.target)

    @property
    def target_field(self) -> InputField:
        return self.fields[self.target_index]

    @property
    def grid(self) -> tuple[int, int]:
        return len(self.latitude), len(self.longitude)

    @property
    def points(self) -> int:
        return len(self.latitude) * len(self.longitude)
