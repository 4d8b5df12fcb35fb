import numpy as np
import pytest

from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.simulation import null_run
from tests import scans


@pytest.mark.parametrize(
    ("kind", "in_time", "in_space"), [("white", 0, 0), ("smooth", 0.3, 0.78), ("ar", 0.43, 0)]
)
def test_null_runs_have_the_stated_correlations(kind, in_time, in_space):
    run = null_run(kind, (12, 12, 12), 200, 1.0, 0).reshape(200, 12, 12, 12)
    run -= run.mean(axis=0)
    assert (run[1:] * run[:-1]).mean() / run.var() == pytest.approx(in_time, abs=0.05)
    assert (run[..., 1:] * run[..., :-1]).mean() / run.var() == pytest.approx(in_space, abs=0.03)


def test_the_planted_response_has_its_size_and_place():
    scanner = scans.scanner(noise=0.0, drift=0.0, slow_motion=0.0, volumes=30)
    series = np.array(list(scanner), float)
    expected = 0.04 * regressor(scans.EVENTS, 2 * np.arange(30) + 1.0)
    course = series[:, scanner.activation].mean(axis=1)
    np.testing.assert_allclose(course / course[0] - 1, expected, atol=1e-3)
    assert not np.ptp(series[:, ~scanner.activation], axis=0).any()
