import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from boldstream.algorithms import contextual_clustering
from boldstream.algorithms.clustering.contextual import Clusterer, Screen
from boldstream.algorithms.clustering.regions import find_regions
from boldstream.algorithms.clustering.threshold import single_look_threshold
from boldstream.algorithms.core.lattice import Lattice


def plain(z, t, s, mask):
    """The thesis's five steps. Returns the result, and the last enhanced map."""
    older = now = (z > t) & mask
    while True:
        u = ndimage.convolve(now.astype(int), np.ones((3, 3, 3), int), mode="constant") - now
        enhanced = z + (t / s) * (u - 13)
        new = (enhanced > t) & mask
        if (new == now).all() or (new == older).all():
            return new, enhanced
        older, now = now, new


@given(
    st.tuples(*[st.integers(1, 14)] * 3),
    st.integers(0, 9999),
    st.sampled_from([0.3, 0.597, 1.2, 1.5, 2.0]),
    st.sampled_from([0.5, 2, 6, 20]),
    st.booleans(),
)
def test_equals_plain_numpy(shape, seed, t, s, ties):
    rng = np.random.default_rng(seed)
    z = rng.normal(rng.uniform(0, 2), 1.5, shape)
    z = np.round(z * 4) / 4 if ties else z
    z[rng.random(shape) < 0.02] = rng.choice([np.nan, np.inf, -np.inf])
    mask = rng.random(shape) < 0.9
    expected, enhanced = plain(z, t, s, mask)
    np.testing.assert_array_equal(contextual_clustering(z, t, s, mask), expected)
    np.testing.assert_array_equal(contextual_clustering(-z, -t, s, mask), expected)
    np.testing.assert_array_equal(contextual_clustering(z, t, s), plain(z, t, s, True)[0])
    lattice = Lattice(mask)
    clusterer = Clusterer(lattice, s, np.float64)
    clusterer.load(lattice.take(z))
    active, values = clusterer.enhanced(t)
    np.testing.assert_allclose(values, lattice.take(enhanced)[active], rtol=1e-6)


def test_a_two_cycle_ends_on_the_published_state():
    cycles = 0
    for seed in range(200):
        z = np.random.default_rng(seed).normal(1.0, 1.0, (8, 8, 8))
        expected, enhanced = plain(z, 0.8, 6, True)
        np.testing.assert_array_equal(contextual_clustering(z, 0.8, 6), expected)
        u = ndimage.convolve(expected * 1, np.ones((3, 3, 3), int), mode="constant") - expected
        cycles += not np.allclose(enhanced, z + 0.8 / 6 * (u - 13))
    assert cycles > 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.zeros((3, 3)), 1, 6), "3-D"),
        ((np.zeros((3, 3, 3)), 0, 6), "t_cc"),
        ((np.zeros((3, 3, 3)), 1, 0), "s must"),
        ((np.zeros((3, 3, 3)), 1, 6, np.ones((2, 3, 3))), "mask"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        contextual_clustering(*arguments)


def test_an_empty_mask_gives_an_empty_map():
    assert not contextual_clustering(np.full((3, 3, 3), 9), 1, 6, np.zeros((3, 3, 3))).any()


def test_the_simulated_threshold_holds_on_fresh_noise():
    grid = np.indices((24, 28, 16)) - np.reshape([12, 14, 8], (3, 1, 1, 1))
    mask = (grid**2).sum(axis=0) < 130
    threshold = single_look_threshold(Lattice(mask), 6, 0.05)
    rng = np.random.default_rng(7)
    maps = (rng.normal(size=mask.shape) for _ in range(2000))
    rate = np.mean([contextual_clustering(z, threshold, 6, mask).any() for z in maps])
    assert rate == pytest.approx(0.05, abs=0.02)


@given(st.integers(0, 9999))
def test_regions_match_scipy(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(9, 8, 7)).astype(np.float32)
    active = z > rng.uniform(1, 3)
    affine = np.array([[0, -2.0, 0, 9], [3, 0, 0, -5], [0, 0.5, 4, 1], [0, 0, 0, 1]])
    lattice = Lattice(z > -1)
    regions = find_regions(lattice, lattice.take(active), lattice.take(z), affine)
    labels, count = ndimage.label(active, np.ones((3, 3, 3)))
    assert list(regions.sizes) == sorted(np.bincount(labels.ravel())[1:], reverse=True)
    for row in range(count):
        voxel = np.linalg.solve(affine, [*regions.peak_mm[row], 1])[:3].round().astype(int)
        region = labels == labels[*voxel]
        assert z[*voxel] == z[region].max() == regions.peaks[row]
        centre = affine @ [*np.argwhere(region).mean(axis=0), 1]
        np.testing.assert_allclose(regions.centroid_mm[row], centre[:3], atol=1e-9)


@given(st.integers(0, 999), st.sampled_from([2.0, 4.0, 1e9]), st.sampled_from([1.0, 9.0]))
def test_the_screen_passes_every_map_with_a_voxel_and_few_others(seed, s, spread):
    lattice = Lattice(np.random.default_rng(seed).random((12, 12, 8)) < 0.9)
    scores = spread * np.random.default_rng(seed + 1).standard_normal(lattice.count, np.float32)
    clusterer, screen = Clusterer(lattice, s), Screen(lattice, s, lambda x: x / spread)
    clusterer.load(scores / spread)
    critical = clusterer.critical(0.1)
    assert screen.may_find(scores, critical - 0.003) or not clusterer.finds(critical - 0.003)
    assert spread > 1 or not screen.may_find(scores, critical + 0.02)
