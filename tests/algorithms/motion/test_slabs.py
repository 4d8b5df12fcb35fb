from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.motion import MotionCorrector, brain_mask, framewise_displacement
from boldstream.algorithms.motion.accuracy import moved
from boldstream.algorithms.motion.between_runs import align
from boldstream.algorithms.motion.rigid import rms_displacement


@cache
def run(folder):
    image = nib.load(folder / "bold.nii.gz")
    # The subject of task-motor twitches at volume 25.
    return np.asarray(image.dataobj[..., 3:25], np.float32), image.affine


def slab(folder, axis, start, slices):
    series, affine = run(folder)
    series = series.take(range(start, start + slices), axis)
    affine = affine @ nib.affines.from_matvec(np.eye(3), start * np.eye(3)[axis])
    volumes = [np.asfortranarray(volume) for volume in np.moveaxis(series, 3, 0)]
    return volumes, affine, MotionCorrector(volumes[0], affine, brain_mask(volumes[0], affine))


def assert_still(volumes, corrector):
    found = [corrector.correct(volume) for volume in volumes]
    motion = [each.parameters for each in found]
    assert all(each.ok for each in found)
    assert max(map(rms_displacement, motion)) < 1
    assert max(map(framewise_displacement, motion, motion[1:])) < 0.8


@pytest.mark.parametrize("slices", [1, 2, 3, 4, 8])
@pytest.mark.parametrize(("axis", "start"), [(2, 2), (2, 14), (2, 21), (1, 20), (0, 31)])
def test_a_still_head_stays_still_and_movement_in_the_plane_is_measured(data, axis, start, slices):
    volumes, affine, corrector = slab(data / "task-motor", axis, start, slices)
    assert_still(volumes, corrector)
    units = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    turn = Rotation.from_rotvec(np.radians(3) * units[:, axis]).as_euler("XYZ")
    truth = np.r_[4 * units[:, axis - 1], turn]
    found = corrector.correct(moved(volumes[1], affine, truth))
    assert rms_displacement(found.parameters - truth) < 0.4


@pytest.mark.parametrize("slices", [1, 2, 3, 4])
def test_a_pulsing_brainstem_is_not_a_turning_head(data, slices):
    volumes, _, corrector = slab(data / "task-feedback", 2, 0, slices)
    assert_still(volumes, corrector)


def test_a_slab_and_the_whole_head_align_either_way(data):
    series, affine = run(data / "task-motor")
    whole = Image(series[..., 0], affine)
    volumes, place, _ = slab(data / "task-motor", 2, 14, 8)
    part = Image(volumes[5], place)
    for pair in ((whole, part), (part, whole)):
        np.testing.assert_allclose(align(*pair)[:3, 3], 0, atol=0.7)
