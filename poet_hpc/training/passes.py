"""Running a model over whole ensembles that are spread over ranks: gradients, and validation scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models import LOSSES, Batch, Corrector, Gains, Loss, masked_errors
from poet_hpc.parallel.plan import Planner, Round
from poet_hpc.parallel.world import World
from poet_hpc.shards import ShardSet
from poet_hpc.training.feed import Feed

# Scoring a few leads at a time keeps a large ensemble's memory down.
SCORED_AT_ONCE = 1 << 20
SAMPLED_POINTS = 128


@dataclass(frozen=True)
class StartScores:
    """What is needed to tell whether one model is really better than another."""

    weight: np.ndarray  # (start)
    loss: np.ndarray  # (start): the weighted sum of the training loss, as a fair score
    sampled: np.ndarray  # (start, lead, point): aCRPS at some points; zero where there is no observation

    @property
    def mean_loss(self) -> float:
        return float(self.loss.sum() / self.weight.sum())

    def gains_over(self, other: "StartScores") -> Gains:
        """In the loss. How much it varies from cell to cell is taken from the sampled aCRPS, in proportion."""
        scored = np.count_nonzero(other.sampled, axis=(1, 2)).clip(min=1)
        proportion = other.mean_loss / max(other.sampled.sum() / scored.sum(), 1e-30)
        squares = np.square(proportion * (other.sampled - self.sampled)).sum((1, 2)) / scored
        return Gains(self.weight, other.loss - self.loss, self.weight * squares)


@dataclass(frozen=True)
class Scores:
    """Area-weighted sums over starts, each (lead, latitude, longitude)."""

    members: int
    starts: StartScores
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


def loss_of(model: Corrector, name: str) -> Loss:
    """The paper's form scores single points alone, as did every model of the first design."""
    spec, target = model.spec, model.spec.data.target_field
    all_scales = spec.model.anomaly and spec.design > 1
    return Loss(name, all_scales, target.mean if target.nonnegative and target.mean > 0 else None)


