import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from boldstream.algorithms.motion import (
    MotionCorrector,
    brain_mask,
    field_of_view_centre,
    is_settled,
    rigid_matrix,
)
from boldstream.algorithms.motion.accuracy import mean_distance, moved, movement_errors
from tests import scans

SMALL = np.array([1.0, -1.5, 0.8, 0.02, -0.01, 0.025])


def noisy(volume, seed=0):
    noise = np.random.default_rng(seed).normal(0, 15, volume.shape)
    return np.asfortranarray(volume + noise, np.float32)


def error(reference, volume, affine, truth):
    mask = brain_mask(reference, affine)
    found = MotionCorrector(noisy(reference), affine, mask).correct(noisy(volume, 1))
    assert found.ok
    points = nib.affines.apply_affine(affine, np.argwhere(mask))
    return mean_distance(found.parameters, truth, field_of_view_centre(mask.shape, affine), points)


@pytest.mark.parametrize("name", ["task-visual", "task-feedback", "rest"])
def test_known_movements_of_real_volumes(data, name):
    image = nib.load(data / name / "bold.nii.gz")
    volume = np.asarray(image.dataobj[..., 8], np.float32)
    assert max(movement_errors(volume, image.affine, 5, 0)) < 0.05


@pytest.mark.parametrize("axis", range(6))
def test_a_jump_of_10_mm_or_8_degrees(axis):
    head, affine = scans.head(3.0)
    truth = np.eye(6)[axis] * (10 if axis < 3 else np.radians(8))
    assert error(head, moved(head, affine, truth), affine, truth) < 0.15


def test_an_oblique_and_anisotropic_grid():
    head, affine = scans.head(2.0)
    head = ndimage.uniform_filter1d(head, 2, axis=2)
    affine = rigid_matrix(np.array([0, 0, 0, 0.5, 0.2, -0.3]), np.zeros(3)) @ affine
    # The head is moved on the fine grid, about the centre of the thick one.
    head = head[:, :, : (head.shape[2] - 1) // 2 * 2 + 1]
    thick = affine @ np.diag([1, 1, 2, 1])
    assert error(head[:, :, ::2], moved(head, affine, SMALL)[:, :, ::2], thick, SMALL) < 0.08


def test_a_thin_slab():
    head, affine = scans.head(3.0)
    head = head[:, :, : head.shape[2] // 2 * 2]
    slab = np.s_[:, :, head.shape[2] // 2 - 3 : head.shape[2] // 2 + 3]
    thin = affine @ nib.affines.from_matvec(np.eye(3), [0, 0, slab[2].start])
    assert error(head[slab], moved(head, affine, SMALL)[slab], thin, SMALL) < 0.2


def test_voxels_that_leave_the_field_of_view_are_marked():
    head, affine = scans.head(3.0)
    mask = brain_mask(head, affine)
    truth = np.r_[2 * affine[:3, 2], 0, 0, 0]
    found = MotionCorrector(head, affine, mask).correct(moved(head, affine, truth))
    slices = np.nonzero(mask.T)[0]
    np.testing.assert_array_equal(found.inside, slices < head.shape[2] - 2)
    assert np.median(np.abs(found.values - head.T[mask.T])[found.inside]) < 5


def test_intensity_is_not_taken_for_motion_and_rubbish_does_not_stick():
    head, affine = scans.head(3.0)
    corrector = MotionCorrector(head, affine, brain_mask(head, affine))
    assert not corrector.correct(np.zeros_like(head)).ok
    assert not corrector.correct(noisy(np.zeros_like(head)) * 40 + 900).ok
    found = corrector.correct(head * np.float32(1.2))
    assert found.scale == pytest.approx(1.2, abs=1e-3) and np.abs(found.parameters).max() < 1e-3


def test_a_featureless_image_stays_still():
    flat = np.full((16, 16, 12), 1000, np.float32)
    corrector = MotionCorrector(noisy(flat), np.diag([3.0, 3, 3, 1]), flat > 0)
    for seed in range(1, 6):
        found = corrector.correct(noisy(flat, seed))
        assert found.ok and not found.parameters.any()


def test_the_mask_holds_the_head_under_a_bias_field():
    head, affine = scans.head(3.0)
    biased = head * np.linspace(0.6, 1.4, head.shape[1], dtype=np.float32)[:, None]
    mask = brain_mask(biased, affine)
    assert mask[ndimage.binary_erosion(head > 600, iterations=3)].mean() > 0.99
    assert mask[head < 60].mean() < 0.01


@pytest.mark.parametrize("axis", range(3))
def test_a_strong_bias_field_costs_little_of_the_mask(axis):
    head, affine = scans.head(3.0)
    even = brain_mask(head, affine)
    places = np.indices(head.shape)[axis]
    depth = (places - places[even].min()) / np.ptp(places[even])
    mask = brain_mask((head * 12.0 ** -depth.clip(0, 1)).astype(np.float32), affine)
    assert mask[even].mean() > 0.97 and mask.sum() < 1.05 * even.sum()


def test_bright_first_volumes_are_not_settled():
    volumes = [volume.as_float32() for volume in scans.volumes(unsettled=3)[:6]]
    assert [is_settled(*volumes[n : n + 2]) for n in range(5)] == [False] * 3 + [True] * 2
