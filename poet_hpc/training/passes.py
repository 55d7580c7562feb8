"""Running a model over whole ensembles that are spread over ranks: gradients, and validation scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models import LOSSES, Batch, Corrector, masked_errors, summed_loss
from poet_hpc.parallel.plan import Planner, Round
from poet_hpc.parallel.world import World
from poet_hpc.shards import ShardSet
from poet_hpc.training.feed import Feed

# Scoring sorts the members; doing so a few leads at a time keeps a large ensemble's memory down.
SCORED_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Scores:
    """Area-weighted sums over starts, each (lead, latitude, longitude)."""

    members: int
    weight: np.ndarray
    acrps: np.ndarray
    error: np.ndarray
    squared_error: np.ndarray
    variance: np.ndarray

    def metrics(self, leads: slice = slice(None)) -> dict[str, float]:
        weight = self.weight[leads].sum() or np.nan
        acrps, mse, variance = (sums[leads].sum() / weight for sums in (self.acrps, self.squared_error, self.variance))
        ratio = np.sqrt((self.members + 1) / self.members * variance / (mse or np.nan))
        return {
            "acrps": float(acrps),
            "rmse": float(mse**0.5),
            "spread": float(variance**0.5),
            "spread_error": float(ratio),
        }


def _lead_slices(ensembles: Tensor) -> list[slice]:
    step = max(1, SCORED_AT_ONCE // ensembles[:, :, 0].numel())
    return [slice(first, first + step) for first in range(0, ensembles.shape[2], step)]


class Passes:
    def __init__(self, shards: ShardSet, world: World, planner: Planner) -> None:
        self.shards, self.world, self.planner = shards, world, planner
        self._area = torch.from_numpy(shards.schema.area_weights()).to(world.device)

    def _gather(self, outputs: Sequence[Tensor], round_: Round) -> Tensor:
        schema = self.shards.schema
        nothing = self._area.new_empty(0, 1, len(schema.leads), *schema.grid)
        return self.world.ensembles(torch.cat([output.detach() for output in outputs] or [nothing]), round_)

    def gradients(
        self, model: Corrector, loss: str, rounds: list[Round], feed: Feed, scale: float
    ) -> tuple[Tensor, list[Tensor]]:
        """This rank's part of `scale` x the summed loss, and of its gradient. The ranks' parts add up to the whole."""
        parameters = list(model.parameters())
        total, gradients = self._area.new_zeros(()), [torch.zeros_like(parameter) for parameter in parameters]

        def add_gradients(output: Tensor, slope: Tensor) -> None:
            torch._foreach_add_(gradients, torch.autograd.grad(output, parameters, slope))

        for round_ in rounds:
            with torch.no_grad():
                outputs = [model(feed.batch()) for _ in range(round_.recomputed)]
            outputs += [model(feed.batch()) for _ in round_.chunks[round_.recomputed :]]
            ensembles, observed = self._gather(outputs, round_), feed.observations()
            del outputs[: round_.recomputed]
            for leads in _lead_slices(ensembles):
                members = ensembles[:, :, leads].detach().requires_grad_()
                value = scale * summed_loss(loss, members, observed[:, leads], self._area)
                # Each member's slope takes its place, so that a large ensemble is held only once.
                ensembles[:, :, leads] = torch.autograd.grad(value, members)[0]
                total += value.detach() / round_.holders
            if not round_.chunks:
                continue
            by_unit = ensembles.view(-1, round_.chunks[0].members.shape[1], *ensembles.shape[2:])
            slopes = by_unit[round_.first_mine :: round_.holders].split([len(chunk.starts) for chunk in round_.chunks])
            for slope in reversed(slopes[round_.recomputed :]):
                add_gradients(outputs.pop(), slope)
            for slope in slopes[: round_.recomputed]:
                add_gradients(model(feed.batch()), slope)
        return total, gradients

    @torch.no_grad()
    def validate(
        self, model: Corrector, members: int, forecast: Callable[[Batch], Tensor] | None = None, split: str = "valid"
    ) -> Scores:
        """Score the model, or another `forecast` of its batches, on the first `members` of a split's starts."""
        schema, device = self.shards.schema, self.world.device
        rounds = self.planner.rounds(self.shards.splits[split], np.arange(members))
        sums = torch.zeros(len(schema.leads), 5, *schema.grid, dtype=torch.float64, device=device)
        with Feed(self.shards, model, device, [(round_, [model.spec.seed]) for round_ in rounds], twice=False) as feed:
            for round_ in rounds:
                ensembles = self._gather([(forecast or model)(feed.batch()) for _ in round_.chunks], round_)
                observed = feed.observations()
                if round_.first_mine:  # every holder has the ensembles; one scores them
                    continue
                for leads in _lead_slices(ensembles):
                    errors, weights = masked_errors(ensembles[:, :, leads], observed[:, leads], self._area)
                    mean = errors.mean(-1)
                    statistics = [torch.ones_like(mean), LOSSES["acrps"](errors), mean, mean**2, errors.var(-1)]
                    weighted = (torch.stack(statistics, dim=2) * weights[:, :, None]).flatten(0, 1).double()
                    sums.index_add_(0, torch.tensor(round_.cases.leads[:, leads].ravel(), device=device), weighted)
        return Scores(members, *self.world.total(sums).cpu().numpy().swapaxes(0, 1))
