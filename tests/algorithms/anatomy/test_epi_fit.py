"""The fit of an EPI volume to the template, and what it turns down."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from boldstream.algorithms.anatomy.epi_fit import TurnedHeadError, check_coverage, fit_epi
from boldstream.algorithms.anatomy.laterality import symmetry_plane
from boldstream.algorithms.core.resampling import Image, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion import brain_mask
from boldstream.service.pipeline.anatomy.standard import tissues
from tests import heads, scans


def synthetic():
    first = heads.volumes()[0]
    return Image(first.as_float32(), first.affine)


def real(path, volume=4):
    image = nib.load(path)
    data = image.dataobj[..., min(volume, image.shape[3] - 1)] if image.ndim > 3 else image.dataobj
    return Image(np.asarray(data, np.float32), image.affine)


def fitted(epi):
    return fit_epi(epi, brain_mask(epi.data, epi.affine), tissues()).matrix


def worst_error(epi, truth):
    places = Image(brain_mask(epi.data, epi.affine), epi.affine).places()
    return np.linalg.norm(moved(fitted(epi) - truth, places), axis=1).max()


def placed(linear):
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([linear, (200, -150, 90)])
    return matrix


def test_a_small_turned_shaded_head_in_another_storage_order_is_found():
    epi = heads.shaded(synthetic(), 0)
    move = placed(0.8 * Rotation.from_euler("xyz", (-25, 10, 15), True).as_matrix())
    stored = nib.Nifti1Image(epi.data, move @ epi.affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    turned = Image(stored.get_fdata(dtype=np.float32), stored.affine)
    assert worst_error(turned, inverse(move @ heads.TO_EPI)) < 4


@pytest.mark.parametrize("signs", [(-1, -1, 1), (1, 1, -1)])
def test_a_head_that_is_back_to_front_or_upside_down_is_refused(signs):
    epi = synthetic()
    with pytest.raises(TurnedHeadError):
        fitted(Image(epi.data, placed(np.diag(signs)) @ epi.affine))


def test_slabs_animals_and_spheres_are_turned_down_without_a_fit():
    epi, affine = synthetic(), np.diag([4.0, 4, 4, 1])
    ball = np.linalg.norm(np.indices((44, 44, 44)) - 21.5, axis=0) < 19
    for reason, image in {
        "too thin": Image(*scans.head()),
        "unlike a human brain": Image(epi.data, placed(0.4 * np.eye(3)) @ epi.affine),
        "phantom": Image(1000 * ball.astype(np.float32), affine),
    }.items():
        with pytest.raises(InputError, match=reason):
            check_coverage(Image(brain_mask(image.data, image.affine), image.affine))


def test_a_brains_outline_is_not_enough():
    epi = synthetic()
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=epi.shape), 1.0)
    filled = brain_mask(epi.data, epi.affine) * (1000 + 600 * texture)
    with pytest.raises(InputError, match="inner structure"):
        fitted(Image(filled.astype(np.float32), epi.affine))


@pytest.mark.long
@pytest.mark.parametrize("scan", ["task-motor", "task-faces", "rest", "no-timing"])
def test_a_real_scan_fits_alike_when_its_lowest_slices_are_left_out(data, scan):
    epi = real(data / scan / "bold.nii.gz")
    cut = int(20 // epi.sizes[2])
    slab = Image(epi.data[:, :, cut:], epi.affine @ (np.eye(4) + cut * np.outer(*np.eye(4)[2:])))
    assert worst_error(slab, fitted(epi)) < 10


@pytest.mark.long
@pytest.mark.parametrize(
    "scan", ["philips-classic", "siemens-mosaic-nonsquare", "siemens-xa-enhanced"]
)
def test_real_phantoms_get_no_fit_and_no_midline(data, scan):
    epi = real(data / "scanner-files" / scan / "expected.nii.gz")
    with pytest.raises(InputError):
        fitted(epi)
    assert symmetry_plane(epi, brain_mask(epi.data, epi.affine)) is None
