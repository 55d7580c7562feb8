"""What every kind of model has: a description of itself, the way its input is built, and the target's bounds."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.models.batch import Batch
from poet_hpc.models.spec import ModelSpec
from poet_hpc.models.statistics.bounds import within_bounds
from poet_hpc.models.statistics.calendar import annual_waves
from poet_hpc.models.statistics.insolation import insolation
from poet_hpc.models.statistics.noise import draw_white


class Corrector(nn.Module):
    """Maps a Batch to the corrected target (unit, member, lead, latitude, longitude), in float32 and physical units."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        self.knots = 0  # the random numbers that a member needs at each lead
        self.is_learning = False  # whether the starts at hand are those that gradients are taken on

    def draw_noise(self, seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray) -> np.ndarray:
        return draw_white(seed, init_times, member_ids, (len(self.spec.data.leads), self.knots))

    def make_batch(
        self,
        fields: Tensor,
        init_times: np.ndarray,
        periods: np.ndarray,
        member_ids: np.ndarray,
        leads: np.ndarray,
        noise_seed: Sequence[int],
    ) -> Batch:
        """The one feature builder of training and prediction. It runs on the host, and all arguments are by unit."""
        schema, calendar = self.spec.data, self.spec.calendar
        return Batch(
            fields=fields,
            leads=torch.tensor(leads),
            terms=torch.tensor(calendar.terms(init_times), dtype=torch.float32),
            years_beyond=torch.tensor(calendar.years_beyond(init_times), dtype=torch.float32),
            season=torch.tensor(annual_waves(init_times, 1), dtype=torch.float32),
            insolation=torch.from_numpy(insolation(periods, schema.latitude, schema.longitude)),
            noise=torch.from_numpy(self.draw_noise(noise_seed, init_times, member_ids)),
        )

    def raw(self, batch: Batch) -> Tensor:
        return batch.fields[:, :, :, self.spec.data.target_index]

    def correct(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def finished(self, corrected: Tensor, missing: Tensor) -> Tensor:
        """Within the bounds, which rounding alone could break, and missing where the raw member is."""
        return torch.where(missing, torch.nan, within_bounds(corrected, self.spec.data.target_field))

    def forward(self, batch: Batch) -> Tensor:
        return self.finished(self.correct(batch), self.raw(batch).isnan())
