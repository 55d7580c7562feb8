"""Random fields at several scales. Each member's are drawn from a key of its own, so members stay independent."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from poet_hpc.fields.places import Places

SCALE_RATIO = 2.5
FIRST_SPACING = 1.2  # in places
FORMER_SPACING = 2.0  # of format version 2
TIE_SPACING = 4.0
LEARNING_RATE_FACTOR = 10.0  # Adam moves every weight at about one speed, and these few have far to go

# SplitMix64 (Steele et al., 2014), with its constants as signed integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


def _mixed(state: Tensor) -> Tensor:
    def shifted(bits: Tensor, count: int) -> Tensor:
        return (bits >> count).bitwise_and_(2 ** (64 - count) - 1)

    for count, factor in _ROUNDS:
        state = shifted(state, count).bitwise_xor_(state).mul_(factor)
    return shifted(state, 31).bitwise_xor_(state)


def noise_keys(seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray, draws: int) -> Tensor:
    """(sample, member x draw) keys, each of which depends only on the seed, the start, the member's id and the draw."""
    keys = torch.tensor(np.random.SeedSequence(seed).generate_state(1, np.uint64).view(np.int64))
    seconds = init_times.astype("datetime64[s]").astype(np.int64)
    for part in (seconds[:, None, None], member_ids[:, :, None], np.arange(draws)):
        keys = _mixed(keys + torch.tensor(part, dtype=torch.int64) * _INCREMENT)
    return keys.flatten(1)


def white_noise(keys: Tensor, shape: Sequence[int]) -> Tensor:
    """Standard normal numbers (*keys.shape, *shape). Each follows from its key and its position, on any device."""
    count = math.prod(shape)
    if not count:
        return torch.zeros(*keys.shape, *shape, device=keys.device)
    counters = torch.arange(1, (count + 1) // 2 + 1, device=keys.device)
    bits = _mixed(keys[..., None] + counters * _INCREMENT).view(torch.int32)[..., :count]
    uniform = (bits >> 8).float().add_(0.5).div_(2**23)  # strictly between -1 and 1
    return uniform.erfinv_().mul_(math.sqrt(2)).unflatten(-1, shape)


def standard_normal(shape: Sequence[int], key: int | np.ndarray) -> Tensor:
    """With an array of keys, that is the first axis."""
    return white_noise(torch.tensor(key), shape)


def host_noise(
    seed: Sequence[int], init_times: np.ndarray, member_ids: np.ndarray, draws: int, shape: Sequence[int]
) -> Tensor:
    """The same by NumPy's generator, as the paper's form and the models of earlier formats draw it."""
    white = np.empty((*member_ids.shape, draws, *shape), np.float32)
    seconds = init_times.astype("datetime64[s]").astype(np.int64).tolist()
    for sample, member in np.ndindex(member_ids.shape) if white.size else ():
        random = np.random.default_rng([seconds[sample] % 2**64, int(member_ids[sample, member]) % 2**64, *seed])
        random.standard_normal(dtype=np.float32, out=white[sample, member])
    return torch.from_numpy(white).flatten(1, 2)


class SmoothField(nn.Module):
    """Turns (..., knots) of white noise into (..., *places) with unit variance; white if `spacing` is 1."""

    rows: Tensor
    columns: Tensor

    def __init__(self, places: Places, spacing: float) -> None:
        super().__init__()
        self._is_white = spacing == 1
        self._shape = places.shape
        if not self._is_white:
            for name, kernel in zip(("rows", "columns"), places.kernels(spacing), strict=True):
                of_unit_variance = kernel / np.linalg.norm(kernel, axis=1, keepdims=True)
                self.register_buffer(name, torch.tensor(of_unit_variance).float(), persistent=False)
            self._shape = self.rows.shape[1], self.columns.shape[1]
        self.knots = math.prod(self._shape)

    def forward(self, white: Tensor) -> Tensor:
        white = white.unflatten(-1, self._shape)
        return white if self._is_white else self.rows @ (white @ self.columns.T)


def over_leads(correlation: Tensor, leads: int) -> Tensor:
    """The (..., lead, lead) matrices that give white noise the correlation c^|i - j| between leads i and j."""
    steps = torch.arange(leads, device=correlation.device)
    lag = steps[:, None] - steps
    correlation = correlation[..., None, None]
    fresh = torch.where(steps > 0, (1 - correlation**2).clamp(min=1e-6).sqrt(), 1.0)
    return torch.where(lag >= 0, correlation ** lag.clamp(min=0), 0.0) * fresh


class CorrelatedNoise(nn.Module):
    """A field of unit variance: the sum of one for each scale, from single places up to the whole area."""

    shares: Tensor  # (scale); their squares add up to one
    lead_correlation: Tensor

    def __init__(self, places: Places, design: int) -> None:
        super().__init__()
        first = FIRST_SPACING if design > 2 else FORMER_SPACING
        scales = [SmoothField(places, 1)]
        while scales[-1].knots > 1:
            scales.append(SmoothField(places, first * SCALE_RATIO ** (len(scales) - 1)))
        self.scales = nn.ModuleList(scales)
        self.knots_by_scale = [scale.knots for scale in scales]
        self.knots = sum(self.knots_by_scale)
        self.register_buffer("shares", torch.zeros(len(scales)))
        self.register_buffer("lead_correlation", torch.zeros(()))
        # What training adds to each scale's share, and to its correlation between leads.
        self.changes = nn.Parameter(torch.zeros(2, len(scales)))

    def by_scale(self, white: Tensor, leads: Tensor, factors: Tensor, memory: Tensor) -> list[Tensor]:
        """Each scale's field times its factor, as (sample, member, lead, *places) at the `leads` (sample, lead)."""
        correlation = torch.tanh(self.lead_correlation.atanh() + LEARNING_RATE_FACTOR * memory)
        mixings = (factors[:, None, None] * over_leads(correlation, white.shape[2]))[:, leads[:, None]]
        parts = white.split(self.knots_by_scale, dim=-1)
        return [scale(mixing @ part) for scale, mixing, part in zip(self.scales, mixings, parts, strict=True)]

    def forward(self, white: Tensor, leads: Tensor) -> Tensor:
        """`white` is (sample, member, every lead, knot)."""
        of_shares, memory = self.changes
        shares = nn.functional.normalize(self.shares + LEARNING_RATE_FACTOR * of_shares, dim=0)
        first, *others = self.by_scale(white, leads, shares, memory)
        return sum(others, first)
