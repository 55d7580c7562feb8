"""Which rank computes what. A plan changes how a batch is computed, never its result.

A sample is the least that the model can compute on its own: one member at all leads (a trajectory), or for a model that
mixes members, all members at one lead. A chunk is the samples that go through the model at once. A round is the chunks
whose outputs make up some whole ensembles, which the loss needs.
"""

from dataclasses import dataclass
from math import gcd

import numpy as np

from poet_hpc.parallel.mpi import share


@dataclass(frozen=True)
class Layout:
    """Groups of ranks split a batch's starts; within a group, ranks split the members."""

    rank: int = 0
    groups: tuple[tuple[int, ...], ...] = ((0,),)

    @property
    def size(self) -> int:
        return sum(map(len, self.groups))

    @property
    def group(self) -> tuple[int, ...]:
        return next(group for group in self.groups if self.rank in group)


@dataclass(frozen=True)
class Samples:
    """Positions in the shards of some samples' starts, members and leads."""

    starts: np.ndarray  # (sample)
    members: np.ndarray  # (sample, member)
    leads: np.ndarray  # (sample, lead)

    def split(self, size: int) -> list["Samples"]:
        cuts = [slice(first, first + size) for first in range(0, len(self.starts), size)]
        return [Samples(self.starts[cut], self.members[cut], self.leads[cut]) for cut in cuts]


@dataclass(frozen=True)
class Round:
    """Whole ensembles that are scored together, and this rank's chunks of them."""

    cases: Samples
    chunks: list[Samples]
    recomputed: int = 0  # the first chunks do not fit in memory: they run without a graph, and later with one
    holders: int = 1  # ranks among which the trajectories are dealt in turn
    first_holder: int = 0  # the place in the group that gets the first
    first_mine: int = 0  # the first trajectory that this rank gets


@dataclass(frozen=True)
class Planner:
    layout: Layout
    leads: int
    by_member: bool  # whether a sample is a trajectory
    samples_per_chunk: int
    samples_in_memory: int  # how many samples' activations can wait for the backward pass
    whole_starts: bool = False  # otherwise a sample of all members has one lead

    @property
    def _chunk_size(self) -> int:
        return min(self.samples_per_chunk, self.samples_in_memory)

    def rounds(self, starts: np.ndarray, members: np.ndarray) -> list[Round]:
        """This rank's work for a batch. The ranks of a group get the same number of rounds, with the same cases."""
        return self._by_member(starts, members) if self.by_member else self._by_start(starts, members)

    def _by_start(self, starts: np.ndarray, members: np.ndarray) -> list[Round]:
        """Each sample is a whole ensemble, so ranks need nothing from each other until the gradients are summed."""
        leads = np.arange(self.leads).reshape(-1, self.leads if self.whole_starts else 1)
        mine = np.array(share(len(starts) * len(leads), self.layout.rank, self.layout.size), int)
        start, part = np.divmod(mine, len(leads))
        samples = Samples(starts[start], np.tile(members, (len(mine), 1)), leads[part])
        return [Round(chunk, [chunk]) for chunk in samples.split(self._chunk_size)]

    def _by_member(self, starts: np.ndarray, members: np.ndarray) -> list[Round]:
        """The group's trajectories are dealt to its ranks in turn, like cards, and each round goes on from the last."""
        layout = self.layout
        size = len(members)
        of_group = starts[share(len(starts), layout.groups.index(layout.group), len(layout.groups))]
        at_once = self._starts_in_round(size)
        return [
            self._deal(of_group[first : first + at_once], members, first_holder=first * size % len(layout.group))
            for first in range(0, len(of_group), at_once)
        ]

    def _starts_in_round(self, members: int) -> int:
        """As few as load every rank alike and fill its chunks, if memory allows so many."""
        holders = len(self.layout.group)
        for_even_load = holders // gcd(holders, members)
        for_full_chunks = for_even_load * max(1, self.samples_per_chunk * holders // (for_even_load * members))
        in_memory = self.samples_in_memory * holders // members
        return max(1, min(for_full_chunks, in_memory))

    def _deal(self, starts: np.ndarray, members: np.ndarray, first_holder: int) -> Round:
        def every_lead(count: int) -> np.ndarray:
            return np.tile(np.arange(self.leads), (count, 1))

        holders = len(self.layout.group)
        place = self.layout.group.index(self.layout.rank)
        first_mine = (place - first_holder) % holders
        mine = np.arange(first_mine, len(starts) * len(members), holders)
        start, member = np.divmod(mine, len(members))
        chunks = Samples(starts[start], members[member, None], every_lead(len(mine))).split(self._chunk_size)
        in_memory = len(chunks) if len(mine) <= self.samples_in_memory else self.samples_in_memory // self._chunk_size
        cases = Samples(starts, np.tile(members, (len(starts), 1)), every_lead(len(starts)))
        return Round(cases, chunks, len(chunks) - in_memory, holders, first_holder, first_mine)
