import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from boldstream.algorithms.anatomy import linear
from boldstream.algorithms.anatomy.linear import coregister
from boldstream.algorithms.anatomy.warp import coarse_brain, normalise, outline
from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion import brain_mask
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.streaming.files.images import read_image
from tests import heads


def test_a_known_placement_is_found():
    first = heads.volumes()[0]
    epi = Image(first.as_float32(), first.affine)
    brain = brain_mask(epi.data, epi.affine)
    matrix, _ = coregister(epi, brain, heads.t1())
    errors = moved(matrix - heads.EPI_TO_T1, Image(brain, epi.affine).places())
    assert np.linalg.norm(errors, axis=1).max() < 1


def pair(data, name):
    folder, t1 = {
        "same visit": ("scanner-faults/t1-refused", "t1.nii.gz"),
        "other visit": ("task-visual", "T1w.nii.gz"),
    }[name]
    bold = nib.load(data / folder / "bold.nii.gz")
    epi = Image(np.asfortranarray(bold.dataobj[..., 0], np.float32), bold.affine)
    return epi, Image(*read_image(data / folder / t1))


def slab(epi, count):
    first = epi.shape[2] // 2
    shift = np.eye(4) + first * np.eye(4, k=1) * [0, 0, 0, 1]
    return Image(np.asfortranarray(epi.data[:, :, first : first + count]), epi.affine @ shift)


def fitted(epi, t1, **options):
    return coregister(epi, brain_mask(epi.data, epi.affine), t1, **options)[0]


def brain_places(epi):
    return Image(brain_mask(epi.data, epi.affine), epi.affine).places()


def distances(first, second, epi):
    return np.linalg.norm(moved(first - second, brain_places(epi)), axis=1)


@pytest.mark.parametrize("slices", [None, 6])
def test_a_t1_of_the_same_visit_stays_near_where_the_scanner_put_it(data, slices):
    epi, t1 = pair(data, "same visit")
    epi = slab(epi, slices) if slices else epi
    assert distances(fitted(epi, t1), np.eye(4), epi).max() < 4


@pytest.mark.parametrize("name", ["same visit", "other visit"])
def test_a_t1_comes_back_to_its_place_however_both_images_are_shaded(data, name):
    epi, t1 = pair(data, name)
    change = np.array([15, -15, 15, 0.175, -0.175, 0.175])
    shift = rigid_matrix(change, brain_places(epi).mean(axis=0))
    away = fitted(heads.shaded(epi, 1), Image(heads.shaded(t1, 2).data, shift @ t1.affine))
    assert distances(shift @ fitted(epi, t1, least=0), away, epi).max() < 1


def test_a_fit_that_goes_astray_gives_way_to_the_scanners_alignment(data, monkeypatch):
    astray = rigid_matrix(np.array([0, 0, 0, 0.37, 0, 0]), np.zeros(3))
    monkeypatch.setattr(linear, "mutual_information_fit", lambda *_: (astray, 1.0))
    np.testing.assert_array_equal(fitted(*pair(data, "same visit")), np.eye(4))


@pytest.mark.parametrize("name", ["same visit", "other visit"])
def test_a_mirrored_t1_is_refused_even_if_little_agreement_is_asked(data, name):
    epi, t1 = pair(data, name)
    with pytest.raises(InputError, match="left and right swapped"):
        fitted(epi, Image(t1.data, np.diag([-1.0, 1, 1, 1]) @ t1.affine), least=0.01)


@pytest.mark.parametrize("slices", [None, 4])
def test_another_persons_t1_is_refused(data, slices):
    epi, stranger = pair(data, "other visit")[0], pair(data, "same visit")[1]
    with pytest.raises(InputError, match="another person's"):
        fitted(slab(epi, slices) if slices else epi, stranger)


def test_a_t1_in_the_wrong_unit_is_refused():
    first, t1 = heads.volumes()[0], heads.t1()
    huge = Image(t1.data, np.diag([10.0, 10, 10, 1]) @ t1.affine)
    with pytest.raises(InputError, match="voxel sizes"):
        fitted(Image(first.as_float32(), first.affine), huge)


def test_the_template_is_fitted_to_the_brain_and_not_the_scalp(data):
    warp = normalise(pair(data, "same visit")[1], coarse_brain(heads.template()))
    # This brain holds about 1.4 litres, and the template's 1.9.
    assert 0.7 < np.linalg.det(warp.matrix) < 0.9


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
