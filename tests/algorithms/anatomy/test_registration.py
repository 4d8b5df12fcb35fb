import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from boldstream.algorithms.anatomy.linear import coregister
from boldstream.algorithms.anatomy.warp import coarse_brain, normalise, outline
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion import brain_mask
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.algorithms.resampling import Image, moved
from boldstream.streaming.files.images import read_image
from tests import heads


def test_a_known_placement_is_found():
    first = heads.volumes()[0]
    epi = Image(first.as_float32(), first.affine)
    brain = brain_mask(epi.data, epi.affine)
    matrix, _ = coregister(epi, brain, heads.t1())
    errors = moved(matrix - heads.EPI_TO_T1, Image(brain, epi.affine).places())
    assert np.linalg.norm(errors, axis=1).max() < 1


def test_a_real_t1_comes_back_to_its_place_and_a_wrong_one_is_refused(data):
    bold = nib.load(data / "task-visual" / "bold.nii.gz")
    epi = Image(np.asfortranarray(bold.dataobj[..., 0], np.float32), bold.affine)
    brain, t1 = (
        brain_mask(epi.data, epi.affine),
        Image(*read_image(data / "task-visual/T1w.nii.gz")),
    )
    places = Image(brain, epi.affine).places()
    shift = rigid_matrix(np.array([15, -15, 15, 0.175, -0.175, 0.175]), places.mean(axis=0))
    home, away = (
        coregister(epi, brain, Image(t1.data, m @ t1.affine))[0] for m in (np.eye(4), shift)
    )
    assert np.linalg.norm(moved(shift @ home - away, places), axis=1).max() < 1
    stranger = Image(*read_image(data / "anatomy" / "sub-01" / "brain.nii.gz"))
    for wrong in (Image(t1.data[::-1], t1.affine), stranger):
        with pytest.raises(InputError, match="does not match"):
            coregister(epi, brain, wrong)


def test_a_known_warp_is_found_and_undone():
    template = coarse_brain(heads.template())

    def to_template(points):
        return 1.08 * points + (5, -8, 3) + 4 * np.sin(points[..., [1, 2, 0]] / 22)

    t1 = template.onto(Image.grid(template.places(), 2.0), to_template)
    warp = normalise(Image(t1.data * (1 + t1.points()[..., 1] / 400), t1.affine), template)
    places = Image(ndimage.binary_erosion(outline(t1), iterations=3), t1.affine).places()[::9]
    errors = [
        np.linalg.norm(found - to_template(places), axis=1).mean()
        for found in (warp.to_template(places), moved(np.linalg.inv(warp.matrix), places))
    ]
    assert errors[0] < 1.5 and errors[1] > 2 * errors[0]
    np.testing.assert_allclose(warp.to_subject(warp.to_template(places)), places, atol=0.1)


def test_an_image_that_is_no_brain_is_refused():
    noise = np.random.default_rng(0).random((60, 60, 60))
    with pytest.raises(InputError, match="template"):
        normalise(Image(noise, np.diag([4.0, 4, 4, 1])), coarse_brain(heads.template()))
