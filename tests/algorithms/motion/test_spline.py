import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from boldstream.algorithms.motion import framewise_displacement, rigid_matrix, rigid_parameters
from boldstream.algorithms.motion.spline import Spline


@given(st.tuples(*[st.integers(1, 12)] * 3), st.integers(0, 99))
def test_reslicing_equals_scipy(shape, seed):
    rng = np.random.default_rng(seed)
    volume = rng.normal(size=shape).astype(np.float32)
    points = (rng.uniform(size=(3, 300)) * np.array(shape)[:, None] - 0.5).astype(np.float32)
    spline = Spline(shape)
    spline.load(volume)
    spline.sharpen()
    expected = ndimage.map_coordinates(volume, points, order=3, mode="nearest")
    np.testing.assert_allclose(spline.sample(points, np.eye(4))[0], expected, atol=1e-4)


@given(st.lists(st.floats(-1, 1), min_size=6, max_size=6))
def test_parameters_follow_the_stated_convention(values):
    parameters, centre, point = np.array(values), np.array([3.0, -20, 9]), np.array([40.0, 5, -7])
    matrix = rigid_matrix(parameters, centre)
    turned = Rotation.from_euler("XYZ", parameters[3:]).apply(point - centre)
    np.testing.assert_allclose(matrix[:3] @ [*point, 1], turned + centre + parameters[:3])
    np.testing.assert_allclose(rigid_parameters(matrix, centre), parameters, atol=1e-9)


def test_framewise_displacement_is_powers():
    step = np.array([0.1, -0.2, 0.3, 0.001, -0.002, 0.003])
    assert np.isclose(framewise_displacement(np.ones(6), 1 + step), 0.6 + 50 * 0.006)
