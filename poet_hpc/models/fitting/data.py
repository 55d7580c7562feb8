"""The training starts as fitting sees them, and the sample of places that is kept in memory."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.contract import Schema
from poet_hpc.models.corrector import Batch, Corrector
from poet_hpc.models.statistics.noise import white_noise

# These bound the memory and time that the choices take.
SAMPLED_CASES = 300_000  # starts x leads x places
FEWEST_PLACES, MOST_PLACES = 64, 1000
SAMPLED_MEMBERS = 9
NONSENSE = 15.0  # times the variation that nine places in ten stay under


@dataclass(frozen=True)
class Starts:
    """A block of starts."""

    numbers: np.ndarray  # among all that are fitted on
    observed: Tensor  # (start, 1, lead, *places)
    batches: Iterable[Batch]  # each has all the starts, and some of the members; read when used

    def joined(self, of_batch: Callable[[Batch], Sequence[Tensor]]) -> list[Tensor]:
        """What `of_batch` gives, for all members."""
        return [torch.cat(parts, dim=1) for parts in zip(*map(of_batch, self.batches), strict=True)]


@dataclass(frozen=True)
class TrainingData:
    init_times: np.ndarray
    members: int
    blocks: Callable[[Corrector], Iterable[Starts]]  # this rank's, as that model takes them
    total: Callable[[Tensor], Tensor]  # adds a tensor up over the ranks, in place


def standard_normal(shape: Sequence[int], key: int | np.ndarray) -> Tensor:
    """With an array of keys, that is the first axis."""
    return white_noise(torch.tensor(key), shape)


class Sampler:
    """A random choice among the places that are ever observed, and for each start among the members.

    The chosen places are a map of one row, so what works on (..., lead, *places) works on a sample too.
    """

    def __init__(self, model: Corrector, data: TrainingData) -> None:
        schema: Schema = model.spec.data
        starts, leads = len(data.init_times), len(schema.leads)
        sums = torch.zeros(3, schema.places.count, dtype=torch.float64)
        for block in data.blocks(model):
            observed = block.observed.flatten(0, 2).flatten(1).double()
            sums += torch.stack([(~observed.isnan()).sum(0), observed.nansum(0), observed.square().nansum(0)])
        count, total, squares = data.total(sums)
        deviation = (squares / count - (total / count) ** 2).clamp(min=0).sqrt()
        # A broken gauge must not decide for the others.
        is_sound = deviation <= (NONSENSE * deviation.nanquantile(0.9)).clamp(min=deviation.nanmean())
        random = np.random.default_rng(0)
        size = np.clip(SAMPLED_CASES // (starts * leads), FEWEST_PLACES, MOST_PLACES)
        self.places = torch.tensor(np.sort(random.permutation(np.flatnonzero(is_sound.cpu()))[:size]))
        self.is_sound = is_sound.view(schema.places.shape)
        self.unobserved = np.flatnonzero((count == 0).cpu()).tolist() if schema.places.borrowed_cases else []
        self.area = self.of(torch.tensor(schema.places.weights()))
        # Drawn anew for each start, since the first members may all come from one of several models or start days.
        self.members = torch.tensor(random.random((starts, data.members)).argsort(axis=1)[:, :SAMPLED_MEMBERS])

    def of(self, maps: Tensor) -> Tensor:
        return maps.flatten(-2)[..., None, self.places]

    def some_members(self, block: Starts, values: Tensor) -> Tensor:
        """Of (start, member, ...)."""
        return values[torch.arange(len(values))[:, None], self.members[block.numbers]]


class Collection:
    """Arrays with a row for each start, filled block by block on each rank, and then whole on all."""

    def __init__(self, data: TrainingData, *shapes: Sequence[int]) -> None:
        self._data = data
        self._arrays = [torch.zeros(len(data.init_times), *shape) for shape in shapes]

    def add(self, block: Starts, *rows: Tensor) -> None:
        for array, values in zip(self._arrays, rows, strict=True):
            array[block.numbers] = values.float()

    def whole(self) -> list[Tensor]:
        return [self._data.total(array) for array in self._arrays]
