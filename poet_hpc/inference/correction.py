"""Running a model over tiles of an opened forecast."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from poet_hpc.errors import UserError
from poet_hpc.fields.contract import Schema
from poet_hpc.fields.forecast_arrays import grid_of, periods_of, stacked_fields
from poet_hpc.fields.regridding import picking
from poet_hpc.inference.tiles import VALUES_IN_TILE, Tile, tile_shape, tiles
from poet_hpc.models import Batch, ContextTransformer, Corrector
from poet_hpc.parallel import hardware
from poet_hpc.parallel.mpi import ALONE, Team
from poet_hpc.parallel.prefetch import Prefetcher

Chunks = list[tuple[Tile, Batch]]  # each with its place in the tile


def of_draws(members: slice, draws: int) -> slice:
    """The corrected members that come from some raw ones."""
    return slice((members.start or 0) * draws, members.stop and members.stop * draws)


class Padding:
    """A forecast with a smaller area than the model's is padded with NaN, corrected, and cropped again."""

    def __init__(self, forecasts: xr.Dataset, contract: Schema) -> None:
        points = picking(contract.forecast_places.grid, grid_of(forecasts))
        assert points is not None, "a forecast is opened on points of the model"
        self._contract = contract
        self._index: tuple[Any, ...] = (..., *np.ix_(points.latitude, points.longitude))
        self._is_whole = grid_of(forecasts).shape == contract.grid

    def read(self, part: xr.Dataset) -> np.ndarray:
        """The fields, as (start, member, lead, field, latitude, longitude)."""
        values = stacked_fields(part, self._contract.names)
        if self._is_whole:
            return values
        whole = np.full((*values.shape[:-2], *self._contract.grid), np.nan, np.float32)
        whole[self._index] = values
        return whole

    def cropped(self, values: np.ndarray) -> np.ndarray:
        return values if self._is_whole else values[self._index]


class _Runner:
    def __init__(self, corrector: Corrector, device: torch.device, forecasts: xr.Dataset, seed: int, draws: int):
        self.corrector = corrector
        self.device = device
        self.forecasts = forecasts
        self.seed = seed
        self.draws = draws
        self.schema = corrector.spec.data
        self._padding = Padding(forecasts, self.schema)

    def part(self, tile: Tile) -> xr.Dataset:
        return self.forecasts.isel(init_time=tile[0], member=tile[1], lead=tile[2])

    def batch(self, part: xr.Dataset, fields: Tensor) -> Batch:
        times = part["init_time"].values
        leads = np.searchsorted(self.schema.leads, part["lead"].values)
        ids, leads = (np.tile(row, (len(times), 1)) for row in (part["member"].values, leads))
        return self.corrector.make_batch(fields, times, periods_of(part), ids, leads, [self.seed], self.draws)

    def _read(self, tile: Tile) -> Chunks:
        """The tile in chunks of the size that suits the device."""
        part = self.part(tile)
        fields = torch.from_numpy(self._padding.read(part))
        images = hardware.samples_per_chunk(self.device, max(self.schema.points, self.schema.places.count))
        shape = tile_shape(self.corrector.spec, fields.shape, images=images)
        return [
            (cut, self.batch(part.isel(init_time=cut[0], member=cut[1], lead=cut[2]), fields[cut]))
            for cut in tiles(fields.shape[:3], shape)
        ]

    @torch.inference_mode()
    def _computed(self, tile: Tile, chunks: Chunks, compute: Callable[[Batch], Tensor]) -> Tensor:
        """(init_time, member x draw, lead, ...), from what `compute` gives for each chunk."""
        starts, members, leads = self.part(tile)[self.schema.target].shape[:3]
        whole = None
        for cut, batch in chunks:
            output = compute(batch.to(self.device))
            if whole is None:
                whole = output.new_empty(starts, members * self.draws, leads, *output.shape[3:])
            whole[cut[0], of_draws(cut[1], self.draws), cut[2]] = output
        assert whole is not None
        return whole

    def each(self, pieces: Sequence[Tile], compute: Callable[[Batch], Tensor]) -> Iterator[np.ndarray]:
        """Each tile's output in turn, reading the next tile while one is computed."""
        reads = (partial(self._read, tile) for tile in pieces)
        with Prefetcher(reads, 1, partial(hardware.make_current, self.device)) as ahead:
            for tile, chunks in zip(pieces, ahead, strict=True):
                yield self._computed(tile, chunks, compute).cpu().numpy()

    def correct(self, pieces: Sequence[Tile], team: Team) -> Iterator[np.ndarray]:
        return map(self._padding.cropped, self.each(pieces, self.corrector))


