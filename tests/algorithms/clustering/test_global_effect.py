import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from boldstream.algorithms.clustering.global_effect import _median


@given(st.integers(1, 1100), st.sampled_from([0, 1, 9]), st.integers(0, 99))
def test_the_quick_median_is_numpys_with_ties_and_outliers(count, decimals, seed):
    values = np.random.default_rng(seed).standard_cauchy(count).round(decimals)
    assert _median(values) == np.median(values)
    assert _median(np.r_[values, np.inf, np.inf]) == np.median(np.r_[values, np.inf, np.inf])
