import nibabel as nib
import numpy as np
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.setup import StoredMask
from boldstream.streaming.files.images import read_mask, resample_nearest

AFFINE = np.diag([2.0, 3.0, 4.0, 1.0])
MASK = np.random.default_rng(0).random((6, 8, 4)) > 0.5
IMAGE = nib.Nifti1Image(MASK.astype(np.uint8), AFFINE)
TURNED = IMAGE.as_reoriented([[2, -1], [0, 1], [1, -1]])


def on_grid(path, labels=()):
    return StoredMask.pack(*read_mask(path, labels)).on_grid(MASK.shape, AFFINE)


def test_labels_are_picked_out(tmp_path):
    labels = np.arange(MASK.size, dtype=np.int16).reshape(MASK.shape) % 7
    nib.save(nib.Nifti1Image(labels, AFFINE), tmp_path / "m.nii")
    np.testing.assert_array_equal(on_grid(tmp_path / "m.nii", [2, 5]), np.isin(labels, [2, 5]))
    with pytest.raises(InputError, match=r"m\.nii: no voxel has a label among \[9\]"):
        on_grid(tmp_path / "m.nii", [9])


def test_a_mask_in_another_axis_order_lands_on_the_same_voxels(tmp_path):
    nib.save(TURNED, tmp_path / "m.nii")
    np.testing.assert_array_equal(on_grid(tmp_path / "m.nii"), MASK)


def test_ties_between_voxels_do_not_depend_on_the_axis_order():
    coarse = AFFINE @ nib.affines.from_matvec(2 * np.eye(3), [0.5, 0.5, 0.5])
    a, b = (resample_nearest(i.get_fdata(), i.affine, (4, 4, 2), coarse) for i in (IMAGE, TURNED))
    np.testing.assert_array_equal(a, b)
    np.testing.assert_array_equal(a[:3], MASK[1::2, 1::2, 1::2])
    assert not a[3].any()


def test_nan_is_outside_and_a_fourth_axis_of_one_is_dropped(tmp_path):
    nib.save(nib.Nifti1Image(np.where(MASK, 0.5, np.nan)[..., None], AFFINE), tmp_path / "m.nii")
    np.testing.assert_array_equal(on_grid(tmp_path / "m.nii"), MASK)


@pytest.mark.parametrize(
    ("values", "shift", "reason"),
    [
        (np.ones((3, 3, 3)), 500, "does not overlap"),
        (np.pad(np.ones((1, 1, 1)), (20, 0)), 0, "does not overlap"),
        (np.zeros((3, 3, 3)), 0, "empty"),
        (np.ones((3, 3, 3, 2)), 0, "single 3D"),
    ],
)
def test_useless_masks(tmp_path, values, shift, reason):
    affine = nib.affines.from_matvec(AFFINE[:3, :3], [shift, 0, 0])
    nib.save(nib.Nifti1Image(values, affine), tmp_path / "m.nii")
    with pytest.raises(InputError, match=reason):
        on_grid(tmp_path / "m.nii")
