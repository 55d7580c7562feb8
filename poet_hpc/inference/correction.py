"""Running a model over tiles of an opened forecast."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from poet_hpc.errors import UserError
from poet_hpc.inference.padding import Padding
from poet_hpc.inference.tiles import Tile, tile_shape
from poet_hpc.models import Anomalies, Batch, ContextTransformer, Corrector
from poet_hpc.parallel import devices, hardware
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.parallel.prefetch import Prefetcher

# Of a context model's members, so many values wait in memory for the ensemble's mean. Others are computed again.
VALUES_HELD = 1 << 23

# A chunk of a context model's members before calibration, with the start of each among its tile's.
Contribution = tuple[Batch, Tensor, Anomalies, Tensor]


class _Runner:
    def __init__(self, corrector: Corrector, device: torch.device, forecasts: xr.Dataset, seed: int) -> None:
        self.corrector, self.device, self.forecasts, self.seed = corrector, device, forecasts, seed
        self._by_lead = corrector.spec.model.traits.mixes_members
        self._padding = Padding(forecasts, corrector.spec.data, all_leads=not self._by_lead)

    def _read(self, tile: Tile) -> list[Batch]:
        """The tile in chunks of units: each a member at all leads, or for a model that mixes members, a lead."""
        schema, part = self.corrector.spec.data, self.forecasts.isel(init_time=tile[0], member=tile[1], lead=tile[2])
        fields, leads, periods = self._padding.read(part)
        values, ids, times = torch.from_numpy(fields), part.member.values, part.init_time.values
        if self._by_lead:
            start, lead = np.indices((len(times), len(leads))).reshape(2, -1)
            units = values.transpose(1, 2).flatten(0, 1)[:, :, None]
            facts = times[start], periods[start, lead, None], np.tile(ids, (len(start), 1)), leads[lead, None]
        else:
            start, member = np.indices((len(times), len(ids))).reshape(2, -1)
            units = values.flatten(0, 1)[:, None]
            facts = times[start], periods[start], ids[member, None], np.tile(leads, (len(start), 1))
        size = hardware.units_per_chunk(self.device, units.shape[1] * units.shape[2] * schema.points)
        chunks = [slice(first, first + size) for first in range(0, len(units), size)]
        return [self.corrector.make_batch(units[cut], *(fact[cut] for fact in facts), [self.seed]) for cut in chunks]  # type: ignore[call-arg,arg-type]

    def batches(self, pieces: Iterable[Tile]) -> Iterator[Iterator[Batch]]:
        """Each tile's chunks on the device, reading the next tile while one is computed."""
        reads = (partial(self._read, tile) for tile in pieces)
        with Prefetcher(reads, 1, partial(devices.make_current, self.device)) as ahead:
            for chunks in ahead:
                yield (batch.to(self.device) for batch in chunks)

    def count(self, dim: str, cut: slice) -> int:
        return len(range(self.forecasts.sizes[dim])[cut])

    def as_tile(self, tile: Tile, outputs: Iterable[Tensor]) -> np.ndarray:
        """(init_time, member, lead, latitude, longitude) from the outputs of a tile's chunks."""
        with torch.inference_mode():
            corrected = torch.cat(list(outputs)).unflatten(0, (self.count("init_time", tile[0]), -1))
        in_order = corrected[:, :, :, 0].transpose(1, 2) if self._by_lead else corrected[:, :, 0]
        return self._padding.cropped(in_order.cpu().numpy())


