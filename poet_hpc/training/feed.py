"""A rank's share of the shards, read ahead and decoded on its device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models import Batch, Corrector
from poet_hpc.parallel.hardware import make_current
from poet_hpc.parallel.plan import Round, Samples
from poet_hpc.parallel.prefetch import Prefetcher
from poet_hpc.shards import MISSING, ShardSet

READ_AHEAD = 3

# A round, and the seed of its noise.
Job = tuple[Round, Sequence[int]]


def read_packed(shards: ShardSet, samples: Samples, pinned: bool = False) -> tuple[Tensor, Tensor]:
    shape = shards.fields_shape(samples.members, samples.leads)
    locked = torch.empty(shape, dtype=torch.int16, pin_memory=True) if pinned else None
    codes = np.empty(shape, np.int16) if locked is None else locked.numpy()  # numpy allocates faster than torch
    packing = shards.read_fields(samples.starts, samples.members, samples.leads, codes)
    return torch.from_numpy(codes) if locked is None else locked, torch.from_numpy(packing)


def decode(codes: Tensor, packing: Tensor, has_missing: bool) -> Tensor:
    values = codes.float().mul_(packing[..., :1, None]).add_(packing[..., 1:, None])
    return values.masked_fill_(codes == MISSING, torch.nan) if has_missing else values


class Feed:
    """For each job in turn: its chunks, its observations, and if `twice`, its recomputed chunks again."""

    def __init__(
        self, shards: ShardSet, model: Corrector, device: torch.device, jobs: Iterable[Job], twice: bool
    ) -> None:
        self._shards = shards
        self._model = model
        self._device = device
        self._pinned = device.type == "cuda"
        self._copies = torch.cuda.Stream(device) if self._pinned else None
        self.prefetcher = Prefetcher(self._reads(jobs, twice), READ_AHEAD, partial(make_current, device))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.prefetcher.__exit__(*error)

    def _reads(self, jobs: Iterable[Job], twice: bool) -> Iterator[Callable[[], Any]]:
        for round_, seed in jobs:
            reads = [partial(self._read_chunk, chunk, seed) for chunk in round_.chunks]
            yield from reads
            yield partial(self._read_observations, round_.cases)
            yield from reads[: round_.recomputed if twice else 0]

    def _read_chunk(self, samples: Samples, seed: Sequence[int]) -> list[Tensor]:
        shards = self._shards
        codes, packing = read_packed(shards, samples, self._pinned)
        periods = shards.periods[samples.starts[:, None], samples.leads]
        times, ids = shards.init_times[samples.starts], shards.member_ids[samples.members]
        batch = self._model.make_batch(codes, times, periods, ids, samples.leads, seed, self._model.spec.training_draws)
        return self._pin([packing, *vars(batch).values()])

    def _read_observations(self, cases: Samples) -> list[Tensor]:
        return self._pin([torch.from_numpy(self._shards.read_observations(cases.starts, cases.leads))])

    def _pin(self, tensors: list[Tensor]) -> list[Tensor]:
        return [tensor.pin_memory() for tensor in tensors] if self._pinned else tensors

    def _next_on_device(self) -> list[Tensor]:
        tensors = next(self.prefetcher)
        if self._copies is None:
            return [tensor.to(self._device, non_blocking=True) for tensor in tensors]
        # On a stream of their own, copies overlap the kernels that are still queued.
        with torch.cuda.stream(self._copies):
            tensors = [tensor.to(self._device, non_blocking=True) for tensor in tensors]
        compute = torch.cuda.current_stream(self._device)
        compute.wait_stream(self._copies)
        for tensor in tensors:
            tensor.record_stream(compute)
        return tensors

    def batch(self) -> Batch:
        packing, *tensors = self._next_on_device()
        batch = Batch(*tensors)
        return replace(batch, fields=decode(batch.fields, packing, self._shards.has_missing))

    def observations(self) -> Tensor:
        return self._next_on_device()[0]