class _ContextRunner(_Runner):
    """The ranks share out the network's work by member, and then show each other what their members contribute."""

    corrector: ContextTransformer

    def _unclaimed(self, starts: slice, claimed: Iterable[Tile]) -> list[Tile]:
        """Members that no rank has to correct, as after a kill. The ensemble needs them all the same."""
        left = np.ones(self.forecasts.sizes["member"], bool)
        for tile in claimed:
            left[tile[1]] = False
        return [(starts, slice(member, member + 1), slice(None)) for member in np.flatnonzero(left).tolist()]

    @torch.inference_mode()
    def _correct_starts(self, starts: slice, by_rank: Sequence[list[Tile]], team: Team) -> list[np.ndarray]:
        mine = by_rank[team.rank]
        unclaimed = self._unclaimed(starts, (tile for pieces in by_rank for tile in pieces))[team.rank :: team.size]
        members = [of_draws(tile[1], self.draws) for tile in [*mine, *unclaimed]]
        own = list(self.each([*mine, *unclaimed], self.corrector.contribution))
        one_member = self.part((starts, slice(1), slice(None)))
        count = one_member.sizes["init_time"]
        size = self.forecasts.sizes["member"] * self.draws
        step = max(1, VALUES_IN_TILE // (count * size * self.schema.places.count))
        for first in range(0, len(self.schema.leads), step):
            leads = slice(first, first + step)
            part = one_member.isel(lead=leads)
            shape = (count, size, part.sizes["lead"], self.corrector.CONTRIBUTIONS, *self.schema.places.shape)
            ensembles = np.zeros(shape, np.float32)
            for cut, contributions in zip(members, own, strict=True):
                ensembles[:, cut] = contributions[:, :, leads]
            of_starts = self.batch(part, torch.zeros(count, 1)).to(self.device)
            whole = torch.from_numpy(team.total(ensembles)).to(self.device)
            corrected = self.corrector.calibrated(of_starts, whole).cpu().numpy()
            for cut, contributions in zip(members, own, strict=True):
                contributions[:, :, leads, 0] = corrected[:, cut]  # in place of what is no longer needed
        return [contributions[:, :, :, 0] for contributions in own[: len(mine)]]

    def correct(self, pieces: Sequence[Tile], team: Team) -> Iterator[np.ndarray]:
        """Every rank's `pieces` must be in the order of their starts, so that all ranks meet in the same order."""
        work: dict[tuple[int, int], list[list[Tile]]] = {}
        for rank, of_rank in enumerate(team.allgather(pieces)):
            for tile in of_rank:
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
    draws: int = 1,
    team: Team = ALONE,
) -> Iterator[np.ndarray]:
    """Each tile's corrected values in turn. All ranks of the `team` must take their own to the end."""
    if seed < 0:
        raise UserError(f"The seed must not be negative, and it is {seed}.")
    is_ensemble = isinstance(corrector, ContextTransformer) and forecasts.sizes["member"] * draws > 1
    runner = (_ContextRunner if is_ensemble else _Runner)(corrector, device, forecasts, seed, draws)
    return runner.correct(list(pieces), team)