class _ContextRunner(_Runner):
    """Two passes over the members of some starts. Only two sums and their count cross between ranks."""

    corrector: ContextTransformer

    @torch.inference_mode()
    def _contributions(self, tile: Tile, chunks: Iterable[Batch]) -> list[Contribution]:
        starts = torch.arange(self.count("init_time", tile[0]), device=self.device)
        of_units, found = starts.repeat_interleave(self.count("member", tile[1])), []
        for batch in chunks:
            its_starts, of_units = of_units[: len(batch.leads)], of_units[len(batch.leads) :]
            without_inputs = replace(batch, fields=starts, noise=starts, insolation=starts)
            found.append((without_inputs, *self.corrector.contribution(batch), its_starts))
        return found

    def _unclaimed(self, starts: slice, claimed: Iterable[Tile]) -> list[Tile]:
        """Members that no rank has to correct, as after a kill. The mean needs them all the same."""
        sizes = self.forecasts[self.corrector.spec.data.target].shape
        left = np.ones(sizes[1] + 1, bool)
        for cut in [slice(sizes[1], None), *(tile[1] for tile in claimed)]:
            left[cut] = False
        edges, step = (
            np.flatnonzero(np.diff(left, prepend=False)).tolist(),
            tile_shape(self.corrector.spec, sizes, 1)[1],
        )
        runs = zip(edges[::2], edges[1::2], strict=True)
        return [
            (starts, slice(at, min(at + step, end)), slice(None))
            for first, end in runs
            for at in range(first, end, step)
        ]

    def _correct_starts(self, starts: slice, by_rank: Sequence[list[Tile]], team: Team) -> Iterator[np.ndarray]:
        schema, mine = self.corrector.spec.data, by_rank[team.rank]
        summed = [*mine, *self._unclaimed(starts, (tile for its in by_rank for tile in its))[team.rank :: team.size]]
        shape = (2, self.count("init_time", starts), 2, len(schema.leads), *schema.grid)
        sums, held, room = torch.zeros(shape, dtype=torch.float64, device=self.device), [], VALUES_HELD
        for tile, chunks in zip(summed, self.batches(summed), strict=True):
            found = self._contributions(tile, chunks)
            for _, own, _, its_starts in found:
                sums.index_add_(1, its_starts, torch.stack([own.nan_to_num(), ~own.isnan()]).double())
                room -= own.numel()
            held += [found] * (room >= 0)
        total, size = torch.from_numpy(team.total(sums.cpu().numpy())).to(self.device)
        mean, size, again = (total / size).float(), size[:, :1].float(), self.batches(mine[len(held) :])
        for number, tile in enumerate(mine):
            found = held[number] if number < len(held) else self._contributions(tile, next(again))
            calibrated = (
                self.corrector.calibrated(batch, own, raw, mean[at], size[at]) for batch, own, raw, at in found
            )
            yield self.as_tile(tile, calibrated)

    def correct(self, pieces: Sequence[Tile], team: Team) -> Iterator[np.ndarray]:
        """Every rank's `pieces` must be in the order of their starts, so that all ranks meet in the same order."""
        work: dict[tuple[int, int], list[list[Tile]]] = {}
        for rank, its_pieces in enumerate(team.allgather(pieces)):
            for tile in its_pieces:
                first, end, _ = tile[0].indices(self.forecasts.sizes["init_time"])
                work.setdefault((first, end), [[] for _ in range(team.size)])[rank].append(tile)
        for (first, end), by_rank in sorted(work.items()):
            if sum(map(bool, by_rank)) > 1:
                yield from self._correct_starts(slice(first, end), by_rank, team)
            elif by_rank[team.rank]:
                yield from self._correct_starts(slice(first, end), [by_rank[team.rank]], ALONE)


def correct_tiles(
    corrector: Corrector,
    device: torch.device,
    forecasts: xr.Dataset,
    pieces: Iterable[Tile],
    seed: int,
    team: Team = ALONE,
) -> Iterator[np.ndarray]:
    """Each tile's corrected values in turn. All ranks of the `team` must take their own to the end."""
    if seed < 0:
        raise UserError(f"The seed must not be negative, and it is {seed}.")
    pieces = list(pieces)
    if isinstance(corrector, ContextTransformer) and forecasts.sizes["member"] > 1:
        yield from _ContextRunner(corrector, device, forecasts, seed).correct(pieces, team)
        return
    runner = _Runner(corrector, device, forecasts, seed)
    for tile, chunks in zip(pieces, runner.batches(pieces), strict=True):
        yield runner.as_tile(tile, map(corrector, chunks))
