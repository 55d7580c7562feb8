"""The default model on drawn variables, record lengths and faults, against the raw forecast."""

import numpy as np
import pytest
from scipy import ndimage, special

from poet_hpc.fields.contract import InputField
from poet_hpc.fields.description import Description
from tests.models.fitting.made_up import TEMPERATURE, acrps, apply, fitted, monthly

GRID, LEADS, MEMBERS, DRAWS = (10, 12), 2, 8, 4
RAIN = InputField(name="tp", units="mm/day", nonnegative=True)
CLOUD = InputField(name="tcc", units="1", description=Description(name="tcc", units="1", bounds=(0.0, 1.0)))
WIND = InputField(name="si10", units="m/s", description=Description(name="si10", units="m/s", bounds=(0.0, None)))
# Each variable is a function of a latent Gaussian one.
VARIABLES = [
    (TEMPERATURE, lambda latent: 285 + 2 * latent),
    (RAIN, lambda latent: 3 * np.maximum(latent + 0.4, 0) ** 2),
    (CLOUD, lambda latent: (1.3 * special.ndtr(latent / 1.5) - 0.15).clip(0, 1)),
    (WIND, lambda latent: 5 * np.exp(0.35 * latent)),
]


def draw(seed, starts, fault):
    """A variable, a record and later cases. The `fault`, from 0 to 1, gives a bias and too little spread."""
    random, (field, transform) = np.random.default_rng([seed, starts]), VARIABLES[seed % len(VARIABLES)]
    width, skill, bias = random.uniform(0.3, 1.5), random.uniform(0, 0.8), 1.5 * fault * random.choice([-1, 1])

    def smooth(*shape):
        maps = ndimage.gaussian_filter(random.normal(size=(*shape, *GRID)), width, axes=(-2, -1), mode="wrap")
        return maps / maps.std()

    climate = 0.3 * smooth(1)

    def cases(count):
        signal, noise = climate + skill * smooth(count, 1, LEADS), np.sqrt(1 - skill**2)
        members = signal + bias + (1 - fault / 2) * noise * smooth(count, MEMBERS, LEADS)
        return transform(members), transform(signal + noise * smooth(count, 1, LEADS))[:, 0]

    months = range(1, 13, 3) if seed % 2 else [5]
    times, later = monthly(range(1960, 2020), months)[-starts:], monthly([2020] * (40 // len(months)), months)
    return field, (times, *cases(starts)), (later + np.arange(len(later)), *cases(len(later)))


def score_against_raw(seed, starts, fault):
    field, record, (times, raw, observed) = draw(seed, starts, fault)
    corrected = apply(fitted("trajectory", *record, field), times, raw)
    lower, upper = field.bounds
    assert (lower is None or corrected.min() >= lower) and (upper is None or corrected.max() <= upper)
    return acrps(corrected, observed) / acrps(raw, observed)


@pytest.mark.parametrize("starts", [3, 6, 12, 32])
def test_a_faultless_forecast_stays_within_a_percent_and_faults_are_mended(starts):
    def mean(fault):
        return np.mean([score_against_raw(seed, starts, fault) for seed in range(DRAWS)])

    assert mean(0.0) < 1.01
    assert mean(0.3) < (1.0 if starts > 3 else 1.01)
    assert mean(1.0) < 0.75
