import numpy as np
import pytest
import torch

from poet_hpc.models.statistics.lookup import interval


@pytest.mark.parametrize("count", [2, 3, 4, 5, 32, 33, 34])
def test_an_interval_is_numpys_even_at_ties_and_beyond_the_ends(count):
    knots = np.sort(np.random.default_rng(count).integers(0, 20, count)).astype(np.float32)
    values = np.arange(-2, 22, 0.5, dtype=np.float32).reshape(6, 8).T
    expected = np.searchsorted(knots, values).clip(1, count - 1) - 1
    np.testing.assert_array_equal(interval(torch.tensor(knots), torch.tensor(values)), expected)
