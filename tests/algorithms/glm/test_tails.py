import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from boldstream.algorithms.glm.tails import to_z


@given(st.floats(3, 5000))
def test_t_matches_scipy(dof):
    t = np.linspace(-30, 30, 601, dtype=np.float32)
    expected = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t.astype(float)), dof))
    np.testing.assert_allclose(to_z(t, dof), expected, rtol=5e-4, atol=1e-4)


@given(st.floats(5, 2000), st.integers(1, 12))
def test_f_matches_scipy(dof, q):
    root = np.linspace(0.3, 8, 300, dtype=np.float32)
    expected = stats.norm.isf(stats.f.sf(root.astype(float) ** 2, q, dof))
    np.testing.assert_allclose(to_z(root, dof, q), expected, atol=2e-3)


@pytest.mark.parametrize("q", [None, 1, 6])
@pytest.mark.parametrize("dof", [10, 300, 9000])
def test_large_values_do_not_saturate(dof, q):
    z = to_z(np.geomspace(1, 1e6, 400, dtype=np.float32), dof, q)
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()
    assert np.diff(z).max() < 5
