import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxspark.method.histogram import MAX_BINS, Histogram


@given(st.integers(0, 1000), st.integers(1, 9))
def test_a_histogram_is_the_same_however_it_is_added_up(seed, parts):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(2, 5000).round(rng.integers(0, 6))
    whole = Histogram.from_values(values)
    summed = sum(map(Histogram.from_values, np.array_split(values, parts)), Histogram())
    assert (whole.values.tolist(), whole.counts.tolist()) == (summed.values.tolist(), summed.counts.tolist())
    assert whole.total == 5000 and len(whole.values) <= MAX_BINS
    assert whole.quantile(0.9) == pytest.approx(np.quantile(values, 0.9, method="inverted_cdf"), rel=0.02)
