"""What each baseline has beyond the two climates."""

import numpy as np
import torch
from torch import Tensor

from poet_hpc.models.baselines import MAPPING_KNOTS, SCALING_MARGIN, scaled
from poet_hpc.models.climate import AnomalyCorrector
from poet_hpc.models.fitting.climate import Climatologies, deviation_of
from poet_hpc.models.fitting.climatology import nearby_leads
from poet_hpc.models.fitting.context import Calibration
from poet_hpc.models.fitting.data import Starts, Summary, TrainingData
from poet_hpc.models.fitting.trial import POOLINGS, Sums, Trial, crps_by_start, observed_anomalies

POOLING_STARTS = POOLINGS[1]  # for `qm`: a cell's own distribution counts as much as its lead's after so many
NORMAL_CASES = 20  # and the lead's as much as a normal one


def fit_scaling(sample: Climatologies, is_amount: bool) -> dict[str, Tensor]:
    """An amount is always scaled. Another bounded variable is shifted, unless scaling clearly gains."""
    span = sample.span
    known = ~sample.observed.isnan()
    if not is_amount:
        shifted = (sample.members + sample.observed_mean - sample.mean).clamp(0, span.end)
        forms = shifted, scaled(span, sample.members, sample.mean, sample.observed_mean)
        scaling = sample.sampler.evidence.choose(
            "scaling", 0, [1], lambda form: crps_by_start(forms[form], sample.observed, sample.sampler.area)
        )
        return {"scaling": torch.tensor(scaling)}
    # One threshold for all places, under which the forecast falls as often as the observations are dry.
    relative = sample.members / span.inside(sample.mean, SCALING_MARGIN)
    values = relative[known.expand_as(relative)].cpu().numpy()
    dry_share = float((sample.observed[known] == 0).float().mean())
    drizzle = np.quantile(values, dry_share) if dry_share > 0 else 0.0
    state = {"scaling": torch.ones(()), "largest": sample.members.nan_to_num().max()}
    if left := (values - drizzle).clip(min=0).mean():
        state |= {"drizzle": torch.tensor(drizzle), "intensity": torch.tensor(values.mean() / left)}
    return state


def _anomalies(model: AnomalyCorrector, block: Starts) -> tuple[Tensor, Tensor]:
    chunks = [model.anomalies(batch, model.white_noise(batch)) for batch in block.batches(model)]
    return torch.cat([raw.values for raw in chunks], dim=1), observed_anomalies(model, block, chunks[0].observed)


def _sums(model: AnomalyCorrector, data: TrainingData) -> Tensor:
    return data.stream(lambda block: Summary(sums=[Sums.of_each(*_anomalies(model, block)).sum(0)])).sums[0]


def fit_moments(model: AnomalyCorrector, data: TrainingData, trial: Trial, calibration: Calibration) -> Tensor:
    sums, _ = trial.at_all_places(_sums(model, data), data)
    return torch.stack(calibration.solve(sums.moments(data.sampler.whole_area, calibration.pooling)), dim=1)


def _normal_scores(below: Tensor, count: Tensor) -> Tensor:
    """Of the knots, from how many values lie `below` each (knot, lead, *places); pooled in a short record."""
    nearby = nearby_leads(len(count)).float()
    knots = torch.tensor(MAPPING_KNOTS)[:, None]
    cases = nearby @ count.sum((1, 2))
    of_lead = (below.sum((2, 3)) @ nearby.T + NORMAL_CASES * torch.special.ndtr(knots)) / (cases + NORMAL_CASES)
    share = (below + POOLING_STARTS * of_lead[..., None, None]) / (count + POOLING_STARTS)
    return (
        (torch.special.ndtri(share.clamp(1e-6, 1 - 1e-6)) + 1e-3 * knots[..., None, None]).movedim(0, -1).contiguous()
    )


def fit_mapping(model: AnomalyCorrector, data: TrainingData, trial: Trial) -> dict[str, Tensor]:
    """Each cell's own curve of quantile mapping: the observed quantile at each knot's rank."""
    knots = torch.tensor(MAPPING_KNOTS)
    fitted = _sums(model, data)
    sums = Sums(*fitted).in_unseen_years(trial.optimism(Sums(*data.sampler.of(fitted))))
    moments = sums.moments(data.sampler.whole_area, POOLING_STARTS)
    sizes = deviation_of(moments.signal + moments.variance), deviation_of(moments.observed)

    def count_below(block: Starts) -> Summary:
        members, observed = _anomalies(model, block)
        pairs = zip((members.where(~observed.isnan(), torch.nan), observed), sizes, strict=True)
        shares = [[(values < knot * size).float().mean(1).sum(0) for knot in knots] for values, size in pairs]
        return Summary(sums=[torch.stack(of_knots) for of_knots in shares])

    forecast, observed = (_normal_scores(below.float(), sums.cases.float()) for below in data.stream(count_below).sums)
    upper = torch.searchsorted(observed, forecast).clamp_(1, len(knots) - 1)
    below, above = observed.gather(-1, upper - 1), observed.gather(-1, upper)
    mapped = torch.lerp(knots[upper - 1], knots[upper], ((forecast - below) / (above - below)).clamp(-1, 2))
    corrections = (mapped * sizes[1][..., None] - knots * sizes[0][..., None]) * (sums.cases > 0)[..., None]
    return {"anomaly_size": sizes[0], "corrections": corrections.movedim(-1, 1)}
