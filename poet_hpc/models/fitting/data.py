"""The training starts as fitting sees them, and the sample of them that is kept in memory."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.contract import Schema

SAMPLED_CASES = 300_000  # starts x leads x points
FEWEST_POINTS, MOST_POINTS = 64, 1000
SAMPLED_MEMBERS = 9


@dataclass(frozen=True)
class Start:
    number: int  # among the training starts
    members: Iterable[Tensor]  # blocks of (member, lead, field, latitude, longitude) in physical units, read when used
    observed: Tensor  # (lead, latitude, longitude)


@dataclass(frozen=True)
class TrainingData:
    """This process's part of the training starts, and how to add a tensor up over all parts, in place."""

    init_times: np.ndarray
    members: int
    starts: Callable[[], Iterable[Start]]
    total: Callable[[Tensor], Tensor]

    def summed(self, array: np.ndarray) -> np.ndarray:
        return self.total(torch.from_numpy(array)).numpy()


@dataclass(frozen=True)
class Points:
    """Sampled points, as a grid of one row: so what works on (..., lead, latitude, longitude) works on a sample too."""

    places: np.ndarray  # in the flattened grid
    area: Tensor  # (1, point)

    def of(self, maps: Tensor) -> Tensor:
        return maps.flatten(-2)[..., None, self.places]


def sample_points(schema: Schema, data: TrainingData) -> Points:
    """A random choice among the points that are ever observed."""
    observed = torch.zeros(schema.grid)
    for start in data.starts():
        observed += (~start.observed.isnan()).any(0)
    count = np.clip(SAMPLED_CASES // (len(data.init_times) * len(schema.leads)), FEWEST_POINTS, MOST_POINTS)
    places = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(data.total(observed)))[:count])
    return Points(places, torch.tensor(schema.area_weights()[places // schema.grid[1], 0])[None])


def standard_normal(shape: Iterable[int], *key: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(key).standard_normal(tuple(shape), np.float32))


def sampled_members(data: TrainingData, start: Start) -> np.ndarray:
    """Drawn anew for each start, since the first members may all come from one of several models or start days."""
    return np.random.default_rng(start.number).permutation(data.members)[:SAMPLED_MEMBERS]