class Passes:
    def __init__(self, shards: ShardSet, world: World, planner: Planner) -> None:
        self.shards, self.world, self.planner = shards, world, planner
        self._area = torch.from_numpy(shards.schema.area_weights()).to(world.device)

    def confirm_reads(self) -> None:
        """Checksums are tested in the background. Every rank waits for its own before anything is saved."""
        self.shards.confirm()
        self.world.team.barrier()

    def _gather(self, outputs: Sequence[Tensor], round_: Round) -> Tensor:
        schema = self.shards.schema
        nothing = self._area.new_empty(0, 1, len(schema.leads), *schema.grid)
        return self.world.ensembles(torch.cat([output.detach() for output in outputs] or [nothing]), round_)

    def _differentiate(self, loss: Loss, ensembles: Tensor, observed: Tensor, scale: float) -> Tensor:
        """Returns `scale` x the loss. Each member's slope takes its place, so a large ensemble is held only once."""

        def value_and_slope(score: Callable[..., Tensor], members: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
            members = members.detach().requires_grad_()
            value = scale * score(members, truth, self._area).sum()
            return value.detach(), torch.autograd.grad(value, members)[0]

        total = of_totals = self._area.new_zeros(())
        if loss.sees_totals(ensembles.shape[2]):
            total, of_totals = value_and_slope(loss.of_totals, ensembles.sum(2, keepdim=True), observed)
        for leads in _lead_slices(ensembles):
            value, slope = value_and_slope(loss.of_leads, ensembles[:, :, leads], observed[:, leads])
            total, ensembles[:, :, leads] = total + value, slope + of_totals
        return total

    def gradients(
        self, model: Corrector, loss: str, rounds: list[Round], feed: Feed, scale: float
    ) -> tuple[Tensor, list[Tensor]]:
        """This rank's part of `scale` x the summed loss, and of its gradient. The ranks' parts add up to the whole."""
        parameters = list(model.parameters())
        total, gradients = self._area.new_zeros(()), [torch.zeros_like(parameter) for parameter in parameters]

        def add_gradients(output: Tensor, slope: Tensor) -> None:
            torch._foreach_add_(gradients, torch.autograd.grad(output, parameters, slope))

        model.is_learning = True
        for round_ in rounds:
            with torch.no_grad():
                outputs = [model(feed.batch()) for _ in range(round_.recomputed)]
            outputs += [model(feed.batch()) for _ in round_.chunks[round_.recomputed :]]
            ensembles, observed = self._gather(outputs, round_), feed.observations()
            del outputs[: round_.recomputed]
            total += self._differentiate(loss_of(model, loss), ensembles, observed, scale) / round_.holders
            if not round_.chunks:
                continue
            by_unit = ensembles.view(-1, round_.chunks[0].members.shape[1], *ensembles.shape[2:])
            slopes = by_unit[round_.first_mine :: round_.holders].split([len(chunk.starts) for chunk in round_.chunks])
            for slope in reversed(slopes[round_.recomputed :]):
                add_gradients(outputs.pop(), slope)
            for slope in slopes[: round_.recomputed]:
                add_gradients(model(feed.batch()), slope)
        model.is_learning = False
        return total, gradients

    @torch.no_grad()
    def validate(
        self, model: Corrector, members: int, forecast: Callable[[Batch], Tensor] | None = None, split: str = "valid"
    ) -> Scores:
        """Score the model, or another `forecast` of its batches, on the first `members` of a split's starts."""
        schema, device, starts = self.shards.schema, self.world.device, self.shards.splits[split]
        rounds, loss = self.planner.rounds(starts, np.arange(members)), loss_of(model, "acrps")
        points = torch.tensor(np.random.default_rng(0).permutation(schema.points)[:SAMPLED_POINTS], device=device)
        sums = torch.zeros(len(schema.leads), 5, *schema.grid, dtype=torch.float64, device=device)
        losses, sampled = sums.new_zeros(len(starts)), sums.new_zeros(len(starts), len(schema.leads), len(points))
        with Feed(self.shards, model, device, [(round_, [model.spec.seed]) for round_ in rounds], twice=False) as feed:
            for round_ in rounds:
                ensembles = self._gather([(forecast or model)(feed.batch()) for _ in round_.chunks], round_)
                observed = feed.observations()
                if round_.first_mine:  # every holder has the ensembles; one scores them
                    continue
                cases = torch.tensor(np.searchsorted(starts, round_.cases.starts), device=device)
                if loss.sees_totals(ensembles.shape[2]):
                    losses.index_add_(
                        0, cases, loss.of_totals(ensembles.sum(2, keepdim=True), observed, self._area).double()
                    )
                for leads in _lead_slices(ensembles):
                    scored, places = (
                        (ensembles[:, :, leads], observed[:, leads], self._area),
                        round_.cases.leads[:, leads],
                    )
                    losses.index_add_(0, cases, loss.of_leads(*scored).double())
                    errors, weights = masked_errors(*scored)
                    mean, acrps, lead = errors.mean(0), LOSSES["acrps"](errors), torch.tensor(places, device=device)
                    variance = (errors - mean).square_().sum(0) / (members - 1)
                    statistics = torch.stack([torch.ones_like(mean), acrps, mean, mean**2, variance], dim=2)
                    sums.index_add_(0, lead.flatten(), (statistics * weights[:, :, None]).flatten(0, 1).double())
                    sampled[cases[:, None], lead] = acrps.flatten(2)[:, :, points].double()
        maps, *by_start = (self.world.total(its).cpu().numpy() for its in (sums, losses, sampled))
        weights_by_start = self.shards.observed_weight[starts].sum(1)
        return Scores(members, StartScores(weights_by_start, *by_start), *maps.swapaxes(0, 1))
