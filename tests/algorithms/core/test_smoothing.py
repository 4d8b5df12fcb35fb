import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import FWHM, Blur, WideMean


@given(st.integers(0, 999), st.floats(0.5, 14), st.tuples(*[st.integers(1, 9)] * 3))
def test_the_blur_equals_scipys_within_a_mask(seed, fwhm, shape):
    rng = np.random.default_rng(seed)
    mask, sizes = rng.random(shape) < 0.7, rng.uniform(2, 4, 3)
    mask[0, 0, 0] = True
    lattice, sigmas = Lattice(mask), fwhm / FWHM / sizes
    values = rng.normal(size=lattice.count).astype(np.float32)

    def filtered(image):
        radius = (2.6 * sigmas).astype(int).tolist()
        return lattice.take(ndimage.gaussian_filter(image, sigmas, mode="constant", radius=radius))

    expected = filtered(lattice.image(values.astype(float))) / filtered(mask.astype(float))
    np.testing.assert_allclose(Blur(lattice, sizes, fwhm).mean(values), expected, atol=1e-5)


def test_independent_noise_keeps_its_variance_up_to_the_edge():
    lattice = Lattice(np.ones((5, 4, 3), bool))
    blur = Blur(lattice, np.full(3, 3.0), 6.0)
    responses = np.array([blur(impulse) for impulse in np.eye(lattice.count, dtype=np.float32)])
    np.testing.assert_allclose((responses**2).sum(axis=0), 1, rtol=1e-5)


def test_the_wide_mean_is_close_to_a_gaussians():
    lattice = Lattice(np.ones((30, 28, 21), bool))
    image = np.random.default_rng(0).normal(size=(30, 28, 21)) + np.indices((30, 28, 21))[0] / 10
    smooth = [
        ndimage.gaussian_filter(x, 10 / FWHM, mode="constant") for x in (image, 1 + 0 * image)
    ]
    found = WideMean(lattice, np.full(3, 3.0), 30.0)(lattice.take(image).astype(np.float32))
    np.testing.assert_allclose(found, lattice.take(smooth[0] / smooth[1]), atol=0.09)
