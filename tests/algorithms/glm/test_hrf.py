import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor
from scipy import stats

from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor, respond

TIMES = np.arange(0, 120, 0.5)


@pytest.mark.parametrize("hrf", ["spm", "glover"])
@pytest.mark.parametrize("duration", [0.0, 1.5, 16.0])
def test_matches_nilearn(hrf, duration):
    onsets, amplitudes = [3.0, 41.3, 80.0], [1.0, 2.0, -0.5]
    theirs = compute_regressor(np.array([onsets, [duration] * 3, amplitudes]), hrf, TIMES)[0][:, 0]
    events = [Event(t, duration, "a", a) for t, a in zip(onsets, amplitudes, strict=True)]
    ours = regressor(events, TIMES, hrf)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9995
    if duration:
        np.testing.assert_allclose(ours, theirs, atol=0.03)


def test_gamma_is_a_gamma_density_with_mean_6_and_sd_3():
    expected = stats.gamma.pdf(TIMES, 4, scale=1.5)
    np.testing.assert_allclose(regressor([Event(0, 0)], TIMES, "gamma"), expected, atol=1e-5)


@pytest.mark.parametrize("basis", ["time", "dispersion"])
def test_derivatives_are_orthogonal_to_the_response(basis):
    main, other = (respond(TIMES, np.array(0.0), "spm", b) for b in ("canonical", basis))
    assert abs(main @ other) < 1e-3 * np.linalg.norm(main) * np.linalg.norm(other)
