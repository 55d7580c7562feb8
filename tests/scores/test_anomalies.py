import numpy as np
from hypothesis import given, strategies as st

from poet_hpc.scores.climate import below_own_terciles, terciles


@given(st.lists(st.integers(0, 5), min_size=3, max_size=15), st.integers(0, 3))
def test_counting_and_thresholds_give_the_same_terciles_with_ties_and_missing_years(present, missing):
    values = np.array([np.nan] * missing + present)
    valid = np.isfinite(values)
    outer = round(len(present) / 3)
    expected = [np.array(present) <= sorted(present)[count - 1] for count in (outer, len(present) - outer)]
    np.testing.assert_array_equal([below[valid] for below in below_own_terciles(values, valid)], expected)
    np.testing.assert_array_equal([values[valid] <= threshold for threshold in terciles(values, valid)], expected)
