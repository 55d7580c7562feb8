"""Running a model over whole ensembles that are spread over ranks: gradients, and validation scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models import LOSSES, Batch, Corrector, Loss, ModelSpec, masked_errors
from poet_hpc.parallel.mpi import share
from poet_hpc.parallel.plan import Planner, Round
from poet_hpc.parallel.world import World
from poet_hpc.shards import ShardSet
from poet_hpc.training.feed import Feed

# Scoring a few leads at a time keeps a large ensemble's memory down.
CPU_SCORED_AT_ONCE = 1 << 18
GPU_SCORED_AT_ONCE = 1 << 23


@dataclass(frozen=True)
class Scores:
    """Weighted sums: of the training loss as a fair score for each start, and of the others as (lead, *places)."""

    members: int
    start_weights: np.ndarray
    start_losses: np.ndarray
    weight: np.ndarray
    acrps: np.ndarray
    error: np.ndarray
    squared_error: np.ndarray
    variance: np.ndarray

    @property
    def mean_loss(self) -> float:
        return float(self.start_losses.sum() / self.start_weights.sum())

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


def _own_leads(ensembles: Tensor, round_: Round) -> list[slice]:
    """The leads that this rank scores, a few at a time. Every holder has the ensembles, so they share the work."""
    own = share(ensembles.shape[2], round_.first_mine, round_.holders)
    at_once = CPU_SCORED_AT_ONCE if ensembles.is_cpu else GPU_SCORED_AT_ONCE
    step = max(1, at_once // ensembles[:, :, 0].numel())
    return [slice(first, min(first + step, own[-1] + 1)) for first in own[::step]]


def _scores_totals(loss: Loss, ensembles: Tensor, round_: Round) -> bool:
    """The last holder does, since no other has fewer leads."""
    return loss.sees_totals(ensembles.shape[2]) and round_.first_mine == round_.holders - 1


class Passes:
    def __init__(self, shards: ShardSet, world: World, planner: Planner, spec: ModelSpec, loss: str) -> None:
        self.shards = shards
        self.world = world
        self.planner = planner
        self._draws = spec.training_draws
        self._loss = Loss(loss, spec).to(world.device)
        self._fair_loss = self._loss if loss == "acrps" else Loss("acrps", spec).to(world.device)

    def confirm_reads(self) -> None:
        """Checksums are tested in the background. Every rank waits for its own before anything is saved."""
        self.shards.confirm()
        self.world.team.barrier()

    def _gather(self, outputs: Sequence[Tensor], round_: Round) -> Tensor:
        """Whole ensembles, as (case, member x draw, lead, place)."""
        schema = self.shards.schema
        nothing = self._loss.area.new_empty(0, self._draws, len(schema.leads), *schema.places.shape)
        own = torch.cat([output.detach() for output in outputs] or [nothing])
        return self.world.ensembles(own.flatten(-2).unflatten(1, (-1, self._draws)), round_).flatten(1, 2)

    def _differentiate(self, ensembles: Tensor, observed: Tensor, scale: float, round_: Round) -> Tensor:
        """Returns this rank's part of `scale` x the loss.

        Each member's gradient takes its place, so a large ensemble is held only once.
        """

        def value_and_gradient(score: Callable[..., Tensor], members: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
            members = members.detach().requires_grad_()
            value = scale * score(members, truth).sum()
            return value.detach(), torch.autograd.grad(value, members)[0]

        total = of_totals = ensembles.new_zeros(())
        if _scores_totals(self._loss, ensembles, round_):
            total, of_totals = value_and_gradient(self._loss.of_totals, ensembles.sum(2, keepdim=True), observed)
        own = _own_leads(ensembles, round_)
        for leads in own:
            value, gradient = value_and_gradient(self._loss.of_leads, ensembles[:, :, leads], observed[:, leads])
            total = total + value
            ensembles[:, :, leads] = gradient
        first, end = (own[0].start, own[-1].stop) if own else (0, 0)
        ensembles[:, :, :first].zero_()
        ensembles[:, :, end:].zero_()
        self.world.total_of_holders(ensembles.add_(of_totals), round_)
        return total

    def gradients(self, model: Corrector, rounds: list[Round], feed: Feed, scale: float) -> tuple[Tensor, list[Tensor]]:
        """This rank's part of `scale` x the summed loss, and of its gradient. The ranks' parts add up to the whole."""
        weights = list(model.parameters())
        total = self._loss.area.new_zeros(())
        gradients: list[Tensor] = []

        def add_gradients(output: Tensor, of_output: Tensor) -> None:
            # Not `backward`: ZeRO 2 would reduce each chunk's gradient at once, and ranks have unequal numbers.
            more = torch.autograd.grad(output, weights, of_output, materialize_grads=True)
            gradients[:] = map(torch.add, gradients, more) if gradients else more

        model.train()
        for round_ in rounds:
            with torch.no_grad():
                outputs = [model(feed.batch()) for _ in range(round_.recomputed)]
            outputs += [model(feed.batch()) for _ in round_.chunks[round_.recomputed :]]
            ensembles = self._gather(outputs, round_)
            observed = feed.observations().flatten(-2)
            del outputs[: round_.recomputed]
            total += self._differentiate(ensembles, observed, scale, round_)
            if not round_.chunks:
                continue
            of_sample = (round_.chunks[0].members.shape[1] * self._draws, ensembles.shape[2])
            by_sample = ensembles.view(-1, *of_sample, *self.shards.schema.places.shape)
            mine = by_sample[round_.first_mine :: round_.holders].split([len(chunk.starts) for chunk in round_.chunks])
            for gradient in reversed(mine[round_.recomputed :]):
                add_gradients(outputs.pop(), gradient)
            for gradient in mine[: round_.recomputed]:
                add_gradients(model(feed.batch()), gradient)
        model.eval()
        return total, gradients or [torch.zeros_like(weight) for weight in weights]

    @torch.no_grad()
    def validate(
        self, model: Corrector, members: int, forecast: Callable[[Batch], Tensor] | None = None, split: str = "valid"
    ) -> Scores:
        """Score the model, or another `forecast` of its batches, on the first `members` of a split's starts."""
        starts = self.shards.splits[split]
        schema = self.shards.schema
        sums, losses = (self.world.total(part).cpu().numpy() for part in self.sums(model, members, forecast, starts))
        maps = sums.swapaxes(0, 1).reshape(-1, len(schema.leads), *schema.places.shape)
        return Scores(members * self._draws, self.shards.observed_weight[starts].sum(1), losses, *maps)

    def sums(
        self, model: Corrector, members: int, forecast: Callable[[Batch], Tensor] | None, starts: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """This rank's part of the statistics (lead, statistic, place), and of each start's loss."""
        schema, device, loss = self.shards.schema, self.world.device, self._fair_loss
        rounds = self.planner.rounds(starts, np.arange(members))
        sums = torch.zeros(len(schema.leads), 5, schema.places.count, dtype=torch.float64, device=device)
        losses = sums.new_zeros(len(starts))
        with Feed(self.shards, model, device, [(round_, [model.spec.seed]) for round_ in rounds], twice=False) as feed:
            for round_ in rounds:
                ensembles = self._gather([(forecast or model)(feed.batch()) for _ in round_.chunks], round_)
                observed = feed.observations().flatten(-2)
                cases = torch.tensor(np.searchsorted(starts, round_.cases.starts), device=device)
                if _scores_totals(loss, ensembles, round_):
                    losses.index_add_(0, cases, loss.of_totals(ensembles.sum(2, keepdim=True), observed).double())
                for leads in _own_leads(ensembles, round_):
                    losses.index_add_(0, cases, loss.of_leads(ensembles[:, :, leads], observed[:, leads]).double())
                    errors, weights = masked_errors(ensembles[:, :, leads], observed[:, leads], loss.area)
                    mean = errors.mean(0)
                    acrps = LOSSES["acrps"](errors)
                    variance = (errors - mean).square_().sum(0) / max(len(errors) - 1, 1)
                    variance *= (errors != errors[0]).any(0)  # rounding must not give a single forecast a spread
                    statistics = torch.stack([torch.ones_like(mean), acrps, mean, mean**2, variance], dim=2)
                    rows = torch.tensor(round_.cases.leads[:, leads], device=device).flatten()
                    sums.index_add_(0, rows, (statistics * weights[:, :, None]).flatten(0, 1).double())
        return sums, losses
