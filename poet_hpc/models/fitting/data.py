"""The training starts as fitting sees them, and the sample of places that is kept in memory."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from poet_hpc.fields.contract import Schema
from poet_hpc.models.corrector import Batch, Corrector
from poet_hpc.models.fitting.evidence import Evidence

Result = TypeVar("Result")

# These bound the memory and time that the choices take.
SAMPLED_CASES = 300_000  # starts x leads x places
FEWEST_PLACES = 64
MOST_PLACES = 1000
SAMPLED_MEMBERS = 9
NONSENSE = 15.0  # times the variation that nine places in ten stay under


class Starts(NamedTuple):
    """A block of starts. Its forecasts are read when they are asked for."""

    numbers: np.ndarray  # among all that are fitted on
    observed: Tensor  # (start, 1, lead, *places)
    target: Callable[[], Tensor]  # (start, member, lead, latitude, longitude)
    batches: Callable[[Corrector], Iterable[Batch]]  # each has all the starts, and some of the members


class Summary(NamedTuple):
    """What a pass keeps of some starts."""

    rows: Sequence[Tensor] = ()  # each is (start, ...)
    sums: Sequence[Tensor] = ()  # over the starts


@dataclass(frozen=True)
class TrainingData:
    schema: Schema
    init_times: np.ndarray
    members: int
    blocks: Callable[[], Iterable[Starts]]  # this rank's; there is at least one
    total: Callable[[Tensor], Tensor]  # adds a tensor up over the ranks, in place
    shared: dict[Hashable, Any] = field(default_factory=dict)  # with other kinds of model on the same starts

    def once(self, name: Hashable, fit: Callable[[], Result]) -> Result:
        if name not in self.shared:
            self.shared[name] = fit()
        return self.shared[name]

    @property
    def sampler(self) -> "Sampler":
        return self.once("sampler", lambda: Sampler(self))

    def stream(self, summarise: Callable[[Starts], Summary]) -> Summary:
        """One pass over the starts of all ranks."""
        whole = None
        for block in self.blocks():
            part = summarise(block)
            whole = whole or Summary(
                [row.new_zeros(len(self.init_times), *row.shape[1:], dtype=torch.float32) for row in part.rows],
                [total.new_zeros(total.shape, dtype=torch.float64) for total in part.sums],
            )
            for rows, more in zip(whole.rows, part.rows, strict=True):
                rows[block.numbers] = more.float()
            for total, more in zip(whole.sums, part.sums, strict=True):
                total += more
        assert whole
        return Summary(*([self.total(tensor) for tensor in tensors] for tensors in whole))


class Sampler:
    """A random choice among the places that are ever observed, and for each start among the members.

    The chosen places are a map of one row, so what works on (..., lead, *places) works on a sample too.
    """

    def __init__(self, data: TrainingData) -> None:
        places = data.schema.places
        starts = len(data.init_times)
        self.whole_area = torch.tensor(places.weights())

        def summarise(block: Starts) -> Summary:
            observed = block.observed.double()
            powers = ~observed.isnan(), observed, observed.square()
            return Summary([(powers[0] * self.whole_area).flatten(1).sum(1)], [x.nansum((0, 1, 2)) for x in powers])

        (weights,), (count, total, squares) = data.stream(summarise)
        self.evidence = Evidence(data.init_times, weights.cpu().numpy())
        self.unobserved = np.flatnonzero((count == 0).cpu()).tolist() if places.borrowed_cases else []
        deviation = (squares / count - (total / count) ** 2).clamp(min=0).sqrt()
        # A broken gauge must not decide for the others.
        self.is_sound = deviation <= (NONSENSE * deviation.nanquantile(0.9)).clamp(min=deviation.nanmean())
        random = np.random.default_rng(0)
        size = np.clip(SAMPLED_CASES // (starts * len(data.schema.leads)), FEWEST_PLACES, MOST_PLACES)
        self.places = torch.tensor(np.sort(random.permutation(np.flatnonzero(self.is_sound.cpu()))[:size]))
        self.area = self.of(self.whole_area)
        # Drawn anew for each start, since the first members may all come from one of several models or start days.
        self._members = torch.tensor(random.random((starts, data.members)).argsort(axis=1)[:, :SAMPLED_MEMBERS])

    def of(self, maps: Tensor) -> Tensor:
        return maps.flatten(-2)[..., None, self.places]

    def some_members(self, block: Starts, sampled: Tensor) -> Tensor:
        """Of (start, member, ...)."""
        return sampled[torch.arange(len(sampled))[:, None], self._members[block.numbers]]
