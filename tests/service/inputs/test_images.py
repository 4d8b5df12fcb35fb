import nibabel as nib
import numpy as np
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.images import read_mask, resample_nearest

AFFINE = np.diag([2.0, 3.0, 4.0, 1.0])
MASK = np.random.default_rng(0).random((6, 8, 4)) > 0.5
IMAGE = nib.Nifti1Image(MASK.astype(np.uint8), AFFINE)
TURNED = IMAGE.as_reoriented([[2, -1], [0, 1], [1, -1]])


def test_a_mask_in_another_axis_order_lands_on_the_same_voxels(tmp_path):
    nib.save(TURNED, tmp_path / "m.nii")
    np.testing.assert_array_equal(read_mask(tmp_path / "m.nii", MASK.shape, AFFINE), MASK)


def test_ties_between_voxels_do_not_depend_on_the_axis_order():
    coarse = AFFINE @ nib.affines.from_matvec(2 * np.eye(3), [0.5, 0.5, 0.5])
    a, b = (resample_nearest(i.get_fdata(), i.affine, (4, 4, 2), coarse) for i in (IMAGE, TURNED))
    np.testing.assert_array_equal(a, b)
    np.testing.assert_array_equal(a[:3], MASK[1::2, 1::2, 1::2])
    assert not a[3].any()


def test_nan_is_outside_and_a_fourth_axis_of_one_is_dropped(tmp_path):
    nib.save(nib.Nifti1Image(np.where(MASK, 0.5, np.nan)[..., None], AFFINE), tmp_path / "m.nii")
    np.testing.assert_array_equal(read_mask(tmp_path / "m.nii", MASK.shape, AFFINE), MASK)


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
    with pytest.raises(InputError, match=rf"m\.nii: .*{reason}"):
        read_mask(tmp_path / "m.nii", MASK.shape, AFFINE)
