"""The laterality index, its interval, and the midline from symmetry."""

import numpy as np
import pytest
from scipy import ndimage

from boldstream.algorithms.anatomy.laterality import Hemispheres, symmetry_plane, to_the_right
from boldstream.algorithms.core.resampling import Image, inverse
from boldstream.algorithms.motion import brain_mask
from boldstream.algorithms.motion.rigid import rigid_matrix
from tests import heads

GRID = Image.grid(np.array([[-70.0, -84, -49], [70, 84, 49]]), 3.5)
BRAIN = Image(np.linalg.norm(GRID.points() / (70, 84, 49), axis=-1) < 1, GRID.affine)
PLACES, MIDLINE = BRAIN.places(), np.array([1.0, 0, 0, 0])
EVERYWHERE = np.ones(len(PLACES), bool)


def z_map(left, right, seed=0, smoothing=0.8):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=GRID.shape), smoothing)
    blobs = (np.exp(-((PLACES - (x, 0, 0)) ** 2).sum(axis=1) / 128) for x in (-38, 38))
    return (np.dot((left, right), list(blobs)) + (noise / noise.std())[BRAIN.data]).astype("f4")


def index(z, midline=MIDLINE):
    return Hemispheres(BRAIN, z, z > 5, midline).index(EVERYWHERE)


def test_the_index_adds_up_counts_over_thresholds():
    z, thresholds = z_map(9, 6), np.arange(3.0005, 15, 0.001)
    left, right = (
        thresholds @ (z[side & (z > 3)] > thresholds[:, None]).sum(axis=1)
        for side in (PLACES[:, 0] < -4, PLACES[:, 0] > 4)
    )
    assert index(z).value == pytest.approx((left - right) / (left + right), abs=1e-3)


def test_one_side_both_sides_and_no_response():
    assert index(z_map(9, 0)).low > 0.6 and index(z_map(0, 9)).high < -0.6
    both = index(z_map(9, 9))
    assert -0.5 < both.low < 0 < both.high < 0.5
    assert index(z_map(0, 0)) is None


@pytest.mark.parametrize("smoothing", [0.5, 1.2])
def test_the_interval_holds_the_truth_and_is_not_idly_wide(smoothing):
    found = [index(z_map(8, 8, seed, smoothing)) for seed in range(40)]
    assert np.mean([each.low <= 0 <= each.high for each in found]) >= 0.9
    width = np.mean([each.high - each.low for each in found])
    assert width < 6 * np.std([each.value for each in found])


def test_a_response_whose_other_side_was_not_scanned_has_no_index():
    assert index(z_map(9, 9), np.array([1.0, 0, 0, -25])) is None


def test_symmetry_finds_the_midline_of_a_turned_slab_but_not_of_a_sphere():
    first = heads.volumes()[0]
    move = rigid_matrix(np.array([40, -9, 12, 0.1, 0.15, -0.2]), np.zeros(3))
    slab = first.as_float32()[:, :, 18:29]
    affine = move @ first.affine @ (np.eye(4) + 18 * np.outer(*np.eye(4)[2:]))
    brain = brain_mask(slab, affine)
    truth = inverse(move @ heads.TO_EPI)[0] * 0.93
    found = symmetry_plane(Image(slab, affine), brain)
    assert np.abs(to_the_right(found - truth, Image(brain, affine).places())).max() < 2

    radii = np.linalg.norm(GRID.points() - (0, 0, 0), axis=-1)
    rings = (radii < 68) * (1000 + 100 * np.cos(radii / 3))
    assert symmetry_plane(Image(rings, GRID.affine), radii < 68) is None
