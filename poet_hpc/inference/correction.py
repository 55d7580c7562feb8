"""Running a model over tiles of an opened forecast."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
import xarray as xr

from poet_hpc.errors import UserError
from poet_hpc.fields.forecast_arrays import periods_of, stacked_fields
from poet_hpc.inference.tiles import Tile
from poet_hpc.models import Corrector
from poet_hpc.parallel import devices, hardware
from poet_hpc.parallel.prefetch import Prefetcher


def correct_tiles(
    corrector: Corrector, device: torch.device, forecasts: xr.Dataset, pieces: Iterable[Tile], seed: int
) -> Iterator[np.ndarray]:
    """Each tile's corrected values in turn, reading the next while one is computed."""
    if seed < 0:
        raise UserError(f"The seed must not be negative, and it is {seed}.")

    def read(tile: Tile) -> tuple[xr.Dataset, np.ndarray, slice]:
        part = forecasts.isel(init_time=tile[0], member=tile[1], lead=tile[2])
        return part, stacked_fields(part, corrector.spec.data.names), tile[2]

    with Prefetcher((partial(read, tile) for tile in pieces), 1, partial(devices.make_current, device)) as ahead:
        for part, values, leads in ahead:
            yield _correct(
                corrector,
                device,
                part,
                torch.from_numpy(values),
                np.arange(len(corrector.spec.data.leads))[leads],
                seed,
            )


@torch.inference_mode()
def _correct(
    corrector: Corrector, device: torch.device, part: xr.Dataset, values: torch.Tensor, leads: np.ndarray, seed: int
) -> np.ndarray:
    coupled = corrector.spec.model.traits.mixes_members
    starts, members = values.shape[:2]
    ids, periods, times = part.member.values, periods_of(part), part.init_time.values
    if coupled:
        start, lead = np.indices((starts, len(leads))).reshape(2, -1)
        units = values.transpose(1, 2).flatten(0, 1)[:, :, None]
        facts = times[start], periods[start, lead, None], np.tile(ids, (len(start), 1)), leads[lead, None]
    else:
        start, member = np.indices((starts, members)).reshape(2, -1)
        units = values.flatten(0, 1)[:, None]
        facts = times[start], periods[start], ids[member, None], np.tile(leads, (len(start), 1))

    size = hardware.units_per_chunk(device, units.shape[1] * units.shape[2] * corrector.spec.data.points)
    outputs = []
    for first in range(0, len(units), size):
        chunk = slice(first, first + size)
        batch = corrector.make_batch(units[chunk], *(fact[chunk] for fact in facts), [seed])  # type: ignore[call-arg,arg-type]
        outputs.append(corrector(batch.to(device)))
    corrected = torch.cat(outputs).unflatten(0, (starts, -1))
    return (corrected[:, :, :, 0].transpose(1, 2) if coupled else corrected[:, :, 0]).cpu().numpy()
